"""Find a table's header and the names of its rows. Either may be missing.

The *corner* is the first cell of the header, above the names of the rows. *Tallies* are the
rows in which HTSeq and STAR count the reads that they gave to no gene.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ..._messages import RefusalError, listing, quoted
from ..._model.types import Floats, Mask
from ..._store.text_file import Row
from .cells import as_numbers, is_name
from .text import as_grid, filled, find_rows

#: What heads a column of names: nothing, or words such as "gene", "Entrez ID" and "#OTU ID".
_HEADING_OF_NAMES = re.compile(
    r"\W*((ensembl|entrez|ncbi|hgnc|gene|cell|sample|barcode|feature|transcript|target|otu|asv|row|"
    r"index|name|symbol|id|probe|locus|tag|ref|mirna|protein|peak|taxon|marker|accession|stable)"
    r"s?[\W_]*)*|unnamed: 0",
    re.IGNORECASE,
)
#: Those of the words above that could also name a sample or a gene.
_MAYBE_A_SAMPLE = re.compile(r"(name|symbol|target|probe|tag|ref|protein|peak)s?", re.IGNORECASE)
_MANY_ROWS = 30  # among so many small counts, some repeat
_MIN_NUMBERING = 3  # two counts are too often 1 and 2 by chance

#: Names that only HTSeq and STAR use. Before 0.6, HTSeq wrote no leading underscores.
_ONLY_A_TALLY = re.compile(
    r"__(no_feature|ambiguous|not_aligned)|(__)?(too_low_aQual|alignment_not_unique)"
    r"|N_(unmapped|multimapping|noFeature)"
)
#: Names of tallies that a cell or a sample could also have.
_MAYBE_A_TALLY = re.compile(r"__[a-z].*|N_ambiguous|no_feature|ambiguous|not_aligned")
#: What is left at the end of an old HTSeq table once its rows of zeros have been removed.
_END_OF_OLD_HTSEQ = ["no_feature", "ambiguous"]


@dataclass(frozen=True)
class Table:
    """The cells of a table, with the names of its rows and columns."""

    #: The text of each cell, as it was written.
    cells: np.ndarray
    #: The same as numbers, with NaN for a cell that is none.
    numbers: Floats
    #: The line of the file that each cell is on.
    lines: np.ndarray
    rows: pd.Index
    columns: pd.Index
    corner: str
    has_header: bool
    #: The comments and titles above the table.
    titles: str

    def select(self, rows: Mask, columns: Mask) -> Self:
        block = np.ix_(rows, columns)
        return replace(
            self,
            cells=self.cells[block],
            numbers=self.numbers[block],
            lines=self.lines[block],
            rows=self.rows[rows],
            columns=self.columns[columns],
        )

    def transposed(self) -> Self:
        return replace(
            self,
            cells=self.cells.T,
            numbers=self.numbers.T,
            lines=self.lines.T,
            rows=self.columns,
            columns=self.rows,
            titles="",  # they describe the rows
        )


def parse_table(text: str) -> Table:
    """Give the table in a text. Rows or columns that have no names are numbered from 0."""
    rows, titles = find_rows(text)
    grid = as_grid(rows)
    cells = _without_empty_columns(grid)
    numbers = as_numbers(cells)
    if len(cells) == 1 and np.isnan(numbers).any():
        msg = "it has only one line. Give it a header, and a line for each cell or gene"
        raise RefusalError(msg)
    has_header = len(cells) > 1 and _has_header(cells, numbers, line=rows[0][0])
    header: list[str] | None = None
    if has_header:
        _require_clear_header(rows[0], rows[1], width=grid.shape[1])
        header, cells, numbers, rows = _stripped(cells[0]), cells[1:], numbers[1:], rows[1:]
    else:
        print("The table has no header, so its first line was read as counts.")

    corner, row_names = "", _numbered(len(cells))
    k = _find_names(header, cells, numbers)
    if k is not None:
        corner, row_names = header.pop(k) if header else "", _stripped(cells[:, k])
        cells, numbers = np.delete(cells, k, axis=1), np.delete(numbers, k, axis=1)
    lines = np.broadcast_to(np.array([[line] for line, _ in rows], np.int32), cells.shape)
    columns = pd.Index(header or _numbered(cells.shape[1]), object)
    return Table(
        cells, numbers, lines, pd.Index(row_names, object), columns, corner, has_header, titles
    )


def find_tallies(names: pd.Index) -> Mask:
    """Mark the tallies among `names`. A name such as "ambiguous" is one only beside the others."""
    is_certain = matches(_ONLY_A_TALLY, names)
    if not is_certain.any() and list(names[-2:]) != _END_OF_OLD_HTSEQ:
        return is_certain
    return is_certain | matches(_MAYBE_A_TALLY, names)


def matches(pattern: re.Pattern[str], names: Iterable[str]) -> Mask:
    """Mark the names that fit a pattern from their first letter to their last."""
    return np.array([bool(pattern.fullmatch(name)) for name in names], bool)


def _without_empty_columns(cells: np.ndarray) -> np.ndarray:
    """Leave out the columns that have nothing, or nothing but a heading."""
    body = cells[1:] if len(cells) > 1 else cells
    is_empty = np.array([not any(map(str.strip, column)) for column in body.T])
    if headings := list(filter(None, _stripped(cells[0, is_empty]))):
        print(f"Left out {listing(headings)}: every cell is empty.")
    return cells[:, ~is_empty] if is_empty.any() else cells


def _has_header(cells: np.ndarray, numbers: Floats, *, line: int) -> bool:
    """Decide whether the first line names the columns, from what it has above the numbers."""
    first = _stripped(cells[0])
    has_numbers = ~np.isnan(numbers[1:]).any(axis=0)
    above_numbers = _stripped(cells[0, has_numbers])
    # HTSeq may write "gene" in every row, so a heading must differ from the cells below it.
    has_a_heading = any(
        _heads_names(cell) and cell not in cells[1:, k] for k, cell in enumerate(first)
    )
    if not first[0] or has_a_heading:
        return True
    has_only_names = all(map(is_name, above_numbers))
    is_tally = find_tallies(pd.Index(_stripped(cells[:, 0])))
    if is_tally.any():  # HTSeq and STAR write no header, though a user may add one
        return has_only_names and not is_tally[0] and _stem(first[0]) != _stem(cells[1, 0])
    if has_only_names or any(map(is_name, above_numbers)) or _is_numbering(above_numbers):
        return True
    if has_numbers[0]:  # the rows have no names either
        return False
    msg = (
        f"line {line} has counts and no names. Add a header that names the columns; or, if these "
        'numbers are their names, write "id" in the first cell'
    )
    raise RefusalError(msg)


def _require_clear_header(header: Row, below: Row, *, width: int) -> None:
    """Refuse a header that ends in an empty cell, unless it is R's, saved again by a spreadsheet.

    R writes no corner, so its first heading is a name of the same kind as others, as s1 is to s2.
    """
    (line, cells), (_, cells_below) = header, below
    headings = _stripped(filled(cells))
    if len(headings) == width or len(cells) != len(cells_below):
        return
    first, *others = map(_stem, headings)
    if not (headings[0] and first in others and is_name(cells_below[0])):
        msg = (
            f"its last column has no heading on line {line}. Give it one, or delete the column. If "
            f'{quoted(headings[0])} belongs above the second column, insert "id" before it'
        )
        raise RefusalError(msg)


def _find_names(header: list[str] | None, cells: np.ndarray, numbers: Floats) -> int | None:
    """Give the column that names the rows. Names may be numbers, as Entrez ids are."""
    if np.isnan(numbers[:, 0]).any():
        return 0
    if header is None:
        return None
    is_unique = np.unique(numbers[:, 0]).size == len(numbers)
    if _HEADING_OF_NAMES.fullmatch(header[0]):
        return 0 if is_unique or not _MAYBE_A_SAMPLE.fullmatch(header[0]) else None
    for k, heading in enumerate(header):
        if _heads_names(heading) and np.isnan(numbers[:, k]).all():
            return k
    if is_unique and len(cells) >= _MANY_ROWS and all(map(str.isdigit, _stripped(cells[:, 0]))):
        msg = (
            "its first column has whole numbers that never repeat, which may be ids or counts. "
            'If they are ids, head the column "id"; if not, add a first column of names'
        )
        raise RefusalError(msg)
    return None


def _heads_names(cell: str) -> bool:
    return bool(_HEADING_OF_NAMES.fullmatch(cell)) and any(map(str.isalpha, cell))


def _stem(name: str) -> str:
    """Give what names of one kind share, by leaving out their numbers and barcodes."""
    return re.sub(r"\d+|[ACGT]{8,}", "", name)


def _is_numbering(cells: list[str]) -> bool:
    """Tell whether these are 0, 1, 2, … or 1, 2, 3, …, as pandas and R name columns."""
    n = len(cells)
    return n >= _MIN_NUMBERING and cells in (_numbered(n), _numbered(n + 1)[1:])


def _numbered(n: int) -> list[str]:
    return [str(k) for k in range(n)]


def _stripped(cells: Iterable[str]) -> list[str]:
    return [cell.strip() for cell in cells]
