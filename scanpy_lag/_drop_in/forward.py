"""Make a module, or a function, stand in for one of scanpy's."""

import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


def forward(
    original: ModuleType, exported: list[str]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Give a module's `__getattr__` and `__dir__`, and add the original's names to `exported`."""
    own = set(exported)
    exported += sorted(set(getattr(original, "__all__", ())) - own)

    def get(name: str) -> Any:  # noqa: ANN401
        return getattr(original, name)

    return get, lambda: sorted({*dir(original), *exported})


def replaces(original: Callable[..., Any]) -> Callable[[F], F]:
    """Give a function the signature of scanpy's, and its help after the function's own."""

    def decorate(function: F) -> F:
        own, theirs = inspect.getdoc(function), inspect.getdoc(original)
        function.__doc__ = f"{own}\n\nscanpy's own help follows.\n\n{theirs}"
        function.__signature__ = inspect.signature(original)  # type: ignore[attr-defined]
        return function

    return decorate
