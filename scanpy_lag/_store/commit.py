"""Write several fields of an AnnData so that all change or none does."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pandas as pd
from anndata import AnnData

from .._messages import RefusalError
from .._model.types import Mask

#: For each attribute ("obs", "layers", …), new values by key. None deletes the key.
Changes = dict[str, dict[str, Any]]


def merged(first: Changes, second: Changes) -> Changes:
    return {name: first.get(name, {}) | second.get(name, {}) for name in first | second}


def commit(
    adata: AnnData,
    changes: Changes,
    *,
    x: object = None,
    genes: Mask | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Apply `changes`, replace X by `x`, then keep only `genes`. With `copy`, return a copy."""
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
    frames = {name: getattr(adata, name) for name in ("obs", "var") if name in changes}
    mappings = {
        name: {key: getattr(adata, name).get(key) for key in entries}
        for name, entries in changes.items()
        if name not in frames
    }
    old_x = None if x is None else adata.X
    try:
        for name, entries in changes.items():
            if name in frames:
                setattr(adata, name, changed_frame(frames[name], entries))
            else:
                _apply(getattr(adata, name), entries)
        if x is not None:
            adata.X = x
        yield
    except BaseException:  # Ctrl-C included
        for name, frame in frames.items():
            setattr(adata, name, frame)
        for name, entries in mappings.items():
            _apply(getattr(adata, name), entries)
        if x is not None and adata.X is not old_x:
            adata.X = old_x
        raise


def _apply(target: Any, entries: Mapping[str, Any]) -> None:  # noqa: ANN401
    for key, value in entries.items():
        if value is not None:
            target[key] = value
        elif key in target:
            del target[key]


def changed_frame(frame: pd.DataFrame, entries: Mapping[str, Any]) -> pd.DataFrame:
    """Return obs or var with new columns. They are new arrays, shared with nothing."""
    dropped = [key for key, value in entries.items() if value is None and key in frame.columns]
    if isinstance(frame, pd.DataFrame):
        frame = frame.drop(columns=dropped)
    else:  # the on-disk frame of `read_lazy`
        frame = type(frame)(frame.ds.drop_vars(dropped))
    for key, value in entries.items():
        if value is not None:
            frame[key] = value.copy()
    return frame
