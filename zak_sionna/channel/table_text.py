"""The text and the numbers of a table as spreadsheets save it and people type it."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence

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
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.ASCII)
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def readings(data: bytes) -> Iterator[list[str]]:
    """The file's lines in lower case, once for each encoding that it may be in."""
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data:
        encodings = ["utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"]
    for encoding in encodings or ("utf-8", *_CODE_PAGES):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        text = unicodedata.normalize("NFKC", text).casefold().translate(_DASHES)
        yield re.split(r"\r\n|\r|\n", text)
        if encoding == "utf-8":
            return


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, without the empty ones at its end. A space stands for any blank."""
    if delimiter == " ":
        # "delay (us)" is one cell.
        cells = re.findall(r"\S+(?:\s*[(\[][^)\]]*[)\]])?", line)
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            cells = [line]
    cells = [cell.strip().lstrip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def parse_numbers(cells: Sequence[tuple[int, str]], delimiter: str) -> list[float]:
    """The values of ``(line number, text)`` cells, which share one decimal mark."""
    for line, text in cells:
        if not _NUMBER.fullmatch(text):
            raise ValueError(
                f"line {line}: {text[:40]!r} is not a number. Give plain numbers, with the unit in "
                "the header and no thousands separator."
            )
    unclear = [cell for cell in cells if _COULD_BE_THOUSANDS.fullmatch(cell[1])]
    clear = [cell for cell in cells if not _COULD_BE_THOUSANDS.fullmatch(cell[1])]
    marks = {mark for _, text in clear for mark in ".," if mark in text}
    if len(marks) == 2:
        line, text = next(cell for cell in clear if "," in cell[1])
        raise ValueError(f"line {line}: {text!r} has a comma, other numbers a point. Use one mark.")
    decimal = marks.pop() if marks else "." if delimiter in ", " else None
    for line, text in unclear:
        if decimal is None or decimal not in text:
            raise ValueError(
                f"line {line}: {text!r} may hold a decimal mark or a thousands separator. Leave "
                "out the separator, or add a decimal place."
            )
    return [float(text.replace(",", ".")) for _, text in cells]
