"""What the drop-in notes of the steps that change X. Each note is a hint, which is verified."""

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
    #: "regress_out" or "combat".
    step: str
    keys: list[str]


def note_correction(adata: AnnData, correction: Correction) -> None:
    listed = [*read_corrections(adata), correction]
    adata.uns[CORRECTIONS] = {str(k): each._asdict() for k, each in enumerate(listed)}


def read_corrections(adata: AnnData) -> list[Correction]:
    stored = in_memory(adata.uns.get(CORRECTIONS, {}))
    entries = [stored[key] for key in sorted(stored, key=int)]
    return [Correction(str(each["step"]), list(map(str, each.get("keys", ())))) for each in entries]


def read_size_factor(adata: AnnData | None) -> Floats | None:
    """Give None unless every cell has one."""
    if adata is None or SIZE_FACTOR not in adata.obs.columns:
        return None
    values = column(adata.obs, SIZE_FACTOR).to_numpy(float, na_value=np.nan)
    return values if np.isfinite(values).all() and values.any() else None
