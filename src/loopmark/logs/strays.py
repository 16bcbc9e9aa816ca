"""Cells far from a spreadsheet's table. The reader would fill in every empty one on the way to them."""

import io
import re
import zipfile
from pathlib import Path

import numpy as np

from loopmark.errors import LoopmarkError

_CELL = re.compile(rb'<((?:\w+:)?c)\s[^>]*?\br="([A-Z]{1,3})(\d{1,7})"[^>]*?(?:/>|>.*?</\1>)', re.DOTALL)
_AREA = 2_000_000  # cells, empty ones too, that cost little
_SPARSE = 20  # times the cells that have a value
_FAR = 50  # empty rows or columns between the table and a stray
_SMALL = 2**25  # bytes. A larger sheet has cells enough to justify its area, unless its extent says otherwise


def without_strays(path: Path) -> tuple[io.BytesIO | None, list[str]]:
    """An .xlsx file without them, and where they were; or `None` where it has none that matter."""
    if not zipfile.is_zipfile(path):
        return None, []
    with zipfile.ZipFile(path) as book:
        sheets, strays = {}, []
        for entry in book.infolist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", entry.filename) and _may_be_sparse(book, entry):
                sheets[entry.filename], found = _trimmed(path, book.read(entry))
                strays += found
        if not strays:
            return None, []
        cleaned = io.BytesIO()
        with zipfile.ZipFile(cleaned, "w") as copy:
            for name in book.namelist():
                copy.writestr(name, sheets.get(name) or book.read(name))
    cleaned.seek(0)
    return cleaned, strays


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1]))


def _may_be_sparse(book: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bool:
    with book.open(entry) as sheet:
        extent = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', sheet.read(4096))
    if extent and _column(extent[1]) * int(extent[2]) > max(_AREA, entry.file_size):
        return True
    return entry.file_size < (2**20 if extent else _SMALL)


def _edge(places: np.ndarray) -> int:
    """The last row or column before a wide gap that has only a few cells beyond it."""
    ordered = np.sort(places)
    gaps = np.flatnonzero(np.diff(ordered) > _FAR)
    gaps = gaps[len(ordered) - gaps - 1 <= max(0.01 * len(ordered), 10)]
    return int(ordered[gaps[0] if len(gaps) else -1])


def _trimmed(path: Path, sheet: bytes) -> tuple[bytes, list[str]]:
    places = np.array(
        [(_column(cell[2]), int(cell[3])) for cell in _CELL.finditer(sheet) if not cell[0].endswith(b"/>")]
    )
    limit = max(_AREA, _SPARSE * len(places))
    if not len(places) or places.max(axis=0).prod() <= limit:
        return sheet, []
    width, height = _edge(places[:, 0]), _edge(places[:, 1])
    if width * height > limit:
        raise LoopmarkError(
            f"{path} has only {len(places):,} values in {height:,} rows of {width:,} columns. Copy "
            "the table to a new workbook, or save it as CSV."
        )
    strays = []

    def kept(cell: re.Match[bytes]) -> bytes:
        if _column(cell[2]) <= width and int(cell[3]) <= height:
            return cell[0]
        strays.append((cell[2] + cell[3]).decode())
        return b""

    return _CELL.sub(kept, sheet), strays
