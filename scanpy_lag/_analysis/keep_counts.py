"""Make sure that the counts outlive `pp.log1p`, which overwrites their matrix."""

from collections.abc import Iterator, Mapping
from functools import cache
from itertools import count

import numpy as np
from scipy import sparse

from .._checks.messages import warn
from .._input.values.checked_counts import CheckedCounts
from .._matrix.blocks import Matrix
from .._matrix.open import is_dask, open_matrix
from .._model.counts import Block, Counts
from .._model.types import Floats

_EXACT_IN_FLOAT32 = 2**24


def keep_counts(
    layer: str | None, matrix: Matrix, checked: CheckedCounts, *holders: Mapping[str, Matrix]
) -> tuple[str, Matrix]:
    """Name the layer that will hold the counts, and give its new content if it needs any.

    `holders` are the layers in memory, and those of a backed file. Each must get the counts, and
    none may lose anything else.
    """
    expected = cache(lambda: _fingerprint(checked.counts))

    def has_room(layers: Mapping[str, Matrix], name: str) -> bool:
        if name not in layers:
            return True
        found = _fingerprint(open_matrix(layers[name], name, n_jobs=checked.counts.n_jobs))
        return np.allclose(found, expected(), rtol=1e-9, atol=0)

    names = (name for name in _layer_names() if name != layer)
    name = next(name for name in names if all(has_room(layers, name) for layers in holders))
    if all(name in layers for layers in holders):
        return name, None
    if name != "counts":
        warn(f'adata.layers["counts"] is taken, so the counts are kept in adata.layers["{name}"].')
    return name, as_matrix(matrix, checked)


def as_matrix(matrix: Matrix, checked: CheckedCounts) -> Matrix:
    """Give the counts as a matrix that shares no memory with the input."""
    counts = checked.counts
    dtype = (
        np.float32
        if checked.depth.max() < _EXACT_IN_FLOAT32 and matrix.dtype == np.float32
        else np.float64
    )
    if is_dask(matrix):
        from .._matrix.lazy import lazy_counts

        return matrix if checked.factor is None else lazy_counts(counts, dtype)
    if checked.factor is None and counts.in_memory:
        return matrix.copy()
    return sparse.csr_matrix(counts.to_csr(dtype))


def _layer_names() -> Iterator[str]:
    yield from ("counts", "lag_counts")
    yield from (f"lag_counts_{k}" for k in count(2))


def _fingerprint(counts: Counts) -> Floats:
    return np.concatenate(list(counts.map(_project, label="Comparing counts")))


def _project(block: Block) -> Floats:
    """Weigh each gene differently, so that rows with equal results are equal."""
    return block @ np.random.default_rng(0).uniform(1, 2, block.shape[1])
