"""scanpy's arguments that our functions of the same names do not have."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from .._messages import WrongTypeError


class UnsupportedArgumentError(WrongTypeError):
    """An argument of scanpy's that asks for what this package does not compute."""


class Rule(NamedTuple):
    """An argument that is harmless only with some values."""

    harmless: Collection[object]
    remedy: str


def check_scanpy_arguments(
    function: str, given: Mapping[str, Any], ignored: Collection[str], rules: Mapping[str, Rule]
) -> None:
    """Accept what changes nothing, and name the remedy for the rest."""
    for name, value in given.items():
        if name in ignored:
            continue
        if name not in rules:
            msg = f"sl.{function}() got an unexpected keyword argument {name!r}. See its help."
            raise WrongTypeError(msg)
        if value not in rules[name].harmless:
            msg = (
                f"sl.{function} cannot obey {name}={value!r}. {rules[name].remedy} Omit {name}, or "
                f"call sc.{function} on log-normalised values."
            )
            raise UnsupportedArgumentError(msg)
