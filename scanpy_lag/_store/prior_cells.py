"""Read the cells of a saved prior, however a spreadsheet has saved them again.

The refusals here give only a cause, to which `prior_table.py` adds the file's name.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from .._messages import RefusalError, listing, quoted
from .._model.types import Floats
from .text_file import DELIMITERS, Row, lines_of, split_line, split_rows

_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
_MISSING = ("", "na", "nan")
_MAX_LINES_ABOVE_HEADER = 100
#: No fit gives a larger number, and products with one would overflow the layer's float32.
LARGEST = 1e30
#: A round number such as 10.000, whose mark may separate either decimals or thousands.
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]000")


class PriorCells:
    """The cells of a saved prior, by the name of their column.

    The header is the first row with two of the `expected` names.
    """

    def __init__(self, text: str, expected: Sequence[str]) -> None:
        header, rows = _find_table(text, expected)
        if not rows:
            raise RefusalError("it has no genes")
        repeated = [name for name, n in Counter(header).items() if name and n > 1]
        if repeated:
            raise RefusalError(f"it has the column {listing(repeated)} twice")
        cells = [self._with_n_cells(row, len(header)) for row in rows]
        #: The line of the file that each gene is on.
        self.lines = [line for line, _ in rows]
        self.columns = {name: [row[k] for row in cells] for k, name in enumerate(header)}
        self._require_whole_rows()

    def require(self, *names: str) -> None:
        missing = [name for name in names if name not in self.columns]
        if missing:
            raise RefusalError(f"it lacks the column {listing(missing)}")

    def numbers(self, name: str, *, optional: bool = False) -> Floats:
        """Read a column of numbers. If they are `optional`, an empty cell gives NaN."""
        self.require(name)
        with suppress(ValueError):  # the usual case, in one step
            values = np.array(self.columns[name], float)
            if (abs(values) <= LARGEST).all():
                return values
        values = np.array([_to_number(cell) for cell in self.columns[name]])
        for row in np.flatnonzero(~(abs(values) <= LARGEST)):
            cell = self.columns[name][row].strip()
            if not (optional and cell.lower() in _MISSING):
                fault = "not a plain number" if np.isnan(values[row]) else "which is too large"
                raise RefusalError(f"{name} on line {self.lines[row]} is {quoted(cell)}, {fault}")
        return values

    def constant(self, name: str) -> str:
        """Read text that describes the whole prior, from whichever rows have it."""
        return self._only_one(name, self._filled_cells(name))

    def constant_word(self, name: str) -> str:
        """Read a constant such as the method, in small letters and without spaces."""
        words = {"".join(cell.lower().split()) for cell in self._filled_cells(name)}
        return self._only_one(name, words)

    def constant_number(self, name: str) -> float | None:
        """Read a number that describes the whole prior. Rows may spell it differently."""
        cells = self._filled_cells(name)
        for cell in cells:
            if name == "target_sum" and _MAYBE_THOUSANDS.fullmatch(cell):
                cause = f'target_sum is "{cell}", which may or may not have a thousands separator'
                raise RefusalError(cause)
        numbers = self.numbers(name, optional=True)
        distinct = np.unique(numbers[~np.isnan(numbers)])
        if distinct.size > 1:
            raise self._disagreement(name, cells)
        return float(distinct[0]) if distinct.size else None

    def _with_n_cells(self, row: Row, n_columns: int) -> list[str]:
        line, cells = row
        if "".join(cells[n_columns:]).strip():
            raise RefusalError(f"line {line} has more cells than the header")
        return cells + [""] * (n_columns - len(cells))

    def _require_whole_rows(self) -> None:
        """Every row is written with a format_version after its numbers."""
        self.require("format_version")
        for line, cell in zip(self.lines, self.columns["format_version"], strict=True):
            if not cell.strip():
                cause = f"line {line} has no format_version, so it is cut short or not a gene"
                raise RefusalError(cause)

    def _filled_cells(self, name: str) -> set[str]:
        return {cell.strip() for cell in self.columns.get(name, ())} - {""}

    def _only_one(self, name: str, cells: set[str]) -> str:
        if len(cells) > 1:
            raise self._disagreement(name, cells)
        return cells.pop() if cells else ""

    def _disagreement(self, name: str, cells: set[str]) -> RefusalError:
        return RefusalError(f"its rows disagree on {name} ({listing(sorted(cells))})")


def _find_table(text: str, expected: Sequence[str]) -> tuple[list[str], list[Row]]:
    """Give the names of the columns and the rows below them, with whichever delimiter works."""

    def is_header(cells: list[str]) -> bool:
        return len(set(map(_column_name, cells)) & set(expected)) > 1

    top = list(islice(lines_of(text), _MAX_LINES_ABOVE_HEADER))
    for delimiter in DELIMITERS.removesuffix(" "):  # an empty cell needs a visible delimiter
        if any(is_header(split_line(line, delimiter)) for line in top):
            rows = split_rows(lines_of(text), delimiter)
            for k, (_, cells) in enumerate(rows):
                if is_header(cells):
                    return list(map(_column_name, cells)), rows[k + 1 :]
    raise RefusalError(f"it has no header with the columns {listing(expected)}")


def _column_name(heading: str) -> str:
    """Turn "Format Version", "format.version" or "FormatVersion" back into format_version."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading.strip())
    return re.sub(r"[\s._-]+", "_", words).lower()


def _to_number(cell: str) -> float:
    """Read a number as a spreadsheet may have spelled it, or give NaN."""
    cell = cell.strip().lower()
    if cell in _TRUTH_VALUES:
        return _TRUTH_VALUES[cell]
    try:
        return float(cell.replace("−", "-").replace(",", "."))
    except ValueError:
        return math.nan
