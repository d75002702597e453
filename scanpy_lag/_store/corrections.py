"""The notes that `scanpy_lag.scanpy` leaves when one of scanpy's steps changes X.

They help later steps to trace X back to its counts. X may have changed again since, so a note only
says what to try: `_counts/` verifies it against the matrix before using it.
"""

from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
from anndata import AnnData

from .._input.source import column
from .._model.types import Floats
from .records import in_memory

#: The column of obs with what each row of counts was divided by.
SIZE_FACTOR = "lag_size_factor"
#: The column of obs with the damping of our log. It is in obs so that it survives a join.
DAMPING = "lag_damping"
#: The entry of uns that lists the calls of `regress_out` and `combat` since log1p.
CORRECTIONS = "lag_corrections"


class Correction(NamedTuple):
    """One call that took the effects of some columns of obs out of X."""

    #: "regress_out" or "combat".
    step: str
    #: The names of the columns.
    keys: list[str]


def note_correction(adata: AnnData, correction: Correction) -> None:
    """Add a call to the notes. They are keyed by position, as h5ad stores no list of mappings."""
    calls = [*read_corrections(adata), correction]
    adata.uns[CORRECTIONS] = {str(k): each._asdict() for k, each in enumerate(calls)}


def read_corrections(adata: AnnData) -> list[Correction]:
    """Give the noted calls in the order in which they were made."""
    stored = in_memory(adata.uns.get(CORRECTIONS, {}))
    entries = [stored[key] for key in sorted(stored, key=int)]
    return [Correction(str(each["step"]), list(map(str, each.get("keys", ())))) for each in entries]


def read_size_factor(adata: AnnData | None) -> Floats | None:
    """Give the noted size factors, or None unless every cell has one."""
    if adata is None or SIZE_FACTOR not in adata.obs.columns:
        return None
    values = column(adata.obs, SIZE_FACTOR).to_numpy(float, na_value=np.nan)
    return values if np.isfinite(values).all() and values.any() else None


def read_damping(adata: AnnData | None) -> Floats | None:
    """Give the noted damping of each cell. One without any may have had scanpy's log, or 0."""
    if adata is None or DAMPING not in adata.obs.columns:
        return None
    return column(adata.obs, DAMPING).to_numpy(float, na_value=0.0)


def read_log_base(adata: AnnData | None) -> float | None:
    """Give the base that `sc.pp.log1p` has noted, if it was given one."""
    note = None if adata is None else adata.uns.get("log1p")
    base = note.get("base") if isinstance(note, Mapping) else None
    return float(base) if isinstance(base, Real) and float(base) > 1 else None
