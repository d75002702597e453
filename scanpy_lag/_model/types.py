"""Names for the array types that recur in signatures."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
#: Some rows of the count matrix, in the one form that the kernels take: float64 data and sorted
#: int32 indices, without duplicates or stored zeros.
Block: TypeAlias = sparse.csr_array
#: A SciPy sparse matrix or array, in any format.
Sparse: TypeAlias = sparse.sparray | sparse.spmatrix
#: A matrix that is held in memory, dense or sparse.
InMemory: TypeAlias = np.ndarray | Sparse
