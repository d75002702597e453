"""Run our step where it applies and scanpy's where it does not, and say which ran."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from anndata import AnnData
from scanpy import logging

from .._messages import RefusalError, warnings_as_log


class ScanpyWasNamedError(RefusalError):
    """The call asks for something that only scanpy computes."""


@dataclass(frozen=True)
class Call:
    """A call of one of scanpy's functions, as the user wrote it."""

    #: As in messages, such as "pp.pca".
    name: str
    #: scanpy's function.
    original: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    #: The names of the arguments that scanpy takes by position.
    positional: tuple[str, ...]

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments that the user gave, by name."""
        return dict(zip(self.positional, self.args, strict=False)) | self.kwargs

    @property
    def adata(self) -> Any:  # noqa: ANN401
        """The first argument, which need not be an AnnData."""
        return self.arguments.get(self.positional[0])

    def in_scanpy(self, **changed: Any) -> Any:  # noqa: ANN401
        """Call scanpy's function as the user did, but with the `changed` arguments."""
        args = list(self.args)
        for position, name in enumerate(self.positional[: len(args)]):
            args[position] = changed.pop(name, args[position])
        return self.original(*args, **(self.kwargs | changed))

    def options(self, ours: Collection[str], harmless: Mapping[str, Any]) -> dict[str, Any]:
        """Give the arguments that our step obeys, whose names are `ours`.

        Any other argument asks for scanpy's own step, and raises `ScanpyWasNamedError`, unless
        `harmless` lists its value. None in place of a list means that every value is harmless.
        """
        if len(self.args) > len(self.positional):
            msg = "options were given by position"
            raise ScanpyWasNamedError(msg)
        given = self.arguments
        for name, value in given.items():
            if name == self.positional[0] or name in ours:
                continue
            allowed = harmless.get(name, ())
            if allowed is not None and value not in allowed:
                msg = f"the call has {name}={value!r}"
                raise ScanpyWasNamedError(msg)
        return {name: given[name] for name in ours if name in given}

    def run(
        self,
        ours: Callable[[], Any],
        uns_key: str | None,
        *,
        forced: bool = False,
        before_scanpy: Callable[[], None] = lambda: None,
    ) -> Any:  # noqa: ANN401
        """Run our step, and scanpy's if ours fails. With `forced`, our errors are raised instead.

        `ours` must change nothing when it fails. `uns[uns_key]["params"]` then says which step ran.
        `before_scanpy` may warn if scanpy's step is wrong on the user's matrix.
        """
        if not (forced or isinstance(self.adata, AnnData)):
            return self.in_scanpy()
        result, error = attempt(ours, forced=forced)
        note = {"backend": "scanpy_lag"}
        if error is not None:
            before_scanpy()
            result = self.in_scanpy()  # if the call itself is wrong, scanpy's error stands alone
            note = {"backend": "scanpy", "reason": report_fallback(self.name, error)}
        if uns_key is not None:
            target = result if isinstance(result, AnnData) else self.adata
            record = target.uns[uns_key]
            record["params"] = {**record.get("params", {}), **note}
        return result


def attempt(ours: Callable[[], Any], *, forced: bool = False) -> tuple[Any, Exception | None]:
    """Run our step, and give (its result, None) or (None, its error).

    Every kind of error is caught, because a notebook that works with scanpy must go on working.
    """
    try:
        with warnings_as_log():
            return ours(), None
    except Exception as error:
        if forced:
            raise
        return None, error


def report_fallback(name: str, error: Exception) -> str:
    """Log that scanpy's step ran instead of ours, and give the reason: the error's first sentence.

    The message is a warning, unless the user asked for something that only scanpy computes.
    """
    reason = " ".join(str(error).split()).split(". ")[0].rstrip(".")
    if not isinstance(error, RefusalError):
        reason = f"internal error, which is worth reporting ({type(error).__name__}: {reason})"
    level = logging.info if isinstance(error, ScanpyWasNamedError) else logging.warning
    level(f"scanpy_lag: {name} falls back to scanpy's own: {reason}.")
    return reason
