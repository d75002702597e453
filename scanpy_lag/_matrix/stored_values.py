"""Log the stored values of a matrix, and keep the matrix's format.

The log is 0 at 0, so the zeros of a sparse matrix need no visit. The stored values are transformed
as they are, and not by way of the counts, so that equal values stay exactly equal.
"""

from collections.abc import Iterator
from functools import partial
from typing import cast

import numpy as np
from scipy import sparse

from .._model.kernels.parallel import map_in_threads, spans
from .._model.types import Floats, InMemory, Sparse
from .._model.values.damped_log1p import DampedLog1p
from .open import is_dask
from .types import BackedSparse, DaskArray, Matrix

_ENTRIES_PER_TASK = 2**19  # of a thread
_ENTRIES_PER_READ = 2**22  # of a file


def logged(matrix: Matrix, log: DampedLog1p, n_jobs: int = 1) -> InMemory | DaskArray:
    """Give a new matrix of the same kind. One in a file is loaded, and a Dask array stays lazy.

    A pickled Dask array of the result names this function.
    """
    if is_dask(matrix):
        array = cast("DaskArray", matrix)
        return array.map_blocks(partial(logged, log=log), meta=array._meta.astype(log.dtype))
    if hasattr(matrix, "to_memory"):
        matrix = matrix.to_memory()
    if sparse.issparse(matrix):
        return _sparse(cast("Sparse", matrix), log, n_jobs)
    return _dense(matrix, log, n_jobs)


def logged_parts(matrix: BackedSparse, log: DampedLog1p, n_jobs: int) -> Iterator[Sparse]:
    """Read and log a file's matrix in parts: of rows for CSR, and of columns for CSC."""
    indptr = matrix.group["indptr"][...]
    first_lines = np.unique(indptr[:-1] // _ENTRIES_PER_READ, return_index=True)[1].tolist()
    for lines in map(slice, first_lines, [*first_lines[1:], indptr.size - 1]):
        yield _sparse(matrix[lines] if matrix.format == "csr" else matrix[:, lines], log, n_jobs)


def _sparse(matrix: Sparse, log: DampedLog1p, n_jobs: int) -> Sparse:
    compressed = matrix if matrix.format in ("csr", "csc") else matrix.tocsr()
    if not compressed.has_canonical_format:  # an entry may be stored as several that add up
        compressed = compressed.copy()
        compressed.sum_duplicates()
    n_stored = int(compressed.indptr[-1])
    data, indices = np.empty(n_stored, log.dtype), np.empty(n_stored, compressed.indices.dtype)

    def fill(entries: slice) -> None:
        indices[entries] = compressed.indices[entries]
        log(compressed.data[entries], data[entries])

    parts = spans(n_stored, _ENTRIES_PER_TASK)
    for _ in map_in_threads(fill, parts, n_jobs=n_jobs, label="Logging values"):
        pass
    # The class is named anew, because the matrix of an AnnData's view has one of anndata's own.
    kind = "array" if isinstance(matrix, sparse.sparray) else "matrix"
    container = getattr(sparse, f"{compressed.format}_{kind}")
    arrays = data, indices, compressed.indptr.copy()
    return container(arrays, shape=matrix.shape).asformat(matrix.format)


def _dense(matrix: Matrix, log: DampedLog1p, n_jobs: int) -> Floats:
    """Log a dense matrix, in memory or in a file."""
    out = np.empty(matrix.shape, log.dtype)

    def fill(rows: slice) -> None:
        log(np.asarray(matrix[rows]).ravel(), out[rows].ravel())

    parts = spans(matrix.shape[0], max(1, _ENTRIES_PER_TASK // max(1, matrix.shape[1])))
    for _ in map_in_threads(fill, parts, n_jobs=n_jobs, label="Logging values"):
        pass
    return out
