"""Handle arguments that a scanpy function has, and that ours of the same name lacks.

A call that was copied from a scanpy notebook should run if such an argument changes nothing.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from .._messages import WrongTypeError


class UnsupportedArgumentError(WrongTypeError):
    """An argument of scanpy's that asks for what this package does not compute."""


class Rule(NamedTuple):
    """What to do with an argument that we can accept only with some values."""

    #: The values that ask for what we do anyway.
    harmless: Collection[object]
    #: A sentence for the error message, on what to do in place of any other value.
    remedy: str


def check_scanpy_arguments(
    function: str, arguments: Mapping[str, Any], ignored: Collection[str], rules: Mapping[str, Rule]
) -> None:
    """Refuse each of these keyword arguments, unless it is `ignored` or harmless by its rule."""
    for name, value in arguments.items():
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
