"""Make sure that the counts outlive a step that overwrites their matrix."""

from collections.abc import Mapping
from functools import cache
from itertools import chain, count

import numpy as np
from scipy import sparse

from .._matrix.open import is_dask, open_matrix
from .._matrix.types import Matrix
from .._messages import warn
from .._model.block_matrix import BlockMatrix
from .._model.types import Block, Floats
from .candidate import CountsCandidate
from .find import Origin

_EXACT_IN_FLOAT32 = 2**24


def keep_counts(
    origin: Origin, preferred: str = "counts", in_file: Mapping[str, Matrix] | None = None
) -> tuple[str, dict[str, Matrix]]:
    """Name the layer that will hold the counts, and list it if it needs new content.

    The layers in memory and those `in_file` must each get the counts, and lose nothing else.
    """
    reading, source = origin.reading, origin.source
    layers = source.adata.layers  # type: ignore[union-attr]
    holders = [layers, *([] if in_file is None else [in_file])]
    expected = cache(lambda: row_checksums(reading.counts))

    def has_room(held: Mapping[str, Matrix], name: str) -> bool:
        if name not in held or (held is layers and name == as_is):
            return True
        found = row_checksums(open_matrix(held[name], name, n_jobs=reading.counts.n_jobs))
        return np.allclose(found, expected(), rtol=1e-6, atol=0)

    as_is = reading.place.source.layer if reading.scaling.factor is None else None
    first = [as_is, preferred if reading.unsure is None else None, f"lag_{preferred}"]
    names = chain(filter(None, first), (f"lag_{preferred}_{k}" for k in count(2)))
    name = next(n for n in names if n != source.layer and all(has_room(h, n) for h in holders))
    if all(name in held for held in holders):
        return name, {name: as_matrix(reading)} if _is_shared(layers[name], source.matrix) else {}
    if name != preferred and any(preferred in held for held in holders):
        warn(
            f'adata.layers["{preferred}"] is taken, so the counts are kept in '
            f'adata.layers["{name}"].'
        )
    return name, {name: as_matrix(reading)}


def as_matrix(reading: CountsCandidate) -> Matrix:
    """Give the counts as a matrix that shares no memory with the input."""
    counts, matrix = reading.counts, reading.place.source.matrix
    single = reading.totals.max() < _EXACT_IN_FLOAT32 and matrix.dtype == np.float32
    dtype = np.float32 if single else np.float64
    if is_dask(matrix):
        from .._matrix.lazy import lazy_counts

        return matrix if counts.scaling.factor is None else lazy_counts(counts, dtype)
    if counts.scaling.factor is None and counts.in_memory:
        return matrix.copy()
    return sparse.csr_matrix(counts.to_csr(dtype))


def row_checksums(counts: BlockMatrix) -> Floats:
    return np.concatenate(list(counts.map(_project, label="Comparing counts")))


def _project(block: Block) -> Floats:
    """Weigh each gene differently, so that rows with equal results are equal."""
    return block @ np.random.default_rng(0).uniform(1, 2, block.shape[1])


def _is_shared(*matrices: Matrix) -> bool:
    values = [each.data if sparse.issparse(each) else each for each in matrices]
    return all(isinstance(each, np.ndarray) for each in values) and np.may_share_memory(*values)
