"""Replace X in a backed h5ad file and add our fields to it, so that all change or none does.

A new file is written beside the old one, and moved over it. Even a killed process leaves one of
the two whole.
"""

import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import h5py
import numpy as np
from anndata import AnnData
from anndata.io import read_elem, sparse_dataset, write_elem

from .._matrix.hdf5_path import path_of_open_file
from .._matrix.types import BackedSparse, Matrix
from .._messages import RefusalError
from .._model.types import Floats, Sparse
from .commit import Changes, changed_frame, committed
from .compression import compression_like
from .replace_file import replacing

_FRAMES = ("obs", "var")
_ENTRIES_PER_CHUNK = 2**17  # so that a chunk fits in HDF5's cache of 1 MB
_BYTES_PER_NON_ZERO = 12  # at most: a float64 value and an int32 index


@dataclass(frozen=True)
class DenseX:
    """A dense X that is written part by part."""

    shape: tuple[int, int]
    dtype: type[np.floating]
    #: Consecutive blocks of rows, which are computed as they are asked for.
    blocks: Iterable[Floats]

    @property
    def n_bytes(self) -> int:
        return int(self.shape[0]) * int(self.shape[1]) * np.dtype(self.dtype).itemsize

    def write(self, file: h5py.File, compression: dict[str, Any]) -> None:
        n_cells, n_genes = self.shape
        # A chunk has whole rows, so that writing a block does not compress others over again.
        chunk = (min(n_cells, max(1, _ENTRIES_PER_CHUNK // n_genes)), n_genes)
        layout = {"chunks": chunk, **compression} if compression else {}
        x = file.create_dataset("X", self.shape, self.dtype, **layout)
        x.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
        start = 0
        for block in self.blocks:
            x[start : start + len(block)] = block
            start += len(block)


@dataclass(frozen=True)
class SparseX:
    """A sparse X that is written part by part."""

    #: The X that is replaced. The new one has its format, and no more entries.
    old: BackedSparse
    dtype: type[np.floating]
    #: Consecutive rows of a CSR matrix, or columns of a CSC one, computed as they are asked for.
    parts: Iterable[Sparse]

    @property
    def n_bytes(self) -> int:
        indices = self.old.group["indices"]
        return int(indices.size) * (np.dtype(self.dtype).itemsize + indices.dtype.itemsize)

    def write(self, file: h5py.File, compression: dict[str, Any]) -> None:
        old, x = self.old.group, file.create_group("X")
        encoding = {"encoding-type": f"{self.old.format}_matrix", "encoding-version": "0.1.0"}
        x.attrs.update(encoding, shape=self.old.shape)
        layout = {"maxshape": (None,), **compression}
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


def require_writable(adata: AnnData) -> None:
    """Refuse, before any work, a backed object whose file `replace_x` could not replace."""
    file = _file(adata)
    if file.mode != "r+":
        msg = (
            'log1p overwrites X, and the file is open read-only. Open it with backed="r+", or '
            "pass copy=True, or call sl.pp.latent_log(adata, lazy=True), which leaves the file "
            "alone."
        )
        raise RefusalError(msg)
    _require_path(file)


def layers_in_file(adata: AnnData) -> dict[str, Matrix]:
    """Open the file's layers. Those of `adata` are copies in memory, and may differ from them."""
    return {
        name: sparse_dataset(element) if isinstance(element, h5py.Group) else element
        for name, element in _file(adata).get("layers", {}).items()
    }


def replace_x(adata: AnnData, x: NewX, changes: Changes) -> None:
    """Write `x`, and apply `changes` both to the file and to `adata`."""
    file = _file(adata)
    path = _require_path(file)
    _require_disk_space(path, x.n_bytes, changes)
    old_values = file["X/data"] if isinstance(file["X"], h5py.Group) else file["X"]
    compression = compression_like(old_values)
    try:
        with committed(adata, changes), replacing(path) as new_path:
            with h5py.File(new_path, "w") as new:
                x.write(new, compression)
                _copy_with_changes(file, new, changes, compression)
            adata.file.close()
    finally:
        if not adata.file.is_open:
            adata.file.open(path, "r+")


def _file(adata: AnnData) -> h5py.File:
    """Give the open file. A sparse X wraps an HDF5 group, and a dense X is an HDF5 dataset."""
    return getattr(adata.X, "group", adata.X).file


def _require_path(file: h5py.File) -> Path:
    """Give the path of the very file that is open, so that no other file can be replaced."""
    path = path_of_open_file(file)
    if path is None:
        msg = (
            f'log1p overwrites X in the file that was opened as "{file.filename}", and that name '
            "no longer leads to it: the working directory has changed, or the file was moved or "
            "replaced. Open the file again by its full path, or pass copy=True."
        )
        raise RefusalError(msg)
    return path


def _require_disk_space(path: Path, x_bytes: int, changes: Changes) -> None:
    """Refuse to start if the disk has no room for the new file beside the old one."""
    new_layers = sum(_size_in_bytes(layer) for layer in changes["layers"].values())
    needed = path.stat().st_size + x_bytes + new_layers
    free = shutil.disk_usage(path.parent).free
    if needed > free:
        msg = (
            f"With the new X and the counts, a new {path} takes {needed / 1e6:,.0f} MB, "
            f"and its disk has {free / 1e6:,.0f} MB free. Make room, or call "
            "sl.pp.latent_log(adata, lazy=True), which leaves the file alone."
        )
        raise OSError(msg)


def _size_in_bytes(layer: Matrix | None) -> int:
    """Estimate what a layer takes on disk. None stands for a layer that is deleted."""
    if layer is None:
        return 0
    if hasattr(layer, "nnz"):
        return _BYTES_PER_NON_ZERO * layer.nnz
    return getattr(layer, "nbytes", 0)


def _copy_with_changes(
    old: h5py.File, new: h5py.File, changes: Changes, compression: dict[str, Any]
) -> None:
    """Copy all but X to the new file, with our entries added, replaced or left out."""
    new.attrs.update(old.attrs)
    for name in set(old) - {"X", *changes}:
        old.copy(name, new)
    for name, entries in changes.items():
        if name in _FRAMES:
            frame = changed_frame(read_elem(old[name]), entries)
            write_elem(new, name, frame, dataset_kwargs=compression)
            continue
        written = {key: value for key, value in entries.items() if value is not None}
        write_elem(new, name, written, dataset_kwargs=compression)
        for key in set(old.get(name, ())) - set(entries):
            old[name].copy(key, new[name])
