"""Write several fields of an AnnData so that all change or none does."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pandas as pd
from anndata import AnnData

from .._messages import RefusalError
from .._model.types import Mask

#: New values by attribute and key, as in `{"obs": {"lag_depth": depth}}`. None deletes the key.
Changes = dict[str, dict[str, Any]]


def merged(first: Changes, second: Changes) -> Changes:
    """Combine two sets of changes. Where both have a key, the second wins."""
    return {name: first.get(name, {}) | second.get(name, {}) for name in first | second}


def commit(
    adata: AnnData,
    changes: Changes,
    *,
    x: object = None,
    genes: Mask | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Apply `changes`, replace X by `x`, and then keep only `genes`, as far as each is passed.

    As in scanpy, `copy` leaves `adata` alone and returns the changed copy.
    """
    if genes is not None and adata.isbacked:
        msg = (
            "A backed file cannot be subset in place. Omit subset, or call adata.to_memory() first."
        )
        raise RefusalError(msg)
    if copy:
        adata = adata.to_memory(copy=True) if adata.isbacked else adata.copy()
    with committed(adata, changes, x=x):
        if genes is not None:
            # The constructor is anndata's one public way to give an object new contents.
            AnnData.__init__(adata, adata[:, genes].copy())
    return adata if copy else None


@contextmanager
def committed(adata: AnnData, changes: Changes, *, x: object = None) -> Iterator[None]:
    """Apply `changes`, and take them back if they or the enclosed code fail."""
    if adata.is_view:
        adata.obs = adata.obs.copy()  # assigning makes a view own its data, without a warning
    old_frames = {name: getattr(adata, name) for name in ("obs", "var") if name in changes}
    old_entries = _present_entries(adata, changes)
    old_x = None if x is None else adata.X
    try:
        _apply(adata, changes)
        if x is not None:
            adata.X = x
        yield
    except BaseException:  # which includes Ctrl-C
        for name, frame in old_frames.items():
            setattr(adata, name, frame)
        _apply(adata, old_entries)
        if x is not None and adata.X is not old_x:
            adata.X = old_x
        raise


def _present_entries(adata: AnnData, changes: Changes) -> Changes:
    """Give the changes that would undo `changes`, in all attributes but obs and var."""
    return {
        name: {key: getattr(adata, name).get(key) for key in entries}
        for name, entries in changes.items()
        if name not in ("obs", "var")
    }


def _apply(adata: AnnData, changes: Changes) -> None:
    """Write the changes. obs and var are replaced, so that the old frames can be put back."""
    for name, entries in changes.items():
        attribute = getattr(adata, name)
        if name in ("obs", "var"):
            setattr(adata, name, changed_frame(attribute, entries))
            continue
        for key, value in entries.items():
            if value is not None:
                attribute[key] = value
            elif key in attribute:
                del attribute[key]


def changed_frame(frame: pd.DataFrame, entries: Mapping[str, Any]) -> pd.DataFrame:
    """Give a copy of obs or var with these changes. The new columns share no memory."""
    dropped = [key for key, value in entries.items() if value is None and key in frame.columns]
    if isinstance(frame, pd.DataFrame):
        frame = frame.drop(columns=dropped)
    else:  # the on-disk frame of `read_lazy`
        frame = type(frame)(frame.ds.drop_vars(dropped))
    for key, value in entries.items():
        if value is not None:
            frame[key] = value.copy()
    return frame
