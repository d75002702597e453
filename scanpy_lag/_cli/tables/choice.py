"""Apply --samples and --annotations, by which the user says what in a table is counts."""

import fnmatch
import glob
import shlex
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

from ..._messages import RefusalError, listing
from ..._model.types import Mask

#: A message about a table lists at most this many of its names.
NAMES_LISTED = 12


class Choice(NamedTuple):
    """The names or patterns that the user gave to each flag."""

    samples: Sequence[str] = ()
    annotations: Sequence[str] = ()


def find_named(patterns: Sequence[str], names: pd.Index, *, among: Mask | None = None) -> Mask:
    """Mark the names that were given, and those `among` them that fit a pattern such as GSM*."""
    found = names.isin(patterns)
    for pattern in set(patterns).difference(names):
        fits = names.isin(fnmatch.filter(names, pattern))
        found |= fits if among is None else fits & among
    return found


def require_named(patterns: Sequence[str], names: pd.Index, flag: str) -> None:
    """Refuse a pattern that fits nothing, since it is probably misspelt."""
    for pattern in patterns:
        if not find_named([pattern], names).any():
            msg = (
                f'{flag} has "{pattern}", which is not among {listing(names, NAMES_LISTED)}. '
                "Separate names with spaces, and put quotes around a name that has one"
            )
            raise RefusalError(msg)


def annotations_flag(names: Iterable[str]) -> str:
    """Give the flag that takes these names out of the counts, ready to paste into a shell."""
    # A name such as -log10(p) would be taken for a flag, so it is written as a pattern.
    words = [f"[-]{glob.escape(name[1:])}" if name.startswith("-") else name for name in names]
    return shlex.join(["--annotations", *words])
