"""The kinds of matrix that users pass."""

from typing import Any, TypeAlias

#: A NumPy or Dask array, a SciPy sparse matrix, or one of anndata's backed datasets.
Matrix: TypeAlias = Any
