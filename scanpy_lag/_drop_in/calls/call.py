"""One call of a wrapper: its arguments, read by the wrapper's table, and the way to scanpy."""

import functools
import inspect
import reprlib
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

from anndata import AnnData

from ..._input.newer_names import in_older_names
from ..._messages import RefusalError
from .fallback import attempt, note_once, report_fallback
from .tables import Table

#: The type of one of scanpy's functions. Editors that use jedi would not follow a ParamSpec.
F = TypeVar("F", bound=Callable[..., Any])

# scanpy skips the frames of a module with this flag when it warns of a deprecated argument. The
# warning then points at the user's line. To see these frames in pytest, pass --full-trace.
__tracebackhide__ = True
#: Below the user's line are `wrapper`, the function that it wraps, `run` and the one that warns.
_LEVEL_OF_USER = 5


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
        by_position, in_scanpy = _parameters(original)
        self._positional = (*by_position, *table.formerly_positional)
        self._written = dict(zip(self._positional, args, strict=False)) | kwargs
        #: The first argument, which need not be an AnnData.
        self.adata: Any = self._written.pop(self._positional[0], None)
        #: The arguments by position to which the table gives no name.
        self.unnamed = args[len(self._positional) :]
        #: The given arguments that our wrapper reads, under their names before scanpy 1.13.
        self.obeyed: dict[str, Any] = {}
        #: Those that go to scanpy's variable keywords, and so to a library that it calls.
        self.passed_on: dict[str, Any] = {}
        #: Those that ask for scanpy's own step, or that we cannot read, as the user wrote them.
        self.handed_back: dict[str, Any] = {}

        for name, value in self._written.items():
            if name in table.newer:
                self._translate(name)
            elif name in (*table.obeyed, *table.only_ours):
                self.obeyed.setdefault(name, value)
            elif name in table.ignored:
                continue
            elif table.passes_on_others and name not in in_scanpy:
                self.passed_on[name] = value
            elif table.asks_for_scanpy(name, value):
                self.handed_back[name] = value

    def _translate(self, name: str) -> None:
        """Read an argument of scanpy 1.13 as the older ones that it replaces."""
        try:
            older = in_older_names(name, self._written, self.table.newer[name])
        except RefusalError:  # scanpy obeys it, or raises its own error
            self.handed_back[name] = self._written[name]
            return
        for older_name, value in older.items():
            if older_name not in self.table.handed_back_unless:
                self.obeyed[older_name] = value
            elif self.table.asks_for_scanpy(older_name, value):
                self.handed_back[name] = self._written[name]

    @property
    def insists(self) -> bool:
        """Whether the user asks for our step by name, or by an argument that scanpy lacks."""
        for name, default in self.table.only_ours.items():
            value = self.obeyed.get(name, default)
            if value is not default and not (isinstance(value, str) and value == default):
                return True
        method = self._written.get(self.table.method_argument or "")
        return isinstance(method, str) and method == "lag"

    @property
    def asks_for_scanpy(self) -> bool:
        return bool(self.handed_back or self.unnamed) and not self.insists

    def in_scanpy(self, **changed: Any) -> Any:  # noqa: ANN401
        """Call scanpy's function as the user did, but with the `changed` arguments."""
        args = list(self._args)
        for position, name in enumerate(self._positional[: len(args)]):
            args[position] = changed.pop(name, args[position])
        ours = self.table.only_ours
        kwargs = {name: value for name, value in self._kwargs.items() if name not in ours}
        return self._original(*args, **(kwargs | changed))

    def in_scanpy_on(self, other: AnnData) -> Any:  # noqa: ANN401
        """Call scanpy's function as the user did, but on another object."""
        return self.in_scanpy(**{self._positional[0]: other})

    def make_copy(self) -> AnnData | None:
        """Obey `copy=True` now: the call works on the copy from here on, which is also returned."""
        if not self.obeyed.get("copy"):
            return None
        self.adata = self.adata.copy()
        changed = {self._positional[0]: self.adata, "copy": False}
        self._args = tuple(map(changed.get, self._positional, self._args))
        self._kwargs = {name: changed.get(name, value) for name, value in self._kwargs.items()}
        return self.adata

    def run(self, ours: Callable[[], Any], uns_key: str, scanpys: Callable[[], Any]) -> Any:  # noqa: ANN401
        """Run our step, or else hand the call back to scanpy. `tables.py` lists the cases.

        `ours` must change nothing when it fails. `scanpys` calls `in_scanpy`, if that suits the
        input. If the step writes `uns[uns_key]`, its `params` then say which one ran.
        """
        if not (self.insists or isinstance(self.adata, AnnData)):
            return self.in_scanpy()
        old_record = getattr(self.adata, "uns", {}).get(uns_key)
        result, error = None, None
        if not self.asks_for_scanpy:
            result, error = attempt(ours, insist=self.insists)
        backend = {"backend": "scanpy_lag"}
        if self.asks_for_scanpy or error is not None:
            result = scanpys()  # if the call itself is wrong, scanpy's error stands alone
            reason = report_fallback(self.table.name, error) if error else self.note_handing_back()
            backend = {"backend": "scanpy", "reason": reason}

        target = result if isinstance(result, AnnData) else self.adata
        record = target.uns.get(uns_key)
        if isinstance(record, dict) and record is not old_record:
            record["params"] = {**record.get("params", {}), **backend}
        if backend["backend"] == "scanpy_lag":
            self._warn_of_deprecated()
        return result

    def _warn_of_deprecated(self) -> None:
        """Give the warnings that scanpy's function would have given, had it run."""
        _, in_scanpy = _parameters(self._original)
        if "out" not in in_scanpy:  # this is a scanpy before 1.13
            return
        for name in self.table.deprecated:
            if name in self._written:
                warnings.warn(
                    f"The argument {name} is deprecated in scanpy. See help(sc.{self.table.name}).",
                    FutureWarning,
                    stacklevel=_LEVEL_OF_USER,
                )

    def note_handing_back(self) -> str:
        """Tell the user which arguments made scanpy's function run, and give that reason."""
        written = [f"{name}={reprlib.repr(value)}" for name, value in self.handed_back.items()]
        remedies = [f"omit {' and '.join(self.handed_back)}"] if self.handed_back else []
        if self.unnamed:
            written.append("options by position")
            remedies.append("give the options by name")
        reason = f"the call has {', '.join(written)}"
        unknown = [name for name in self.handed_back if name not in self.table.names]
        of_unknown = f" This package does not know {', '.join(unknown)}." if unknown else ""
        note_once(
            (self.table.name, *sorted(self.handed_back)),
            f"{self.table.name} falls back to scanpy's own: {reason}.{of_unknown} To get "
            f"{self.table.what_is_ours}, {', and '.join(remedies)}.",
        )
        return reason


