"""Log normalised counts with our damped log1p, for `sl.pp.log1p` and for `latent_log`.

Beside the values, the counts are kept in a layer, and obs notes each cell's size factor and
damping. The values can be turned back into counts without either, unless they are scaled later.
"""

import math

import numpy as np
from anndata import AnnData

from .._counts import policies
from .._counts.counts import Counts
from .._counts.find import find_counts
from .._counts.keep_counts import CountsLayer, keep_counts
from .._input.source import Source, find_source
from .._matrix.open import open_matrix
from .._matrix.stored_values import logged, logged_parts
from .._messages import RefusalError
from .._model.values.damped_log1p import DampedLog1p, damping_for
from .._store.backed import DenseX, NewX, SparseX, layers_in_file
from .._store.commit import Changes
from .._store.corrections import CORRECTIONS, DAMPING, SIZE_FACTOR
from .._store.fingerprints.checksums import row_checksums


def choose_log(source: Source, counts: Counts | None, base: float | None) -> DampedLog1p:
    """Give the function for this matrix. If its `counts` are not known, that is scanpy's log1p."""
    dtype = np.float64 if source.matrix.dtype == np.float64 else np.float32
    if counts is None or (counts.origin.doubt and not counts.origin.is_integer):
        return DampedLog1p(0.0, base, dtype)
    return DampedLog1p(damping_for(counts.origin.totals / _divisor(counts)), base, dtype)


def has_our_log(counts: Counts, base: float | None) -> bool:
    """Tell whether we have logged the matrix already. If so, refuse a call for another base."""
    log = counts.origin.log
    if log is None or log.log_base is None or not log.is_damped:
        return False
    if not math.isclose(log.log_base, base or math.e):
        msg = (
            f"{counts.source.name} was already logged by scanpy_lag, in base {log.log_base:.3g}. "
            "Remove this second log1p, and give its base to the first call."
        )
        raise RefusalError(msg)
    return True


def layer_for_counts(counts: Counts, written_to: str | None, *, in_file: bool) -> CountsLayer:
    """Choose where the counts are kept, when the logs go to the layer `written_to` or to X."""
    adata: AnnData = counts.source.adata
    layer, preferred = counts.source.layer, "counts"
    if layer is not None and written_to is not None and _x_has_other_counts(adata, counts):
        preferred = f"{layer}_counts"
    of_file = layers_in_file(adata) if in_file else None
    return keep_counts(counts, preferred, of_file, in_place=written_to == layer)


def notes_on_log(counts: Counts, log: DampedLog1p, written_to: str | None) -> Changes:
    """List the notes in obs and uns. Those about X are not replaced by those about a layer."""
    adata: AnnData = counts.source.adata
    if written_to is not None and SIZE_FACTOR in adata.obs.columns:
        return {}
    columns = {SIZE_FACTOR: _divisor(counts), DAMPING: np.full(adata.n_obs, log.damping)}
    return {"obs": columns, "uns": {CORRECTIONS: None} if written_to is None else {}}


def logs_for_a_file(source: Source, log: DampedLog1p) -> NewX:
    """Plan the new X of the backed file that holds the input, so that it is never all in memory."""
    old, matrix = source.matrix, open_matrix(source.matrix, source.name)
    if hasattr(old, "format"):
        return SparseX(old, log.dtype, logged_parts(old, log, matrix.n_jobs))
    row_blocks = (logged(old[rows], log, matrix.n_jobs) for rows in matrix.rows)
    return DenseX(matrix.shape, log.dtype, row_blocks)


def _divisor(counts: Counts) -> np.ndarray:
    divisor = counts.origin.divisor
    return np.ones(counts.depth.size) if divisor is None else divisor


def _x_has_other_counts(adata: AnnData, counts: Counts) -> bool:
    """Tell whether later steps, which read X, would find other counts than these."""
    try:
        behind_x = find_counts(find_source(adata), policies.STEP)
    except RefusalError:
        return False
    in_x, in_layer = row_checksums(behind_x.origin.matrix), row_checksums(counts.origin.matrix)
    return not np.allclose(in_x, in_layer, rtol=1e-3)
