"""The notes that `scanpy_lag.scanpy` leaves when one of scanpy's steps changes X.

They help later steps to trace X back to its counts. X may have changed again since, so a note only
says what to try: `_counts/` verifies it against the matrix before using it.
"""

from typing import NamedTuple

import numpy as np
from anndata import AnnData

from .._input.source import column
from .._model.types import Floats
from .records import in_memory

#: The column of obs with what each row of counts was divided by.
SIZE_FACTOR = "lag_size_factor"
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
