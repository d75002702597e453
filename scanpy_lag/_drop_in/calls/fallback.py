"""Try a step of ours, and tell the user if scanpy's runs in its place."""

from collections.abc import Callable
from typing import Any

from scanpy import logging

from ..._messages import RefusalError, warnings_as_log


class ScanpyWasNamedError(RefusalError):
    """An argument of the call asks for something that only scanpy computes."""


def attempt(ours: Callable[[], Any], *, insist: bool = False) -> tuple[Any, Exception | None]:
    """Run our step, and give (its result, None) or (None, its error). With `insist`, raise it.

    Every kind of error is caught, because a notebook that works with scanpy must go on working.
    """
    try:
        with warnings_as_log():
            return ours(), None
    except Exception as error:
        if insist:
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
