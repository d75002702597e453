"""Tell the numbers of a table from its words, and convert them.

A column that pandas has parsed holds either integers or the text of each cell as it was written.
"""

import re
from collections.abc import Container, Sequence

import numpy as np
import pandas as pd

from ..._messages import RefusalError
from ..._model.types import Floats

#: A plain number, with a decimal point or a decimal comma.
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
#: A number such as 1.200, whose mark may separate either decimals or thousands.
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
#: What programs write in place of a number that is missing, #DIV/0! and #N/A included.
_MISSING = re.compile(r"#?n/?a|#[a-z/0]+[!?]|nan|null|none|-?inf|", re.IGNORECASE)
#: A cell that is no word: a number however it is formatted, a mark for a missing one, or nothing.
_NOT_A_WORD = re.compile(rf"(?=.*\d)[\d\W_eE]*|{_MISSING.pattern}", re.IGNORECASE)
#: Text may have one number for this many words: a few names are numbers, or have been made dates.
_WORDS_PER_NUMBER = 9
_CELLS_SAMPLED = 500


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell.strip()))


def is_integer_column(cells: pd.Series) -> bool:
    return cells.dtype.kind in "iu"


def is_empty_column(cells: pd.Series) -> bool:
    return not is_integer_column(cells) and not any(map(str.strip, cells))


def is_number_column(cells: pd.Series) -> bool:
    return is_integer_column(cells) or all(map(is_number, cells))


def is_text_column(cells: pd.Series) -> bool:
    """Tell whether a column holds words. A few bad cells among counts do not make it text."""
    if is_integer_column(cells):
        return False
    sample = cells.iloc[:: 1 + len(cells) // _CELLS_SAMPLED].str.strip()
    n_words = (~sample.str.fullmatch(_NOT_A_WORD)).sum()
    return bool(n_words > _WORDS_PER_NUMBER * sum(map(is_number, sample)))


def numbers_or_nan(cells: pd.Series) -> Floats:
    """Convert a column, with NaN for each cell that is no number."""
    if not is_integer_column(cells):
        cells = pd.to_numeric(cells.str.strip().str.replace(",", "."), errors="coerce")
    return cells.to_numpy(float)


def as_numbers(table: pd.DataFrame) -> Floats:
    """Convert the cells, with NaN for each that is no plain number."""
    numbers = np.empty(table.shape)
    for k, (_, cells) in enumerate(table.items()):
        if not is_integer_column(cells):
            cells = cells.str.strip()
            cells = cells.str.replace(",", ".").where(cells.str.fullmatch(_NUMBER), np.nan)
        numbers[:, k] = cells.to_numpy(float)
    return numbers


def as_annotation(cells: pd.Series) -> pd.Series:
    """Give a column for obs or var: numbers if every cell is one, and otherwise text."""
    numbers = pd.to_numeric(cells, errors="coerce")
    return numbers if numbers.notna().all() else cells.astype(str).str.strip().astype(object)


def require_clear_marks(
    table: pd.DataFrame, lines: Sequence[int], odd: Container[str], *, has_decimals: bool
) -> None:
    """Refuse numbers in which every point or comma could be a thousands separator.

    `lines` has the line of each row. The columns in `odd` may be annotations, whose decimals say
    nothing about the counts. `has_decimals` says that the table's tool gives every count decimals.
    If they all still have a point, 1.200 is not in doubt.
    """
    columns = [cells.str.strip() for _, cells in table.items() if not is_integer_column(cells)]
    if has_decimals and all(cells.str.contains(r"\.").all() for cells in columns):
        return
    examples = []
    for cells in columns:
        in_doubt = cells.str.fullmatch(_MAYBE_THOUSANDS).to_numpy(bool)
        is_whole = cells.str.isdigit().to_numpy(bool)
        shows_decimals = not (in_doubt | is_whole).all()  # by a number such as 2.5
        if shows_decimals and cells.name not in odd:
            return
        if in_doubt.any() and not shows_decimals:
            row = int(in_doubt.argmax())
            examples.append(f'"{cells.iloc[row]}" on line {lines[row]}')
    if examples:
        msg = (
            f"{examples[0]} may or may not have a thousands separator. Save the numbers without one"
        )
        raise RefusalError(msg)
