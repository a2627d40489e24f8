"""The text of a file, as spreadsheets save it and people type it."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# They differ, for our purpose, only in where they keep µ and the dashes.
_CODE_PAGES = ("cp1252", "cp850", "cp1253", "cp932", "gbk", "cp949", "latin-1")
_DASHES = dict.fromkeys(map(ord, "−‐‑‒–—"), "-") | dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))
# A quote that is a whole cell is a ditto mark, and must not swallow the rows below it.
_QUOTED = r'(?<![^\n,;\t|]) *+"(?![\n,;\t|])(?:[^"]|"")*+" *(?![^\n,;\t|])'
_LINE = re.compile(rf'(?:{_QUOTED}|(?<![^\n,;\t|]) *"[^"\n]*"|[^\n])*+\n+')


class Line(NamedTuple):
    number: int
    text: str


def readings(data: bytes) -> Iterator[str]:
    """The text in lower case, once for each encoding that it may be in."""
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and data.count(0) > len(data) / 8:
        encodings = ["utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"]
    for encoding in encodings or ("utf-8", *_CODE_PAGES):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        text = unicodedata.normalize("NFKC", text).casefold().translate(_DASHES)
        yield re.sub(r"\r\n?", "\n", text)
        if encoding == "utf-8":
            return


def lines_of(text: str) -> Iterator[Line]:
    """The lines that are not empty. A quoted cell may join several."""
    number = 1
    for match in _LINE.finditer(text + "\n"):
        yield Line(number, match[0].rstrip("\n").replace("\n", " "))
        number += match[0].count("\n")
