"""Make a module, or a function, stand in for one of scanpy's."""

import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


def forward(
    original: ModuleType, exported: list[str]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Give a `__getattr__` and a `__dir__` that make a module offer all that `original` has.

    `exported` is that module's `__all__`. The names that `original` exports are added to it.
    """
    exported += sorted(set(getattr(original, "__all__", ())) - set(exported))

    def get(name: str) -> Any:  # noqa: ANN401
        return getattr(original, name)

    def names() -> list[str]:
        return sorted({*dir(original), *exported})

    return get, names


def replaces(original: Callable[..., Any]) -> Callable[[F], F]:
    """Give a function the signature of scanpy's, and its help after the function's own."""

    def decorate(function: F) -> F:
        own, theirs = inspect.getdoc(function), inspect.getdoc(original)
        function.__doc__ = f"{own}\n\nscanpy's own help follows.\n\n{theirs}"
        function.__signature__ = inspect.signature(original)  # type: ignore[attr-defined]
        return function

    return decorate