def replaces(original: F, table: Table) -> Callable[[Callable[[Call], Any]], F]:
    """Turn a function of a `Call` into a wrapper that stands in for scanpy's `original`.

    `help`, editors and type checkers all see scanpy's signature. The wrapper's help is the
    function's own, followed by scanpy's.
    """

    def decorate(function: Callable[[Call], Any]) -> F:
        @functools.wraps(original, updated=())
        def wrapper(*args: Any, **kwargs: Any) -> Any:  # noqa: ANN401
            call = Call(original, table, args, kwargs)
            if table.has_our_own_step or not call.asks_for_scanpy:
                return function(call)
            # An argument that we cannot read might change what scanpy reads or where it writes.
            result = call.in_scanpy()
            call.note_handing_back()
            return result

        own, theirs = inspect.getdoc(function), inspect.getdoc(original)
        wrapper.__doc__ = f"{own}\n\nscanpy's own help follows.\n\n{theirs}"
        wrapper.__signature__ = inspect.signature(original)  # type: ignore[attr-defined]
        wrapper.__module__ = function.__module__  # where pickle finds it
        wrapper.__qualname__ = function.__qualname__
        function.__globals__["__tracebackhide__"] = True  # as for this module, above
        return cast("F", wrapper)

    return decorate


@functools.cache
def _parameters(function: Callable[..., Any]) -> tuple[tuple[str, ...], frozenset[str]]:
    """Give the names of the parameters that may be given by position, and those of all."""
    parameters = inspect.signature(function).parameters
    by_position = [each for each in parameters.values() if each.kind == each.POSITIONAL_OR_KEYWORD]
    return tuple(each.name for each in by_position), frozenset(parameters)
