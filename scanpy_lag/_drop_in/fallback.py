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

    name: str
    original: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    #: The names of the arguments that scanpy takes by position.
    positional: tuple[str, ...]

    @property
    def arguments(self) -> dict[str, Any]:
        return dict(zip(self.positional, self.args, strict=False)) | self.kwargs

    @property
    def adata(self) -> Any:  # noqa: ANN401
        return self.arguments.get(self.positional[0])

    def in_scanpy(self, **changed: Any) -> Any:  # noqa: ANN401
        args = [
            changed.pop(name, arg) for name, arg in zip(self.positional, self.args, strict=False)
        ]
        return self.original(*args, *self.args[len(args) :], **self.kwargs | changed)

    def options(self, ours: Collection[str], harmless: Mapping[str, Any]) -> dict[str, Any]:
        """Give the arguments that are `ours`, unless any other one asks for scanpy.

        `harmless` maps an argument to the values that do not, or to None for all values.
        """
        if len(self.args) > len(self.positional):
            msg = "options were given by position"
            raise ScanpyWasNamedError(msg)
        given = self.arguments
        for name, value in given.items():
            allowed = harmless.get(name, ())
            if name not in (self.positional[0], *ours) and not (
                allowed is None or value in allowed
            ):
                msg = f"the call has {name}={value!r}"
                raise ScanpyWasNamedError(msg)
        return {name: given[name] for name in ours if name in given}

    def run(self, ours: Callable[[], Any], uns_key: str | None, *, forced: bool = False) -> Any:  # noqa: ANN401
        """Try `ours`, which changes nothing if it fails. With `forced`, its errors are raised.

        The `params` under `uns_key` then say which ran.
        """
        if not (forced or isinstance(self.adata, AnnData)):
            return self.in_scanpy()
        result, error = attempt(ours, forced=forced)
        note = {"backend": "scanpy_lag"}
        if error is not None:
            result = self.in_scanpy()  # if the call itself is wrong, scanpy's error stands alone
            note = {"backend": "scanpy", "reason": report_fallback(self.name, error)}
        if uns_key is not None:
            target = result if isinstance(result, AnnData) else self.adata
            record = target.uns[uns_key]
            record["params"] = {**record.get("params", {}), **note}
        return result


def attempt(ours: Callable[[], Any], *, forced: bool = False) -> tuple[Any, Exception | None]:
    """Give the result, or the error. Whatever its cause, a notebook must go on as with scanpy."""
    try:
        with warnings_as_log():
            return ours(), None
    except Exception as error:
        if forced:
            raise
        return None, error


def report_fallback(name: str, error: Exception) -> str:
    """Log one line, and give the reason. It is a warning unless the user asked for scanpy."""
    reason = " ".join(str(error).split()).split(". ")[0].rstrip(".")
    if not isinstance(error, RefusalError):
        reason = f"internal error, which is worth reporting ({type(error).__name__}: {reason})"
    level = logging.info if isinstance(error, ScanpyWasNamedError) else logging.warning
    level(f"scanpy_lag: {name} falls back to scanpy's own: {reason}.")
    return reason
