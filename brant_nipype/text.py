"""Text files, as Notepad, Excel, MATLAB and R save them."""

import codecs
import os
import re
from pathlib import Path

from brant_nipype.errors import InputError
from brant_nipype.limits import TEXT_BYTES
from brant_nipype.notes import Code, warn_once

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_HANZI = re.compile("([A-Za-z]?)([一-鿿]+)(?=([a-z]?))")


def _is_chinese(content: bytes) -> bool:
    """Accents often read as GBK too, but as rare characters, or as one inside a word."""
    try:
        text = content.decode("gbk")
    except UnicodeDecodeError:
        return False
    votes = 0
    for before, run, after in _HANZI.findall(text):
        common = len(run.encode("gb2312", "ignore")) // 2
        in_word = (after or before) and run.encode("gbk").decode("latin-1").isalpha()
        votes += -1 if len(run) == 1 and in_word else 2 * common - len(run)
    return votes > 0 or (votes == 0 and "，" in text)


def _encoding(content: bytes, path: str | os.PathLike[str]) -> str:
    if marked := [name for mark, name in _MARKS.items() if content.startswith(mark)]:
        return marked[0]
    even, odd = (content[start:2000:2].count(0) for start in (0, 1))
    if max(even, odd) > max(len(content[:2000]) / 6, 10 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\0" in content or content.decode("utf-8", "ignore").encode() == content:
        return "utf-8"
    name = "GBK" if _is_chinese(content) else "Windows-1252"
    warn_once(
        f"{path} is not UTF-8, and is read as {name}. If names look wrong, save it as UTF-8.",
        Code.ENCODING_GUESSED,
    )
    return name


def read_text(path: str | os.PathLike[str]) -> str:
    """Read a text file in its detected encoding, with any kind of line end as a newline."""
    try:
        if (size := Path(path).stat().st_size) > TEXT_BYTES:
            raise InputError(
                f"{path}: it has {size:,} bytes, and the limit for text is {TEXT_BYTES:,}. "
                "Save a table of numbers as .npy."
            )
        content = Path(path).read_bytes()
    except OSError as error:
        is_link = Path(path).is_symlink() and isinstance(error, FileNotFoundError)
        fix = "It links to a missing file; fetch that." if is_link else "Check the path."
        raise InputError(f"{path}: {error.strerror}. {fix}") from None
    if content.startswith(_OLD_EXCEL):
        raise InputError(f"{path}: this is an old or locked Excel file. Save it as plain .xlsx.")
    try:
        text = content.decode(_encoding(content, path)).rstrip("\0\x1a")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path}: this is not text, or it is damaged. Save it as UTF-8.")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
