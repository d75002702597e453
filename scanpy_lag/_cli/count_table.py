"""Read a table of counts, however a spreadsheet, R or pandas has saved it."""

import csv
import gzip
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._model.types import Floats
from .._store.formats.prior_cells import DELIMITERS, decode, split_rows

_SAMPLE_LINES = 30  # enough to get past title lines
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_ID_HEADER = re.compile(r"^(gene|cell|sample|barcode|index|entrez)?\W?_?(id)?$", re.IGNORECASE)
_TOTALS = ("total", "totals", "sum", "grand total")

Lines = list[tuple[int, list[str]]]


def read_count_table(path: Path) -> AnnData:
    """Give the rows as observations. The first column holds their names, unless it is numbers."""
    raw = path.read_bytes()
    try:
        text = decode(gzip.decompress(raw) if path.suffix.lower() == ".gz" else raw)
        return _to_anndata(_split(text))
    except (ValueError, EOFError, csv.Error) as error:
        msg = f"Cannot read the table in {path}: {error}."
        raise ValueError(msg) from error


def _split(text: str) -> Lines:
    """Cut at the delimiter that leaves the most plain numbers, and drop the title lines."""
    sample = "\n".join(text.splitlines()[:_SAMPLE_LINES])

    def numbers(delimiter: str) -> tuple[int, int]:
        try:
            rows = split_rows(sample, delimiter)
        except csv.Error:
            return 0, 0
        plain = [sum(map(_is_number, row[1:])) for _, row in rows]
        # Decimal commas also leave numbers, but the header is then not cut.
        return sum(len(row) > 1 for _, row in rows) * any(plain), sum(plain)

    delimiter = max(DELIMITERS, key=numbers)
    if not numbers(delimiter)[1]:
        delimiter = " "
    lines = split_rows(text, delimiter)
    for _, row in lines:
        while not row[-1].strip():
            row.pop()
    if not lines or not numbers(delimiter)[1]:
        msg = "it has no columns of numbers. Save the counts with commas, semicolons or tabs"
        raise ValueError(msg)
    width = Counter(len(row) for _, row in lines[:_SAMPLE_LINES][::-1]).most_common(1)[0][0]
    first = next(k for k, (_, row) in enumerate(lines) if len(row) >= max(width - 1, 2))
    return lines[first:]


def _to_anndata(lines: Lines) -> AnnData:
    header = [cell.strip() for cell in lines[0][1]]
    body = lines[1:]
    if not body:
        msg = "it has a header and no counts"
        raise ValueError(msg)
    width = len(body[0][1])
    if len(header) == width - 1:  # R writes no corner
        header.insert(0, "")
    named = not header[0] or not all(_is_number(row[0]) for _, row in body)
    if not named and all(map(_is_number, header)):
        header, body = [str(k) for k in range(width)], lines
    elif not named and (_ID_HEADER.search(header[0]) or not _is_counts(body)):
        named = True
    elif header[0] and all(map(_is_number, header[1:])) and len({*header}) < len(header):
        msg = f"line {lines[0][0]} has counts and no names. Add a header that names the columns"
        raise ValueError(msg)
    for line, row in body:
        if len(row) != len(header):
            msg = (
                f"line {line} has {len(row)} cells and the header {len(header)}. Give every row "
                "a count in each column, and remove notes below the table"
            )
            raise ValueError(msg)
    columns = header[named:]
    names = [row[0].strip() if named else str(k) for k, (_, row) in enumerate(body)]
    for name in (names[-1], columns[-1]):
        if name.lower() in _TOTALS:
            msg = f'"{name}" holds sums, not the counts of a cell or gene. Remove it'
            raise ValueError(msg)
    _require_plain_decimals(body, named)
    rows = [sparse.csr_matrix(_parse(line, row[named:], columns)) for line, row in body]
    return AnnData(
        sparse.vstack(rows, "csr"), pd.DataFrame(index=names), pd.DataFrame(index=columns)
    )


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


def _is_counts(body: Lines) -> bool:
    """A first column of numbers that never repeat is of ids, such as Entrez's."""
    return len({row[0] for _, row in body}) < len(body) or len(body) < _SAMPLE_LINES


def _parse(line: int, cells: list[str], columns: list[str]) -> Floats:
    try:
        return np.array(cells, float)
    except ValueError:
        for cell, column in zip(cells, columns, strict=True):
            if not _is_number(cell):
                msg = (
                    f'"{column}" on line {line} is "{cell}", not a plain number. Write 0 for no '
                    "count, use no thousands separator, and remove columns of text"
                )
                raise ValueError(msg) from None
        return np.array([cell.replace(",", ".") for cell in cells], float)


def _require_plain_decimals(body: Lines, first: int) -> None:
    """Refuse a table in which every mark could be a thousands separator."""
    doubtful = None
    for line, row in body:
        for cell in row[first:] if {".", ","} & set("".join(row[first:])) else ():
            if _THOUSANDS.fullmatch(cell.strip()):
                doubtful = doubtful or (line, cell)
            elif _is_number(cell) and not cell.strip().isdigit():
                return
    if doubtful:
        msg = (
            f'"{doubtful[1]}" on line {doubtful[0]} may or may not have a thousands separator. '
            "Save the numbers without one"
        )
        raise ValueError(msg)
