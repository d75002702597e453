"""Try a step of ours, and tell the user if scanpy's runs in its place."""

from collections.abc import Callable, Hashable
from typing import Any

import scanpy as sc
from scanpy import logging

from ..._messages import RefusalError, warnings_as_log
from ..._settings import settings

#: The topics of the notes that this process has shown.
shown_notes: set[Hashable] = set()


def attempt(ours: Callable[[], Any], *, insist: bool = False) -> tuple[Any, RefusalError | None]:
    """Run our step, and give (its result, None) or (None, its refusal). With `insist`, raise that.

    Any other error is a bug of ours. It is raised, since it must not change the user's method.
    """
    try:
        with warnings_as_log():
            return ours(), None
    except RefusalError as refusal:
        if insist:
            raise
        return None, refusal


def report_fallback(name: str, refusal: RefusalError) -> str:
    """Warn that our step has refused, so that scanpy's ran. Give the refusal's first sentence."""
    reason = " ".join(str(refusal).split()).split(". ")[0].rstrip(".")
    logging.warning(f"scanpy_lag: {name} falls back to scanpy's own: {reason}.")
    return reason


def note_once(topic: Hashable, message: str) -> None:
    """Tell the user what follows from an argument that they wrote, unless we have done so before.

    A note is logged as a warning, since scanpy shows nothing milder by default.
    """
    is_visible = sc.settings.verbosity > 0
    if settings.notes and is_visible and topic not in shown_notes:
        shown_notes.add(topic)
        logging.warning(
            f"scanpy_lag: {message} (Shown once. sl.settings.notes = False hides such notes.)"
        )
