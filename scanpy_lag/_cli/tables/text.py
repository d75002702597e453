"""Cut delimited text into rows and columns, however a spreadsheet, R or pandas has saved it."""

import io
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ..._messages import RefusalError
from ..._store import text_file
from .cells import is_integer_column, is_number

_DELIMITERS = "\t;,| "  # the first wins a tie
_LINES_SAMPLED = 30  # enough to get past title lines
#: A comment has a space after its mark, or two marks. A header such as "#OTU ID" has neither.
_COMMENT = re.compile(r"#[ #!]\D")
#: The end of a line on which a quoted cell begins and does not end.
_OPEN_QUOTE = re.compile(r'(^|[\t;,|])"([^"]|"")*$')
_MAX_LINES_PER_ROW = 10


class Line(NamedTuple):
    number: int  # in the file, from 1
    text: str


@dataclass(frozen=True)
class TableText:
    """The text of a table, from its first full row on, without empty lines."""

    rows: list[Line]
    delimiter: str
    #: How many cells most rows have.
    width: int
    #: The comments and titles above the first row.
    titles: str

    @property
    def first_row(self) -> list[str]:
        return _split(self.rows[0].text, self.delimiter)

    @property
    def first_row_ends_blank(self) -> bool:
        """Whether the first row is as wide as the next only thanks to a blank cell at its end."""
        if self.delimiter == " " or len(self.rows) < 2:
            return False
        first, second = (_n_blank_at_end(row.text, self.delimiter) for row in self.rows[:2])
        return first > 0 and len(self.first_row) + first == self.width + second

    def parse(self, rows: list[Line]) -> pd.DataFrame:
        """Parse some of the rows. The first column stays text, as does any with a non-integer."""
        n_columns = max(self.width, len(self.first_row))
        text = "\n".join(self._with_n_cells(row, n_columns) for row in rows)

        def read(text_columns: list[int]) -> pd.DataFrame:
            return pd.read_csv(
                io.StringIO(text),
                sep=self.delimiter,
                header=None,
                dtype=dict.fromkeys(text_columns, object),
                na_filter=False,
                skipinitialspace=True,
                low_memory=False,
            )

        table = read([0])
        text_columns = [k for k, cells in table.items() if not is_integer_column(cells)]
        return table if text_columns == [0] else read(text_columns)

    def _with_n_cells(self, row: Line, n_columns: int) -> str:
        """Trim the empty cells at the end of a row to the table's width, or refuse the row."""
        text = row.text.rstrip(f"{self.delimiter} ")
        n_empty = row.text.count(self.delimiter, len(text))
        if '"' in text or self.delimiter == " ":
            n_filled = len(_split(text, self.delimiter))
        else:
            n_filled = text.count(self.delimiter) + 1  # the same, and much quicker
        if not n_filled <= n_columns <= n_filled + n_empty:
            msg = (
                f"line {row.number} has {n_filled} cells and the header {n_columns}. Give every "
                "row a count in each column, and remove notes below the table"
            )
            raise RefusalError(msg)
        return text + self.delimiter * (n_columns - n_filled)


def read_text(path: Path) -> str:
    """Read a text file, which is compressed if its name ends in .gz."""
    return text_file.read_text(path, 10_000_000_000)


def find_table(text: str) -> TableText:
    """Find the delimiter, and the line on which the table begins."""
    lines = [line for line in _lines(text) if line.text.strip(f'"{_DELIMITERS}')]
    n_comments = next((k for k, line in enumerate(lines) if not _COMMENT.match(line.text)), 0)
    sample = lines[max(n_comments - 1, 0) :][:_LINES_SAMPLED]  # the last comment may be the header
    shapes = {delimiter: _shape(sample, delimiter) for delimiter in _DELIMITERS}
    delimiter = max(shapes, key=shapes.__getitem__)
    n_full_rows, width = shapes[delimiter]
    if not n_full_rows:
        msg = "it has no columns of numbers. Save the counts with commas, semicolons or tabs"
        raise RefusalError(msg)
    start = _first_full_row(lines, n_comments, delimiter, width)
    titles = "\n".join(line.text for line in lines[:start])
    return TableText(lines[start:], delimiter, width, titles)


def _lines(text: str) -> list[Line]:
    """Split at line breaks, except at those inside a quoted cell."""
    texts = re.split(r"\r\n?|\n", text)
    lines, start = [], 0
    while start < len(texts):
        n_lines = _lines_in_row(texts[start : start + _MAX_LINES_PER_ROW])
        lines.append(Line(start + 1, "\n".join(texts[start : start + n_lines])))
        start += n_lines
    return lines


def _lines_in_row(texts: list[str]) -> int:
    """Count the lines of the row that begins on the first of these."""
    n_quotes = texts[0].count('"')
    if n_quotes % 2 == 0 or not _OPEN_QUOTE.search(texts[0]):
        return 1
    for n_lines, text in enumerate(texts[1:], start=2):
        n_quotes += text.count('"')
        if n_quotes % 2 == 0:
            return n_lines
    return 1  # the quote is never closed


def _shape(lines: list[Line], delimiter: str) -> tuple[int, int]:
    """Give how many lines this delimiter cuts into full rows, and how many cells such a row has."""
    rows = [_split(line.text, delimiter) for line in lines]
    # Later rows come first, so that they win a tie against titles.
    widths = Counter(len(row) for row in reversed(rows) if any(map(is_number, row[1:])))
    if not widths:
        return 0, 0
    width = widths.most_common(1)[0][0]
    # The header is wider than the other rows if it names a last column that is empty.
    max_width = width + _n_blank_at_end(lines[-1].text, delimiter)
    return sum(_min_header_width(width) <= len(row) <= max_width for row in rows), width


def _first_full_row(lines: list[Line], n_comments: int, delimiter: str, width: int) -> int:
    """Give the position of the header, or of the first counts if there is none."""
    rows = [_split(line.text, delimiter) for line in lines[: n_comments + _LINES_SAMPLED]]
    if n_comments and delimiter != " ":
        last_comment, next_row = rows[n_comments - 1], rows[n_comments]
        if len(last_comment) == width and any(map(is_number, next_row[-1:])):
            return n_comments - 1  # the header itself is marked as a comment
    return next(k for k in range(n_comments, len(rows)) if len(rows[k]) >= _min_header_width(width))


def _min_header_width(width: int) -> int:
    """R writes no cell above the names of the rows. A line with a single cell is a title."""
    return max(width - 1, 2)


def _n_blank_at_end(line: str, delimiter: str) -> int:
    return len(line) - len(line.rstrip(delimiter))


def _split(line: str, delimiter: str) -> list[str]:
    """Give the cells of a line, without the empty ones at its end."""
    return [cell.strip() for cell in text_file.split_line(line.rstrip(f"{delimiter} "), delimiter)]
