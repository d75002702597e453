"""Apply each gene's function to the stored values of a matrix, and keep the matrix's format.

The functions are 0 at 0, so the zeros of a sparse matrix need no visit. The stored values are
transformed as they are, and not by way of the counts, so that equal values stay exactly equal.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
from scipy import sparse

from .._model.kernels.parallel import map_in_threads, spans
from .._model.types import Floats, InMemory, Ints, Sparse
from .._model.values.sparse_log1p import SparseLog1p
from .open import is_dask
from .types import BackedSparse, DaskArray, Matrix

_ENTRIES_PER_TASK = 2**19  # of a thread
_ENTRIES_PER_READ = 2**22  # of a file


@dataclass(frozen=True)
class Elementwise:
    """The genes' functions, with how to feed them. A pickled Dask array holds this class."""

    function: SparseLog1p
    dtype: type[np.floating]
    #: The stored values are multiplied by this first.
    multiplier: float = 1.0

    def select(self, genes: slice) -> Self:
        return replace(self, function=self.function.select(genes))

    def write(self, out: Floats, stored: Floats, genes: Ints) -> None:
        """Transform a vector of stored values, each of the gene at that place in `genes`."""
        self.function.forward_into(out, stored, genes, self.multiplier)


def transformed(matrix: Matrix, function: Elementwise, *, n_jobs: int) -> InMemory | DaskArray:
    """Give a new matrix of the same kind. One in a file is loaded, and a Dask array stays lazy."""
    if is_dask(matrix):
        return _lazy(cast("DaskArray", matrix), function)
    if hasattr(matrix, "to_memory"):
        matrix = matrix.to_memory()
    if sparse.issparse(matrix):
        return _sparse(cast("Sparse", matrix), function, n_jobs)
    return _dense(matrix, function, n_jobs)


def transformed_parts(
    matrix: BackedSparse, function: Elementwise, *, n_jobs: int
) -> Iterator[Sparse]:
    """Read and transform a file's matrix in parts: of rows for CSR, and of columns for CSC."""
    indptr = matrix.group["indptr"][...]
    first_lines = np.unique(indptr[:-1] // _ENTRIES_PER_READ, return_index=True)[1].tolist()
    for lines in map(slice, first_lines, [*first_lines[1:], indptr.size - 1]):
        if matrix.format == "csr":
            yield _sparse(matrix[lines], function, n_jobs)
        else:
            yield _sparse(matrix[:, lines], function.select(lines), n_jobs)


def _sparse(matrix: Sparse, function: Elementwise, n_jobs: int) -> Sparse:
    compressed = matrix if matrix.format in ("csr", "csc") else matrix.tocsr()
    if not compressed.has_canonical_format:  # an entry may be stored as several that add up
        compressed = compressed.copy()
        compressed.sum_duplicates()
    by_rows, indptr = compressed.format == "csr", compressed.indptr
    n_stored = int(indptr[-1])
    data, indices = np.empty(n_stored, function.dtype), np.empty(n_stored, compressed.indices.dtype)

    def fill(entries: slice) -> None:
        indices[entries] = compressed.indices[entries]
        if by_rows:
            genes = indices[entries]
        else:
            entries_of_gene = np.diff(np.clip(indptr, entries.start, entries.stop))
            genes = np.repeat(np.arange(entries_of_gene.size), entries_of_gene)
        function.write(data[entries], compressed.data[entries], genes)

    parts = spans(n_stored, _ENTRIES_PER_TASK)
    for _ in map_in_threads(fill, parts, n_jobs=n_jobs, label="Computing values"):
        pass
    # The class is named anew, because the matrix of an AnnData's view has one of anndata's own.
    kind = "array" if isinstance(matrix, sparse.sparray) else "matrix"
    container = getattr(sparse, f"{compressed.format}_{kind}")
    return container((data, indices, indptr.copy()), shape=matrix.shape).asformat(matrix.format)


def _dense(matrix: Matrix, function: Elementwise, n_jobs: int) -> Floats:
    """Transform a dense matrix, in memory or in a file."""
    out = np.zeros(matrix.shape, function.dtype)

    def fill(rows: slice) -> None:
        stored = np.asarray(matrix[rows])
        cells, genes = np.nonzero(stored)
        values = np.empty(genes.size, function.dtype)
        function.write(values, stored[cells, genes], genes)
        out[rows][cells, genes] = values

    parts = spans(matrix.shape[0], max(1, _ENTRIES_PER_TASK // max(1, matrix.shape[1])))
    for _ in map_in_threads(fill, parts, n_jobs=n_jobs, label="Computing values"):
        pass
    return out


def _lazy(array: DaskArray, function: Elementwise) -> DaskArray:
    """Plan a Dask array with the same chunks, each of the kind that it has now."""
    import dask.array as da

    from .dask_graph import Plan

    edges = np.cumsum([0, *array.chunks[1]]).tolist()
    gene_spans = list(map(slice, edges[:-1], edges[1:]))
    plan, keys = Plan.empty().add_values("genes", [function.select(each) for each in gene_spans])
    functions = plan.array(keys, gene_spans)
    meta = array._meta.astype(function.dtype)
    return da.blockwise(_chunk, "ij", array, "ij", functions, "j", meta=meta, align_arrays=False)


def _chunk(chunk: InMemory, function: Elementwise) -> InMemory | DaskArray:
    return transformed(chunk, function, n_jobs=1)
