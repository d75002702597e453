"""Names for the array types that recur in signatures."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
#: Rows of counts: float64 data, int32 indices, sorted, without duplicates or stored zeros.
Block: TypeAlias = sparse.csr_array
