"""The text of a file, as spreadsheets save it and people type it."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import charset_normalizer

# The code pages differ, for our purpose, only in where they keep µ and the dashes.
_ENCODINGS = "utf_8 utf_16 utf_16_be utf_16_le utf_32 cp1252 cp850 cp1253 cp932 gbk cp949"
_DASHES = dict.fromkeys(map(ord, "−‐‑‒–—"), "-") | dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))
# A quote that is a whole cell is a ditto mark, and must not swallow the rows below it.
_QUOTED = r'(?<![^\n,;\t|]) *+"(?![\n,;\t|])(?:[^"]|"")*+" *(?![^\n,;\t|])'
_LINE = re.compile(rf'(?:{_QUOTED}|(?<![^\n,;\t|]) *"[^"\n]*"|[^\n])*+\n+')


class Line(NamedTuple):
    number: int
    text: str


def readings(data: bytes) -> Iterator[str]:
    """The text in lower case, once for each encoding that it may be in."""
    for match in charset_normalizer.from_bytes(data, threshold=1, cp_isolation=_ENCODINGS.split()):
        text = unicodedata.normalize("NFKC", str(match)).casefold().translate(_DASHES)
        yield re.sub(r"\r\n?", "\n", text)


def lines_of(text: str) -> Iterator[Line]:
    """The lines that are not empty. A quoted cell may join several."""
    number = 1
    for match in _LINE.finditer(text + "\n"):
        yield Line(number, match[0].rstrip("\n").replace("\n", " "))
        number += match[0].count("\n")
