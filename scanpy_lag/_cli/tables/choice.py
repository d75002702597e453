"""The flags by which the user says how a table is to be read."""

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
    """What the user gave to each flag. The first three take names, or patterns such as GSM*."""

    samples: Sequence[str] = ()
    annotations: Sequence[str] = ()
    counts: Sequence[str] = ()
    #: Whether the rows are genes, or None if the user has not said.
    transpose: bool | None = None
    #: A row or column of library sizes, which is then an annotation.
    depth_key: str | None = None


def find_named(patterns: Sequence[str], names: pd.Index) -> Mask:
    """Mark the names that were given, and those that fit a pattern."""
    found = names.isin(patterns)
    for pattern in set(patterns).difference(names[found]):
        found |= names.isin(fnmatch.filter(names, pattern))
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


def flag_for(flag: str, names: Iterable[str]) -> str:
    """Give a flag with these names, ready to paste into a shell."""
    # A name such as -log10(p) would be taken for a flag, so it is written as a pattern.
    words = [f"[-]{glob.escape(name[1:])}" if name.startswith("-") else name for name in names]
    return shlex.join([flag, *words])
