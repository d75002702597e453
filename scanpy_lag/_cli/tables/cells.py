"""Tell the numbers of a table from its words, and convert them."""

import functools
import re

import numpy as np

from ..._model.types import Floats, Mask

#: A plain number, with a decimal point or a decimal comma.
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
#: What programs write in place of a number that is missing, #DIV/0! and #N/A included.
_MISSING = re.compile(r"#?n/?a|#[a-z/0]+[!?]|nan|null|none|-?inf|", re.IGNORECASE)
#: A number however it is formatted, such as 1 234 567.
_FORMATTED_NUMBER = re.compile(r"(?=.*\d)[\d\W_eE]*")
#: Text may have one number for this many words: a few names are numbers, or have been made dates.
_WORDS_PER_NUMBER = 9
_CELLS_SAMPLED = 500


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


def is_name(cell: str) -> bool:
    """Tell whether a cell is neither a number nor the mark of a missing one."""
    return not (is_number(cell) or _MISSING.fullmatch(cell.strip()))


def as_numbers(cells: np.ndarray) -> Floats:
    """Convert an array of text, with NaN for each cell that is no plain number."""

    @functools.lru_cache(maxsize=2**16)  # most counts are the same few numbers
    def convert(cell: str) -> float:
        return float(cell.strip().replace(",", ".")) if is_number(cell) else np.nan

    return np.fromiter(map(convert, cells.flat), float, cells.size).reshape(cells.shape)


def find_text_columns(cells: np.ndarray, numbers: Floats) -> Mask:
    """Mark the columns of words. A few bad cells among counts do not make a column text."""
    sample = slice(None, None, 1 + len(cells) // _CELLS_SAMPLED)
    is_no_number = np.isnan(numbers[sample])
    is_text = np.zeros(cells.shape[1], bool)
    for k in np.flatnonzero(is_no_number.any(axis=0)):
        names = filter(is_name, cells[sample, k])
        n_words = sum(not _FORMATTED_NUMBER.fullmatch(name) for name in names)
        is_text[k] = n_words > _WORDS_PER_NUMBER * np.count_nonzero(~is_no_number[:, k])
    return is_text


def find_unclear_number(cells: np.ndarray) -> str | None:
    """Give a number such as 1.200, unless another such as 2.5 shows its mark to be decimal."""
    spellings = set(cells.flat)
    for mark in ".,":
        maybe_thousands = re.compile(rf"[1-9]\d{{0,2}}[{mark}]\d{{3}}")
        marked = [cell for cell in spellings if mark in cell and is_number(cell)]
        if marked and all(maybe_thousands.fullmatch(cell.strip()) for cell in marked):
            return min(marked)
    return None
