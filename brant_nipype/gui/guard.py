"""Access control by token, which admits only the user who started the server.

The token starts every path. A cookie would also be sent to other ports of the same host, where
another user of a login node may listen.
"""

import re
import secrets
from collections.abc import MutableMapping
from typing import Any

Message = MutableMapping[str, Any]

# An SSH tunnel may end on any port.
_LOOPBACK = re.compile(rb"(localhost|127\.0\.0\.1|\[::1\])(:[0-9]{1,5})?")
_HEADERS = [
    (b"referrer-policy", b"no-referrer"),
    (b"x-content-type-options", b"nosniff"),
    (b"x-frame-options", b"SAMEORIGIN"),
]


class Guard:
    """ASGI middleware, around every route and socket."""

    def __init__(self, app: Any, token: str) -> None:
        self.app, self._token = app, token.encode()

    def _refusal(self, scope: Message) -> str | None:
        hosts = [value.lower() for name, value in scope["headers"] if name == b"host"]
        origins = {value.lower() for name, value in scope["headers"] if name == b"origin"}
        if len(hosts) != 1 or not _LOOPBACK.fullmatch(hosts[0]):
            return "This server answers only as localhost. Use an SSH tunnel."
        if origins - {b"http://" + hosts[0]}:
            return "Another site may not use this server."
        first = scope["path"].removeprefix("/").partition("/")[0]
        if not secrets.compare_digest(first.encode(errors="replace"), self._token):
            return "Open the whole address that `brant gui` printed."
        return None

    async def __call__(self, scope: Message, receive: Any, send: Any) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *_HEADERS]
            await send(message)

        refusal = None if scope["type"] == "lifespan" else self._refusal(scope)
        if not refusal:
            await self.app(scope, receive, send_with_headers)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": 1008})
        else:
            headers = [(b"content-type", b"text/plain; charset=utf-8")]
            await send_with_headers(
                {"type": "http.response.start", "status": 403, "headers": headers}
            )
            await send({"type": "http.response.body", "body": refusal.encode()})
