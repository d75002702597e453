"""One call of a wrapper: its arguments, read by the wrapper's table, and the way to scanpy."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from anndata import AnnData

from .fallback import ScanpyWasNamedError, attempt, report_fallback
from .tables import Table

P = ParamSpec("P")
R = TypeVar("R")


class Call:
    """A call of one of scanpy's functions, as the user wrote it."""

    def __init__(
        self,
        original: Callable[..., Any],
        table: Table,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
    ) -> None:
        self.table = table
        self._original, self._args, self._kwargs = original, args, kwargs
        self._positional = (*_names_by_position(original), *table.formerly_positional)
        #: The arguments that the user gave, by name, apart from the first.
        self.arguments = dict(zip(self._positional, args, strict=False)) | kwargs
        #: The first argument, which need not be an AnnData.
        self.adata: Any = self.arguments.pop(self._positional[0], None)
        #: The arguments by position to which the table gives no name.
        self.unnamed = args[len(self._positional) :]

    @property
    def obeyed(self) -> dict[str, Any]:
        """The given arguments that our step reads."""
        names = (*self.table.obeyed, *self.table.only_ours)
        return {name: value for name, value in self.arguments.items() if name in names}

    @property
    def not_obeyed(self) -> dict[str, Any]:
        """The given arguments that our step can neither read nor ignore."""
        names = (*self.table.obeyed, *self.table.only_ours, *self.table.ignored)
        return {name: value for name, value in self.arguments.items() if name not in names}

    @property
    def insists(self) -> bool:
        """Whether the user asks for our step by name, or by an argument that scanpy lacks."""
        if any(self.arguments.get(name) is not None for name in self.table.only_ours):
            return True
        method = self.arguments.get(self.table.method_argument or "")
        return isinstance(method, str) and method == "lag"

    def in_scanpy(self, **changed: Any) -> Any:  # noqa: ANN401
        """Call scanpy's function as the user did, but with the `changed` arguments."""
        args = list(self._args)
        for position, name in enumerate(self._positional[: len(args)]):
            args[position] = changed.pop(name, args[position])
        ours = self.table.only_ours
        kwargs = {name: value for name, value in self._kwargs.items() if name not in ours}
        return self._original(*args, **(kwargs | changed))

    def run(
        self, ours: Callable[[], Any], uns_key: str | None, warn_of_input: Callable[[], None]
    ) -> Any:  # noqa: ANN401
        """Run our step, or else hand the call back to scanpy. `tables.py` lists the cases.

        `ours` must change nothing when it fails. `warn_of_input` runs before scanpy's step.
        `uns[uns_key]["params"]` then says which step ran.
        """
        if not (self.insists or isinstance(self.adata, AnnData)):
            return self.in_scanpy()
        error: Exception | None = None if self.insists else self._asks_for_scanpy()
        if error is None:
            result, error = attempt(ours, insist=self.insists)
        backend = {"backend": "scanpy_lag"}
        if error is not None:
            warn_of_input()
            result = self.in_scanpy()  # if the call itself is wrong, scanpy's error stands alone
            backend = {"backend": "scanpy", "reason": report_fallback(self.table.name, error)}
        if uns_key is not None:
            target = result if isinstance(result, AnnData) else self.adata
            record = target.uns[uns_key]
            record["params"] = {**record.get("params", {}), **backend}
        return result

    def _asks_for_scanpy(self) -> ScanpyWasNamedError | None:
        if self.unnamed:
            return ScanpyWasNamedError("options were given by position")
        for name, value in self.not_obeyed.items():
            if value not in self.table.handed_back.get(name, ()):
                return ScanpyWasNamedError(f"the call has {name}={value!r}")
        return None


def replaces(
    original: Callable[P, R], table: Table
) -> Callable[[Callable[[Call], Any]], Callable[P, R]]:
    """Turn a function of a `Call` into a wrapper that stands in for scanpy's `original`.

    `help`, editors and type checkers all see scanpy's signature. The wrapper's help is the
    function's own, followed by scanpy's.
    """

    def decorate(function: Callable[[Call], Any]) -> Callable[P, R]:
        @functools.wraps(original, updated=())
        def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
            return function(Call(original, table, args, kwargs))

        own, theirs = inspect.getdoc(function), inspect.getdoc(original)
        wrapper.__doc__ = f"{own}\n\nscanpy's own help follows.\n\n{theirs}"
        wrapper.__signature__ = inspect.signature(original)  # type: ignore[attr-defined]
        wrapper.__module__ = function.__module__  # where pickle finds it
        wrapper.__qualname__ = function.__qualname__
        return wrapper

    return decorate


@functools.cache
def _names_by_position(function: Callable[..., Any]) -> tuple[str, ...]:
    parameters = inspect.signature(function).parameters.values()
    return tuple(each.name for each in parameters if each.kind == each.POSITIONAL_OR_KEYWORD)
