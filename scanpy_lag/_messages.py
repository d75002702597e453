"""Pieces of error messages, and warnings that point at the user's line."""

import inspect
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from pathlib import Path

import numpy as np
import pandas as pd
from scanpy import logging

from ._model.types import Ints, Mask

_PACKAGE = str(Path(__file__).parents[1])
_SHOWN = 3
_AS_LOG = ContextVar("as_log", default=False)


@contextmanager
def warnings_as_log() -> Iterator[None]:
    """Send our warnings to scanpy's log, where no filter can turn them into errors."""
    token = _AS_LOG.set(True)
    try:
        yield
    finally:
        _AS_LOG.reset(token)


def warn(message: str) -> None:
    """Issue a UserWarning at the first caller outside this package."""
    if _AS_LOG.get():
        logging.warning(f"scanpy_lag: {message}")
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def listing(names: Iterable[object], limit: int = _SHOWN) -> str:
    """Quote the first few names."""
    names = list(names)
    return ", ".join(f'"{name}"' for name in names[:limit]) + (", …" if len(names) > limit else "")


def some_cells(which: Mask | Ints, names: pd.Index) -> str:
    """Say how many cells are meant, and name the first."""
    found = np.flatnonzero(which) if which.dtype == bool else which
    first = listing(names[i] for i in found[:_SHOWN])
    return f"{found.size:,} cell{'s' * (found.size != 1)} (first: {first})"


class RefusalError(ValueError):
    """This package declines some input, and says why. Any other exception is a fault of its own."""


class WrongTypeError(RefusalError, TypeError):
    """A refusal of the kind of object that was passed."""


class MissingKeyError(KeyError, RefusalError):
    """A name that the user gave is not there. scanpy raises either base class for this."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would quote and escape the message


def require_key(key: object, keys: Iterable[object], where: str, argument: str) -> None:
    """Raise unless `key` is among `keys`, suggesting near matches."""
    keys = [each for each in keys if each is not None]
    if key in keys:
        return
    lower = {str(each).lower(): each for each in keys}
    if near := get_close_matches(str(key).lower(), lower):
        hint = f"Did you mean {listing(lower[name] for name in near)}?"
    else:
        hint = f"It has {listing(keys, 12)}." if keys else "It is empty."
    msg = f'{argument}: there is no "{key}" in {where}. {hint}'
    raise MissingKeyError(msg)


def require_choice(value: object, choices: Sequence[str], argument: str) -> None:
    if value not in choices:
        msg = f"{argument} is {value!r}. Choose one of {listing(choices, len(choices))}."
        raise RefusalError(msg)
