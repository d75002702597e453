"""Compute the values of `sl.pp.log1p` in either form, as a matrix or on their way into a file."""

from dataclasses import dataclass

import numpy as np

from .._counts.counts import Counts
from .._matrix.dense import dense_values
from .._matrix.elementwise import Elementwise, transformed, transformed_parts
from .._matrix.types import Matrix
from .._model.values.log1p_values import Log1pValues
from .._model.values.sparse_log1p import SparseLog1p
from .._store.new_x import DenseX, NewX, SparseX
from .log1p_scale import InputScale


@dataclass(frozen=True)
class Log1pResult:
    """The dense form is computed from the counts, and the sparse form from the input itself."""

    counts: Counts
    transform: Log1pValues | SparseLog1p
    scale: InputScale
    dtype: type[np.floating]

    def as_matrix(self, *, lazy: bool) -> Matrix:
        """Give all values. They are `lazy` if and only if the input is a Dask array."""
        counts, transform = self.counts, self.transform
        if isinstance(transform, Log1pValues):
            divisor = self.scale.divisor
            return dense_values(counts.matrix, counts.totals, transform, divisor, lazy=lazy)
        function = Elementwise(transform, self.dtype, self.scale.multiplier)
        return transformed(counts.source.matrix, function, n_jobs=counts.matrix.n_jobs)

    def for_a_file(self) -> NewX:
        """Plan the new X of the backed file that holds the input."""
        counts, old, transform = self.counts.matrix, self.counts.source.matrix, self.transform
        if isinstance(transform, Log1pValues):
            blocks = counts.map(transform, self.scale.divisor, label="Writing X")
            return DenseX(counts.shape, self.dtype, blocks)
        function, n_jobs = Elementwise(transform, self.dtype, self.scale.multiplier), counts.n_jobs
        if hasattr(old, "format"):
            return SparseX(old, self.dtype, transformed_parts(old, function, n_jobs=n_jobs))
        row_blocks = (transformed(old[rows], function, n_jobs=n_jobs) for rows in counts.rows)
        return DenseX(counts.shape, self.dtype, row_blocks)
