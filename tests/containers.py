"""The containers that can hold a matrix of counts. The `container` fixture supplies them."""

import anndata
import numpy as np
from scipy import sparse

from tests.data import dense

#: A test gets these, unless it names others with `@pytest.mark.containers(...)`.
USUAL = ("dense", "csr", "csc", "backed", "dask")
IN_MEMORY = ("dense", "csr", "csc")
SPARSE = ("csr", "csc", "csr_array", "csc_array")
BACKED = ("backed", "backed_csc", "backed_dense")
DASK = ("dask", "dask_csr", "dask_csc")

#: The type of each container's matrix: of the whole, of the one in the file, or of each chunk.
_MATRIX_TYPES = {
    "dense": np.array,
    "csr": sparse.csr_matrix,
    "csc": sparse.csc_matrix,
    "csr_array": sparse.csr_array,
    "csc_array": sparse.csc_array,
    "backed": sparse.csr_matrix,
    "backed_csc": sparse.csc_matrix,
    "backed_dense": np.array,
    "dask": np.array,
    "dask_csr": sparse.csr_matrix,
    "dask_csc": sparse.csc_matrix,
}

#: This divides none of the usual numbers of cells and genes, so the last chunk is a short one.
_CHUNK_LENGTH = 70


class Container:
    """One way to hold a matrix. Call it on an object to get a copy whose X is held that way."""

    def __init__(self, name, folder):
        self.name = name
        self._folder = folder
        self._opened = []

    def __call__(self, adata, *, mode="r", chunks=None):
        """`mode` is that of a backed file, and `chunks` are those of a Dask array."""
        adata = adata.copy()
        adata.X = self.matrix(adata.X, chunks=chunks)
        if self.name not in BACKED:
            return adata
        path = self._folder / f"{self.name}{len(self._opened)}.h5ad"
        adata.write_h5ad(path)
        self._opened.append(anndata.read_h5ad(path, backed=mode))
        return self._opened[-1]

    def matrix(self, values, *, chunks=None):
        """Convert a bare matrix. A backed container gives the matrix that it would write."""
        matrix = _MATRIX_TYPES[self.name](dense(values))
        if self.name not in DASK:
            return matrix
        import dask.array as da  # Dask is optional, and the other containers work without it.

        if chunks is None:
            chunks = (-1, _CHUNK_LENGTH) if self.name == "dask_csc" else (_CHUNK_LENGTH, -1)
        return da.from_array(matrix, chunks, asarray=False)

    def close(self):
        for adata in self._opened:
            adata.file.close()
