"""The notes that we leave when X is logged or corrected, by us or by scanpy through the import.

They help later steps to trace X back to its counts. X may have changed again since, so a note only
says what to try: `_counts/` verifies it against the matrix before using it.
"""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
from anndata import AnnData

from .._input.source import read_numbers
from .._model.types import Floats
from .migrations.log1p_forms import divisors_of_unknown_logs
from .records import in_memory

#: The column of obs with what each row of counts was divided by.
SIZE_FACTOR = "lag_size_factor"
#: The column of obs with the damping of our log. It is in obs so that it survives a join.
DAMPING = "lag_damping"
#: The column of obs with each cell's counts of antibodies, guides and the like, if X had any. The
#: size factors still include them after those features are dropped.
OTHER_COUNTS = "lag_other_counts"
#: The entry of uns that lists the calls of `regress_out` and `combat` since log1p.
CORRECTIONS = "lag_corrections"

#: One call that took some columns of obs out of X: "regress_out" or "combat", and their names.
Correction = tuple[str, list[str]]


class Notes(NamedTuple):
    #: None unless every cell has one.
    size_factor: Floats | None = None
    #: A cell without one, after a join, is given 0, which stands for scanpy's log1p.
    damping: Floats | None = None
    other_counts: Floats | None = None
    #: The base that `sc.pp.log1p` has noted, if it was given one.
    log_base: float | None = None
    #: In the order in which the calls were made.
    corrections: Sequence[Correction] = ()
    #: If X may be some unknown, rising function of each gene's counts: what they were divided by.
    divisors_of_unknown_logs: Sequence[Floats] = ()


def read_notes(adata: AnnData) -> Notes:
    size_factor, damping, other_counts = (
        read_numbers(adata.obs, name) for name in (SIZE_FACTOR, DAMPING, OTHER_COUNTS)
    )
    is_complete = size_factor is not None and np.isfinite(size_factor).all() and size_factor.any()
    of_scanpy = adata.uns.get("log1p")
    base = of_scanpy.get("base") if isinstance(of_scanpy, Mapping) else None
    return Notes(
        size_factor=size_factor if is_complete else None,
        damping=None if damping is None else np.nan_to_num(damping),
        other_counts=None if other_counts is None else np.nan_to_num(other_counts),
        log_base=float(base) if isinstance(base, Real) and float(base) > 1 else None,
        corrections=_read_corrections(adata),
        divisors_of_unknown_logs=divisors_of_unknown_logs(adata),
    )


def note_correction(adata: AnnData, step: str, keys: list[str]) -> None:
    """Add a call to the notes. They are keyed by position, as h5ad stores no list of mappings."""
    calls = enumerate([*_read_corrections(adata), (step, keys)])
    adata.uns[CORRECTIONS] = {str(k): {"step": step, "keys": keys} for k, (step, keys) in calls}


def _read_corrections(adata: AnnData) -> list[Correction]:
    stored = in_memory(adata.uns.get(CORRECTIONS, {}))
    entries = [stored[key] for key in sorted(stored, key=int)]
    return [(str(each["step"]), list(map(str, each.get("keys", ())))) for each in entries]
