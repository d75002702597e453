"""The containers in which users pass a matrix. `Matrix` is any of them."""

from typing import TYPE_CHECKING, TypeAlias

import h5py
import numpy as np
import zarr
from anndata.abc import CSCDataset, CSRDataset

from .._model.types import InMemory, Sparse

if TYPE_CHECKING:
    from dask.array import Array as DaskArray
else:

    class DaskArray:
        """Stands for `dask.array.Array` in annotations, because Dask is optional.

        Nothing is an instance of this class. Use `open.is_dask` to recognise a Dask array.
        """


__all__ = [
    "Backed",
    "BackedDense",
    "BackedSparse",
    "DaskArray",
    "DenseResult",
    "InMemory",
    "Matrix",
    "Sparse",
]

#: A dense matrix in an h5ad file or a zarr store.
BackedDense: TypeAlias = h5py.Dataset | zarr.Array
#: A sparse matrix in either, as anndata opens it.
BackedSparse: TypeAlias = CSRDataset | CSCDataset
#: A matrix that stays in its file, and whose rows are read when they are sliced.
Backed: TypeAlias = BackedDense | BackedSparse
#: Dense values that we have computed, or that Dask will compute on demand.
DenseResult: TypeAlias = np.ndarray | DaskArray
#: Any matrix that we can read.
Matrix: TypeAlias = InMemory | Backed | DaskArray
