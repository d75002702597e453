"""Read a file of delimited text, within the limits that docs/limits.md states.

The refusals here give only a cause. The caller adds the file's name and what it was to hold.
"""

import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import charset_normalizer

from .._matrix.memory import require_memory
from .._messages import RefusalError

#: What may separate the cells. Where two would do, the first is taken.
DELIMITERS = "\t;,| "
#: A million barcodes make a header of about 25 MB.
MAX_LINE_BYTES = 100_000_000
#: A longer row comes from a stray quotation mark, which would swallow the rows below it.
_MAX_LINES_PER_ROW = 10
#: The least memory that a cell and a row take once they are split and converted.
_BYTES_PER_CELL, _BYTES_PER_ROW = 24, 200
_BLOCK_BYTES, _BYTES_SAMPLED = 2**22, 2**15
_GZIP_SIGNATURE = b"\x1f\x8b"
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n|\Z)")

#: The line of the file on which a row begins, and the row's cells.
Row = tuple[int, list[str]]


def read_text(path: Path, max_bytes: int) -> str:
    """Give the text of a file, which may be compressed with gzip."""
    with path.open("rb") as opened:
        packed = opened if opened.seekable() else io.BytesIO(opened.read())  # a pipe
        is_gzip = packed.read(len(_GZIP_SIGNATURE)) == _GZIP_SIGNATURE
        packed.seek(0)
        file = gzip.GzipFile(fileobj=packed) if is_gzip else packed
        try:
            _require_within_limits(file, path, max_bytes)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            msg = f"it is cut short or damaged ({error})"
            raise RefusalError(msg) from error
        file.seek(0)
        raw = file.read()
    # Other code pages are left out, because short files do not tell them apart: with cp1252
    # allowed, the "β" of a UTF-8 table can come back as "Î²". The threshold accepts any text,
    # however little it resembles prose.
    text = charset_normalizer.from_bytes(
        raw, cp_isolation=["utf_8", "utf_16"], threshold=100
    ).best()
    if text is None:
        msg = "it is not UTF-8 text. A spreadsheet must save it as CSV UTF-8"
        raise RefusalError(msg)
    return str(text)


def _require_within_limits(file: io.BufferedIOBase, path: Path, max_bytes: int) -> None:
    """Go through the file without holding it, and stop at a limit or once it could not fit."""
    size = line_start = memory = 0
    while block := file.read(_BLOCK_BYTES):
        last_break = max(block.rfind(b"\n"), block.rfind(b"\r"))
        if last_break >= 0:
            line_start = size + last_break + 1
        size += len(block)
        if size - line_start > MAX_LINE_BYTES:
            msg = f"it has a line longer than the limit of {MAX_LINE_BYTES / 1e6:g} MB"
            raise RefusalError(msg)
        if size > max_bytes:
            msg = f"its text is larger than the limit of {max_bytes / 1e9:g} GB"
            raise RefusalError(msg)
        memory += _memory_once_split(block)
        require_memory(memory, f"The first {size / 1e6:,.0f} MB of {path}", "Keep fewer cells.")


def _memory_once_split(block: bytes) -> int:
    """Estimate from the start of a block, since counting takes longer than unpacking."""
    sample = block[:_BYTES_SAMPLED]
    n_cells = max(sample.count(each.encode()) for each in DELIMITERS)
    n_rows = max(sample.count(b"\n"), sample.count(b"\r"))
    per_byte = 2 + (_BYTES_PER_CELL * n_cells + _BYTES_PER_ROW * n_rows) / len(sample)
    return round(per_byte * len(block))


def lines_of(text: str) -> Iterator[str]:
    """Give the lines with their ends. Unlike `io.StringIO`, this makes no copy of all the text."""
    return (match[0] for match in _LINE.finditer(text))


def split_line(line: str, delimiter: str) -> list[str]:
    """Give the cells of one line, to see whether a delimiter suits it."""
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a cell is too long, so this is not the delimiter
        return []


def split_rows(lines: Iterable[str], delimiter: str) -> list[Row]:
    """Give the rows that are not empty. A quoted cell may go on over a few lines."""
    # With these empty lines, a quotation mark that is still open at the end makes too long a row.
    padded = chain(lines, ["\n"] * _MAX_LINES_PER_ROW)
    reader = csv.reader(padded, delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    # The description of a covariate with thousands of levels exceeds csv's own limit for a cell.
    usual_limit = csv.field_size_limit(2**31 - 1)
    try:
        for cells in reader:
            if reader.line_num - line >= _MAX_LINES_PER_ROW:
                msg = f"a quotation mark on line {line} is not closed"
                raise RefusalError(msg)
            if any(map(str.strip, cells)):
                rows.append((line, cells))
            line = reader.line_num + 1
    finally:
        csv.field_size_limit(usual_limit)
    return rows
