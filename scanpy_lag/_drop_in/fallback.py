"""Run our step where it applies and scanpy's where it does not, and say which ran."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from anndata import AnnData
from scanpy import logging

from .._analysis.counts.find_counts import FoundCounts, find_counts
from .._checks.messages import warnings_as_log
from .._input.values.checked_counts import CheckedCounts
from .._input.values.scan import take_sample


class NotApplicableError(ValueError):
    """Our step does not apply to this object."""


class ScanpyWasNamedError(NotApplicableError):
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

    def in_scanpy(self) -> Any:  # noqa: ANN401
        return self.original(*self.args, **self.kwargs)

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
        try:
            with warnings_as_log():
                result, note = ours(), {"backend": "scanpy_lag"}
        except Exception as error:  # whatever the cause, the notebook must go on as with scanpy
            if forced:
                raise
            note = {"backend": "scanpy", "reason": report_fallback(self.name, error)}
        if "reason" in note:  # outside the handler, so that scanpy's errors stand alone
            result = self.in_scanpy()
        if uns_key is not None:
            target = result if isinstance(result, AnnData) else self.adata
            record = target.uns[uns_key]
            record["params"] = {**record.get("params", {}), **note}
        return result


def report_fallback(name: str, error: Exception) -> str:
    """Log one line, and give the reason. It is a warning unless the user asked for scanpy."""
    reason = " ".join(str(error).split()).split(". ")[0].rstrip(".") or type(error).__name__
    level = logging.info if isinstance(error, ScanpyWasNamedError) else logging.warning
    level(f"scanpy_lag: {name} falls back to scanpy's own: {reason}.")
    return reason


def find_sure_counts(adata: AnnData, *, use_raw: bool = False) -> FoundCounts:
    """Find values that are known to be counts."""
    found = find_counts(adata, use_raw=use_raw, guess=False)
    refuse_binary(found.model.checked)
    return found


def refuse_binary(checked: CheckedCounts) -> None:
    if take_sample(checked.counts).summary.largest.max() == 1:
        msg = "the values are all 0 or 1, not counts"
        raise NotApplicableError(msg)
