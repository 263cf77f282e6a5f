"""Starting worker processes that never run the user's script again.

`multiprocessing` starts a process that it cannot fork by importing the main script, which then
needs a `__main__` guard. Here such a process starts from a few lines of our own.
"""

import multiprocessing
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import Any

# The parent's search path comes first, so the child runs this very copy of the package.
_START = """
import signal, sys
signal.signal(signal.SIGINT, signal.SIG_DFL)
sys.path[:0] = sys.argv[2:]
from multiprocessing.connection import Connection
connection = Connection(int(sys.argv[1]))
function, arguments = connection.recv()
function(connection, *arguments)
"""


def fork_context() -> Any:
    """Return the `multiprocessing` context that forks, or None where we may not fork.

    Forking spares a worker the imports. On Linux it is safe, since OpenCL and ITK only ever run
    in programs of their own. A worker of the user's own pool may have no such children.
    """
    if sys.platform != "linux" or multiprocessing.current_process().daemon:
        return None
    context = multiprocessing.get_context("fork")
    return context if context.get_start_method() == "fork" else None


class FreshProcess:
    """A new interpreter, with the part of `multiprocessing.Process` that the plugin uses."""

    def __init__(self, connection: Connection) -> None:
        handle = connection.fileno()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, str(handle), *filter(None, sys.path)],
            stdin=subprocess.DEVNULL,
            pass_fds=[handle],
        )

    @property
    def exitcode(self) -> int | None:
        return self._process.poll()

    def is_alive(self) -> bool:
        return self.exitcode is None

    def join(self) -> None:
        self._process.wait()

    def kill(self) -> None:
        self._process.kill()


def start_worker(function: Callable[..., None], *arguments: Any) -> tuple[Any, Connection]:
    """Call `function(connection, *arguments)` in a new process. Returns it, and the other end."""
    ours, theirs = Pipe()
    with theirs:
        if context := fork_context():
            process = context.Process(target=function, args=(theirs, *arguments))
            process.start()
            return process, ours
        process = FreshProcess(theirs)
    with suppress(OSError):  # If it has died, its silence says so.
        ours.send((function, arguments))
    return process, ours
