"""Replace X in a backed h5ad file and add our fields to it, so that all change or none does.

A new file is written beside the old one, and moved over it. Even a killed process leaves one of
the two whole.
"""

import shutil
from pathlib import Path

import h5py
from anndata import AnnData
from anndata.io import read_elem, sparse_dataset, write_elem

from .._matrix.hdf5_path import path_of_open_file
from .._matrix.types import Matrix
from .._messages import RefusalError
from .commit import Changes, changed_frame, committed
from .new_x import NewX
from .replace_file import replacing

_FRAMES = ("obs", "var")
_BYTES_PER_NON_ZERO = 12  # at most: a float64 value and an int32 index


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
    try:
        with committed(adata, changes), replacing(path) as new_path:
            with h5py.File(new_path, "w") as new:
                x.write(new)
                _copy_with_changes(file, new, changes)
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


def _copy_with_changes(old: h5py.File, new: h5py.File, changes: Changes) -> None:
    """Copy all but X to the new file, with our entries added, replaced or left out."""
    new.attrs.update(old.attrs)
    for name in set(old) - {"X", *changes}:
        old.copy(name, new)
    for name, entries in changes.items():
        if name in _FRAMES:
            write_elem(new, name, changed_frame(read_elem(old[name]), entries))
            continue
        write_elem(new, name, {key: value for key, value in entries.items() if value is not None})
        for key in set(old.get(name, ())) - set(entries):
            old[name].copy(key, new[name])
