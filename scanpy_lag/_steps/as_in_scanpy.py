"""The model of just what scanpy would see, which is what the steps of `scanpy_lag.scanpy` work on.

It differs from the model of a step of `sl` in three ways, so that a notebook means what it meant:

1. It refuses counts that do not reproduce the matrix or are all 0 or 1. scanpy's step then runs.
2. If the user has logged without normalising, all cells get the same depth.
3. The prior is fitted anew to a subset of cells, even after `latent_log`, unless the user passed
   it as `prior`.

The last two do not apply if the user names the layer of `latent_log`, which scanpy would see as is.
"""

from dataclasses import replace

import numpy as np
from scanpy import logging

from .._counts.counts import Counts
from .._counts.depths.size_factors import is_flat
from .._counts.for_step import counts_for_step
from .._fit.model import Model
from .._fit.reuse import model_of
from .._messages import RefusalError
from .._model.types import Ints
from .._store.stored import Stored


def model_as_in_scanpy(
    stored: Stored,
    layer: str | None = None,
    *,
    use_raw: bool = False,
    n_jobs: int | None = None,
    genes: Ints | None = None,
    may_be_changed: bool = False,
) -> Model:
    """`may_be_changed` skips point 1, for a call that scanpy could not take over."""
    if layer is not None:
        stored.source(layer)  # which refuses a layer that is not there
    counts = counts_for_step(stored, layer, use_raw=use_raw, n_jobs=n_jobs, genes=genes)
    if not may_be_changed:
        require_certain(counts)
    if layer == counts.fit_key:  # the layer of `latent_log` means what it means in `sl`
        return model_of(counts, stored)
    if counts.is_logged:
        counts = with_depths_of_normalising(counts, stored)
    return model_of(counts, stored, refit_subsets=True)


def require_certain(counts: Counts) -> Counts:
    """Refuse counts that do not reproduce their matrix, or that may be something else."""
    if counts.kind == "changed":
        msg = f"{counts.source.name} has been changed in a way that the counts cannot follow"
        raise RefusalError(msg)
    if counts.matrix.scaling.of_each_row(counts.holder.rows.largest).max() == 1:
        msg = "the values are all 0 or 1, not counts"
        raise RefusalError(msg)
    return counts


def with_depths_of_normalising(counts: Counts, stored: Stored) -> Counts:
    """Give all cells the same depth if their rows were logged without being normalised."""
    if counts.depth_given or not is_flat(counts.divisor, counts.totals):
        return counts
    logging.debug(f"scanpy_lag: the depths of {counts.source.name}: equal_if_logged_unnormalised")
    record = stored.records.get(counts.fit_key)
    depth = np.full(counts.totals.size, counts.totals.mean())
    others = tuple(kind._replace(depth=depth) for kind in counts.other_kinds)
    n_genes = 0 if record is None else record.n_genes
    return replace(counts, depth=depth, other_kinds=others, n_genes_in_depth=n_genes)
