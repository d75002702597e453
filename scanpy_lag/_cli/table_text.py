"""Cut delimited text into cells and numbers, however a spreadsheet, R or pandas has saved it."""

import csv
import io
import re
from collections import Counter

import numpy as np
import pandas as pd

from .._model.types import Floats, Mask
from .._store.prior_cells import split_rows

_DELIMITERS = "\t;,| "  # the first wins a tie
_SAMPLE_LINES = 30  # enough to get past title lines
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
# A cell that is meant as a count, or as a missing one, though it may be no plain number.
_NO_TEXT = re.compile(r"(?=.*\d)[\d\W_eE]*|#?n/?a|nan|null|none|-?inf|", re.IGNORECASE)
_WORDS_PER_NUMBER = 9  # a few names are numbers, or have been made dates


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


class TableText:
    """The lines of a table from its first full one on, without those that are empty."""

    def __init__(self, text: str) -> None:
        lines = [(k + 1, line) for k, line in enumerate(re.split(r"\r\n?|\n", text))]
        lines = [(k, line) for k, line in lines if line.strip(f'"{_DELIMITERS}')]
        # A comment has a space after its mark, or two marks; a header such as "#OTU ID" has not.
        titles = next((k for k, (_, s) in enumerate(lines) if not re.match(r"#[ #!]\D", s)), 0)
        sample = [line for _, line in lines[max(titles - 1, 0) :][:_SAMPLE_LINES]]
        self.delimiter = max(_DELIMITERS, key=lambda each: _evenness(sample, each))
        n_even, self.width = _evenness(sample, self.delimiter)
        if not n_even:
            msg = "it has no columns of numbers. Save the counts with commas, semicolons or tabs"
            raise ValueError(msg)
        widths = [len(self._cells(line)) for _, line in lines[: titles + _SAMPLE_LINES]]
        if titles and widths[titles - 1] == self.width and self.delimiter != " ":
            after = self._cells(lines[titles][1])
            titles -= is_number(after[-1])  # the header itself is marked as a comment
        first = next(k for k in range(titles, len(widths)) if widths[k] >= max(self.width - 1, 2))
        self.lines = [k for k, _ in lines[first:]]
        self._text = [line.rstrip(f"{self.delimiter} ") for _, line in lines[first:]]
        #: How many empty cells each line had at its end.
        self._empty = [
            s.count(self.delimiter, len(t))
            for (_, s), t in zip(lines[first:], self._text, strict=True)
        ]
        self.first_row = self._cells(self._text[0])

    def body(self, *, has_header: bool) -> pd.DataFrame:
        """Parse the rows. The first column is text, and so is any that is not all integers."""
        text, self.lines = self._text[has_header:], self.lines[has_header:]
        empty = self._empty[has_header:]
        if not text:
            msg = "it has a header and no counts"
            raise ValueError(msg)
        expected = max(self.width, len(self.first_row))
        for k, line in enumerate(text):
            plain = '"' not in line and self.delimiter != " "
            n = line.count(self.delimiter) + 1 if plain else len(self._cells(line))
            if not n <= expected <= n + empty[k]:
                msg = (
                    f"line {self.lines[k]} has {n} cells and the header {expected}. Give every row "
                    "a count in each column, and remove notes below the table"
                )
                raise ValueError(msg)
            text[k] += self.delimiter * (expected - n)
        options = {"sep": self.delimiter, "header": None, "na_filter": False, "low_memory": False}
        options["skipinitialspace"] = True
        joined = "\n".join(text)
        table = pd.read_csv(io.StringIO(joined), dtype={0: object}, **options)
        as_text = [k for k, dtype in table.dtypes.items() if dtype.kind not in "iu"]
        return pd.read_csv(io.StringIO(joined), dtype=dict.fromkeys(as_text, object), **options)

    @staticmethod
    def is_text(table: pd.DataFrame) -> Mask:
        """Tell which columns hold words. A few bad cells among counts do not make one."""

        def of_words(cells: pd.Series) -> bool:
            if cells.dtype.kind in "iu":
                return False
            some = cells.iloc[:: 1 + len(cells) // 500].str.strip()
            return (~some.str.fullmatch(_NO_TEXT)).sum() > _WORDS_PER_NUMBER * some.map(
                is_number
            ).sum()

        return np.array([of_words(cells) for _, cells in table.items()], bool)

    def numbers(self, table: pd.DataFrame) -> Floats:
        """Convert the cells, or name one that is no plain number."""
        out, doubtful, decimals = np.empty(table.shape), None, False
        for k, (name, cells) in enumerate(table.items()):
            if cells.dtype.kind in "iu":
                out[:, k] = cells
                continue
            cells = cells.str.strip()
            if not (plain := cells.str.fullmatch(_NUMBER).to_numpy(bool)).all():
                row = int(plain.argmin())
                msg = (
                    f'"{name}" on line {self.lines[row]} is "{cells.iloc[row]}", not a plain '
                    "number. Write 0 for no count, and use no thousands separator"
                )
                raise ValueError(msg)
            out[:, k] = cells.str.replace(",", ".").to_numpy(float)
            if not decimals:
                grouped = cells.str.fullmatch(_THOUSANDS).to_numpy(bool)
                decimals = not (grouped | cells.str.isdigit().to_numpy(bool)).all()
                if grouped.any():
                    doubtful = doubtful or (
                        cells.iloc[grouped.argmax()],
                        self.lines[grouped.argmax()],
                    )
        if doubtful and not decimals:
            msg = (
                f'"{doubtful[0]}" on line {doubtful[1]} may or may not have a thousands separator. '
                "Save the numbers without one"
            )
            raise ValueError(msg)
        return out

    def _cells(self, line: str) -> list[str]:
        return _cells(line, self.delimiter)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        rows = split_rows(line.rstrip(f"{delimiter} "), delimiter)
    except csv.Error:
        return []
    return [cell.strip() for cell in rows[0][1]] if rows else []


def _evenness(lines: list[str], delimiter: str) -> tuple[int, int]:
    """Give how many lines have the usual width of those with a number, and that width."""
    rows = [_cells(line, delimiter) for line in lines]
    widths = Counter(len(row) for row in rows[::-1] if any(map(is_number, row[1:])))
    if not widths:
        return 0, 0
    width = widths.most_common(1)[0][0]
    return sum(max(width - 1, 2) <= len(row) <= width for row in rows), width
