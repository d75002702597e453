"""Our error classes, pieces of error messages, and warnings that point at the user's line."""

import inspect
import shlex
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

_PACKAGE = str(Path(__file__).parent)
_NAMES_QUOTED = 3  # a message quotes this many of the cells or genes that it is about
_KEYS_QUOTED = 12  # and this many of the keys that the user could have meant
_LETTERS_QUOTED = 120  # and this much of any one name
_AS_LOG = ContextVar("as_log", default=False)
_FOR_THE_COMMAND = ContextVar("for_the_command", default=False)


@contextmanager
def warnings_as_log() -> Iterator[None]:
    """Send our warnings to scanpy's log, where no filter can turn them into errors."""
    token = _AS_LOG.set(True)
    try:
        yield
    finally:
        _AS_LOG.reset(token)


def warn(message: str) -> None:
    """Warn the user, by a UserWarning or, within `warnings_as_log`, in scanpy's log."""
    if _AS_LOG.get():
        logging.warning(f"scanpy_lag: {message}")
    else:
        warn_at_the_caller(message, UserWarning)


def warn_at_the_caller(message: str, category: type[Warning]) -> None:
    """Issue a warning at the first line outside this package that led here."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def messages_for_the_command() -> Iterator[None]:
    """Make `option` and `advice` speak to a user of the command line."""
    token = _FOR_THE_COMMAND.set(True)
    try:
        yield
    finally:
        _FOR_THE_COMMAND.reset(token)


def option(name: str, value: str | None = None) -> str:
    """Name an argument of `latent_log` as its user types it: `layer="umis"`, or `--layer umis`."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return advice(name, command=flag)
    return advice(f'{name}="{value}"', command=shlex.join([flag, value]))


def advice(python: str, *, command: str) -> str:
    """Choose the words for a remedy that differs between Python and the command line."""
    return command if _FOR_THE_COMMAND.get() else python


def quoted(name: object) -> str:
    """Quote a name or a table's cell, which in a damaged file may be of any length."""
    text = str(name)
    return f'"{text}"' if len(text) <= _LETTERS_QUOTED else f'"{text[:_LETTERS_QUOTED]}…"'


def listing(names: Iterable[object], limit: int = _NAMES_QUOTED) -> str:
    """Quote the first few names, as in `"a", "b", "c", …`."""
    names = list(names)
    return ", ".join(map(quoted, names[:limit])) + (", …" if len(names) > limit else "")


def some_cells(which: Mask | Ints, names: pd.Index) -> str:
    """Count the cells at a mask or at positions, as in `2 cells (first: "AAAC-1", "AAAG-1")`."""
    positions = np.flatnonzero(which) if which.dtype == bool else which
    noun = "cell" if positions.size == 1 else "cells"
    first = listing(names[i] for i in positions[:_NAMES_QUOTED])
    return f"{positions.size:,} {noun} (first: {first})"


class RefusalError(ValueError):
    """The input cannot be used, and the message says why and what to do.

    Any other exception from this package is a bug in it.
    """


class WrongTypeError(RefusalError, TypeError):
    """A refusal of the kind of object that was passed."""


class MissingKeyError(KeyError, RefusalError):
    """A name that the user gave is not there.

    It is both a KeyError and a ValueError, because scanpy raises either, depending on the function.
    """

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would quote and escape the message


def require_key(key: object, keys: Iterable[object], where: str, argument: str) -> None:
    """Raise unless `key` is among `keys`, and suggest near matches.

    The message calls the keys `where`, such as "adata.obs", and the key `argument`.
    """
    keys = [each for each in keys if each is not None]
    if key in keys:
        return
    lower = {str(each).lower(): each for each in keys}
    if near := get_close_matches(str(key).lower(), lower):
        hint = f"Did you mean {listing(lower[name] for name in near)}?"
    else:
        hint = f"It has {listing(keys, _KEYS_QUOTED)}." if keys else "It is empty."
    msg = f'{argument}: there is no "{key}" in {where}. {hint}'
    raise MissingKeyError(msg)


def require_choice(value: object, choices: Sequence[str], argument: str) -> None:
    """Raise unless the value of this argument is one of `choices`."""
    if value not in choices:
        msg = f"{argument} is {value!r}. Choose one of {listing(choices, len(choices))}."
        raise RefusalError(msg)
