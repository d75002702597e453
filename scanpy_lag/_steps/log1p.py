"""Log normalised counts with our damped log1p, for `sl.pp.log1p` and for `latent_log`.

Beside the values, the counts are kept in a layer, and obs notes each cell's size factor and
damping. The values can be turned back into counts without either, unless they are scaled later.
"""

import math
from collections.abc import Mapping

import numpy as np

from .._counts.counts import Counts
from .._counts.find import find_counts
from .._counts.keep_counts import keep_counts
from .._input.source import Source
from .._matrix.open import open_matrix
from .._matrix.stored_values import logged, logged_parts
from .._matrix.types import Matrix
from .._messages import RefusalError
from .._model.types import Floats
from .._model.values.damped_log1p import DampedLog1p, damping_for
from .._store.backed import DenseX, NewX, SparseX
from .._store.commit import Changes, merged
from .._store.fingerprints.checksums import row_checksums
from .._store.notes import CORRECTIONS, DAMPING, SIZE_FACTOR
from .._store.stored import Stored


def choose_log(source: Source, counts: Counts | None, base: float | None) -> DampedLog1p:
    """Give the function for this matrix. If its `counts` are not known, that is scanpy's log1p."""
    dtype = np.float64 if source.matrix.dtype == np.float64 else np.float32
    if counts is None or (counts.estimate and not counts.is_integer):
        return DampedLog1p(0.0, base, dtype)
    return DampedLog1p(damping_for(counts.totals / divisor_or_ones(counts)), base, dtype)


def has_our_log(counts: Counts, base: float | None) -> bool:
    """Tell whether we have logged the matrix already. If so, refuse a call for another base."""
    log = counts.log
    if log is None or log.log_base is None or not log.is_damped:
        return False
    if not math.isclose(log.log_base, base or math.e):
        msg = (
            f"{counts.source.name} was already logged by scanpy_lag, in base {log.log_base:.3g}. "
            "Remove this second log1p, and give its base to the first call."
        )
        raise RefusalError(msg)
    return True


def fields_beside_logs(
    counts: Counts,
    stored: Stored,
    log: DampedLog1p,
    written_to: str | None,
    layers_in_file: Mapping[str, Matrix] | None = None,
) -> tuple[str, Changes]:
    """List the kept counts and our notes, for logs that go to the layer `written_to` or to X.

    Also name the layer of the counts. Notes about X are not replaced by those about a layer.
    """
    layer, preferred = counts.source.layer, "counts"
    if layer is not None and written_to is not None and _x_has_other_counts(stored, counts):
        preferred = f"{layer}_counts"
    in_place = written_to == layer
    kept_in, changes = keep_counts(counts, stored, preferred, layers_in_file, in_place=in_place)
    if written_to is None or stored.notes.size_factor is None:
        damping = np.full(counts.depth.size, log.damping)
        changes = merged(changes, {"obs": {SIZE_FACTOR: divisor_or_ones(counts), DAMPING: damping}})
    return kept_in, merged(changes, {"uns": {CORRECTIONS: None} if written_to is None else {}})


def logs_for_a_file(source: Source, log: DampedLog1p) -> NewX:
    """Plan the new X of the backed file that holds the input, so that it is never all in memory."""
    old, matrix = source.matrix, open_matrix(source.matrix, source.name)
    if hasattr(old, "format"):
        return SparseX(old, log.dtype, logged_parts(old, log, matrix.n_jobs))
    row_blocks = (logged(old[rows], log, matrix.n_jobs) for rows in matrix.rows)
    return DenseX(matrix.shape, log.dtype, row_blocks)


def divisor_or_ones(counts: Counts) -> Floats:
    return np.ones(counts.depth.size) if counts.divisor is None else counts.divisor


def _x_has_other_counts(stored: Stored, counts: Counts) -> bool:
    """Tell whether later steps, which read X, would find other counts than these."""
    try:
        behind_x = find_counts(stored, stored.source())
    except RefusalError:
        return False
    in_x, in_layer = row_checksums(behind_x.as_sequenced), row_checksums(counts.as_sequenced)
    return not np.allclose(in_x, in_layer, rtol=1e-3)
