"""The X that `backed.replace_x` writes to a file, part by part: a dense one or a sparse one."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

import h5py
import numpy as np

from .._matrix.types import BackedSparse
from .._model.types import Floats, Sparse


@dataclass(frozen=True)
class DenseX:
    shape: tuple[int, int]
    dtype: type[np.floating]
    #: Consecutive blocks of rows, which are computed as they are asked for.
    blocks: Iterable[Floats]

    @property
    def n_bytes(self) -> int:
        return int(self.shape[0]) * int(self.shape[1]) * np.dtype(self.dtype).itemsize

    def write(self, file: h5py.File) -> None:
        x = file.create_dataset("X", self.shape, self.dtype)
        x.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
        start = 0
        for block in self.blocks:
            x[start : start + len(block)] = block
            start += len(block)


@dataclass(frozen=True)
class SparseX:
    #: The X that is replaced. The new one has its format, is compressed if it is, and has
    #: no more entries.
    old: BackedSparse
    dtype: type[np.floating]
    #: Consecutive rows of a CSR matrix, or columns of a CSC one, computed as they are asked for.
    parts: Iterable[Sparse]

    @property
    def n_bytes(self) -> int:
        indices = self.old.group["indices"]
        return int(indices.size) * (np.dtype(self.dtype).itemsize + indices.dtype.itemsize)

    def write(self, file: h5py.File) -> None:
        old, x = self.old.group, file.create_group("X")
        encoding = {"encoding-type": f"{self.old.format}_matrix", "encoding-version": "0.1.0"}
        x.attrs.update(encoding, shape=self.old.shape)
        compression = old["data"].compression
        if compression not in (None, "gzip", "lzf"):  # h5py cannot name the filter of a plugin
            compression = "gzip"
        layout = {"maxshape": (None,), "compression": compression}
        data = x.create_dataset("data", old["data"].shape, self.dtype, **layout)
        indices = x.create_dataset("indices", old["data"].shape, old["indices"].dtype, **layout)
        pointers, n_written = [np.zeros(1, np.int64)], 0
        for part in self.parts:
            entries = slice(n_written, n_written + part.nnz)
            data[entries], indices[entries] = part.data, part.indices
            pointers.append(part.indptr[1:].astype(np.int64) + n_written)
            n_written += part.nnz
        data.resize((n_written,))  # there are fewer entries if some were duplicates
        indices.resize((n_written,))
        indptr = np.concatenate(pointers).astype(old["indptr"].dtype)
        x.create_dataset("indptr", data=indptr, **layout)


NewX: TypeAlias = DenseX | SparseX
