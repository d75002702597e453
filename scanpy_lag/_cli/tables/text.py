"""Cut delimited text into cells, however a spreadsheet, R or pandas has saved it."""

import re
from collections import Counter
from itertools import islice, takewhile

import numpy as np

from ..._messages import RefusalError
from ..._store.text_file import DELIMITERS, Row, lines_of, split_line, split_rows
from .cells import is_number

_LINES_SAMPLED = 30  # enough to get past title lines
#: A comment has a space after its mark, or two marks. A header such as "#OTU ID" has neither.
_COMMENT = re.compile(r"#[ #!]\D")


def find_rows(text: str) -> tuple[list[Row], str]:
    """Give the rows from the first full one on, and the comments and titles above them."""
    n_comments = sum(1 for _ in takewhile(_COMMENT.match, filter(_has_content, lines_of(text))))
    start = max(n_comments - 1, 0)  # the last comment may be the header
    sample = list(islice(filter(_has_content, lines_of(text)), start, start + _LINES_SAMPLED))
    delimiter = max(DELIMITERS, key=lambda each: _n_full_lines(sample, each))
    rows = split_rows(lines_of(text), delimiter) if _n_full_lines(sample, delimiter) else []
    width = _usual_width([filled(cells) for _, cells in rows[start : start + _LINES_SAMPLED]])
    if not width:
        msg = "it has no columns of numbers. Save the counts with commas, semicolons or tabs"
        raise RefusalError(msg)

    if n_comments and delimiter != " " and _is_header_in_a_comment(rows[start:], width):
        n_comments -= 1
    # R writes no cell above the names of the rows. A line with a single cell is a title.
    is_full = (len(filled(cells)) >= max(width - 1, 2) for _, cells in rows[n_comments:])
    rows = rows[n_comments + next((k for k, full in enumerate(is_full) if full), 0) :]
    return rows, "".join(islice(lines_of(text), rows[0][0] - 1))


def as_grid(rows: list[Row]) -> np.ndarray:
    """Give an array of the cells. R's header, which is one short, gets a first cell."""
    (_, first), *body = rows
    first = filled(first)
    width = max(len(first), _usual_width([filled(cells) for _, cells in body[:_LINES_SAMPLED]]))
    grid = np.empty((len(rows), width), object)
    grid[0] = [""] * (width - len(first)) + first
    for k, (line, cells) in enumerate(body, start=1):
        if not len(filled(cells)) <= width <= len(cells):
            msg = (
                f"line {line} has {len(filled(cells))} cells and the header {width}. Give every "
                "row a count in each column, and remove notes below the table"
            )
            raise RefusalError(msg)
        grid[k] = cells[:width]
    return grid


def filled(cells: list[str]) -> list[str]:
    """Give a row without the empty cells at its end."""
    n = len(cells)
    while n and not cells[n - 1].strip():
        n -= 1
    return cells[:n]


def _has_content(line: str) -> bool:
    return bool(line.strip(f'"\r\n{DELIMITERS}'))


def _n_full_lines(lines: list[str], delimiter: str) -> int:
    """Count the lines that this delimiter cuts into the usual number of cells, or one fewer."""
    rows = [split_line(line.strip(" \r\n"), delimiter) for line in lines]
    width = _usual_width(rows)
    return sum(max(width - 1, 2) <= len(cells) <= width for cells in rows)


def _usual_width(rows: list[list[str]]) -> int:
    """Give the commonest length of the rows that have a number after their first cell, or 0."""
    # Later rows come first, so that they win a tie against titles.
    widths = Counter(len(cells) for cells in reversed(rows) if any(map(is_number, cells[1:])))
    return widths.most_common(1)[0][0] if widths else 0


def _is_header_in_a_comment(rows: list[Row], width: int) -> bool:
    """Tell whether the first row, a comment, is as wide as the table and has counts below it."""
    if len(rows) < 2:
        return True
    comment, below = filled(rows[0][1]), filled(rows[1][1])
    return len(comment) == width and is_number(below[-1])
