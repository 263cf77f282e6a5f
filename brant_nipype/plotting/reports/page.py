"""Filling a template. All text is escaped, and a page may run only our own scripts."""

import base64
import hashlib
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from brant_nipype._version import __version__
from brant_nipype.errors import InputError
from brant_nipype.io.files import write_text
from brant_nipype.plotting.reports.records import read_stamp

logger = logging.getLogger(__name__)

_TEMPLATES = Path(__file__).with_name("templates")


def number(value: Any) -> str:
    """Three or four significant digits, and whole numbers in full."""
    if not isinstance(value, int | float):
        return "" if value is None else str(value)
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value).replace("inf", "∞")
    size = abs(value)
    text = f"{value + 0:,.0f}" if size >= 1000 else f"{value + 0:.{3 + (size >= 100)}g}"
    return text.replace("-", "−")


@cache
def _asset(name: str) -> Markup:
    return Markup((_TEMPLATES / name).read_text("utf-8"))


@cache
def environment() -> Environment:
    made = Environment(
        loader=FileSystemLoader(_TEMPLATES),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    made.filters |= {"number": number, "link": lambda path: quote(str(path))}
    made.globals |= {"asset": _asset, "version": __version__}
    return made


def render_page(template: str, scripts: list[str], stamp: str = "", **values: Any) -> str:
    """Fill a template. `stamp` says what the page was made from."""
    hashes = (base64.b64encode(hashlib.sha256(_asset(s).encode()).digest()) for s in scripts)
    allowed = " ".join(f"'sha256-{value.decode()}'" for value in hashes) or "'none'"
    page = environment().get_template(template)
    text = page.render(scripts=scripts, allowed=Markup(allowed), stamp=stamp, **values)
    return text.encode(errors="replace").decode()  # A file's name may not be UTF-8.


def write_page(path: Path, template: str, scripts: list[str], stamp: str, **values: Any) -> None:
    if path.exists() and read_stamp(path) is None:
        raise InputError(
            f"{path}: this is not a page of ours. Move it, to make room for the report."
        )
    write_text(path, render_page(template, scripts, stamp, **values))


@contextmanager
def drawing(what: str, tell: Callable[[str], None]) -> Iterator[None]:
    """One picture that fails leaves the rest of its page, and the results, as they are."""
    try:
        yield
    except Exception as error:
        logger.debug("%s could not be drawn.", what, exc_info=True)
        tell(f"{what} could not be drawn: {error}")
