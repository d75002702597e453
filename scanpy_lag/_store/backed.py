"""Replace X in a backed h5ad file and add our fields to it, so that all change or none does.

A new file is written beside the old one, and moved over it. Even a killed process leaves one of
the two whole.
"""

import shutil
from pathlib import Path

import h5py
from anndata import AnnData
from anndata.io import read_elem, sparse_dataset, write_elem

from .._matrix.types import Matrix
from .._messages import RefusalError
from .._model.block_matrix import BlockMatrix, PerCell
from .._model.values.latent_logs import DenseRecipe
from .commit import Changes, changed_frame, committed
from .replace_file import replacing

_FRAMES = ("obs", "var")


def require_writable(adata: AnnData) -> None:
    if _file(adata).mode != "r+":
        msg = (
            'log1p overwrites X, and the file is open read-only. Open it with backed="r+", or '
            "pass copy=True, or call sl.pp.latent_log(adata, lazy=True), which leaves the file "
            "alone."
        )
        raise RefusalError(msg)


def layers_in_file(adata: AnnData) -> dict[str, Matrix]:
    """Open the file's layers. Those of `adata` are copies in memory, and may differ from them."""
    return {
        name: sparse_dataset(element) if isinstance(element, h5py.Group) else element
        for name, element in _file(adata).get("layers", {}).items()
    }


def replace_x(
    adata: AnnData, counts: BlockMatrix, values: DenseRecipe, per_cell: PerCell, changes: Changes
) -> None:
    """Write `values` as X, and apply `changes` both to the file and to `adata`."""
    file = _file(adata)
    _require_disk(file, counts, values, changes)
    path = Path(file.filename).absolute()
    try:
        with committed(adata, changes), replacing(path) as new_path:
            with h5py.File(new_path, "w") as new:
                x = new.create_dataset("X", counts.shape, values.dtype)
                x.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
                blocks = counts.map(values, per_cell, label="Writing X")
                for rows, block in zip(counts.rows, blocks, strict=True):
                    x[rows] = block
                _copy_changed(file, new, changes)
            adata.file.close()
    finally:
        if not adata.file.is_open:
            adata.file.open(path, "r+")


def _copy_changed(old: h5py.File, new: h5py.File, changes: Changes) -> None:
    new.attrs.update(old.attrs)
    for name in {*old} - {"X", *changes}:
        old.copy(name, new)
    for name, entries in changes.items():
        if name in _FRAMES:
            write_elem(new, name, changed_frame(read_elem(old[name]), entries))
            continue
        write_elem(new, name, {key: value for key, value in entries.items() if value is not None})
        for key in {*old.get(name, ())} - {*entries}:
            old[name].copy(key, new[name])


def _require_disk(
    file: h5py.File, counts: BlockMatrix, values: DenseRecipe, changes: Changes
) -> None:
    """Do not start what cannot be finished."""
    size = int(counts.shape[0]) * int(counts.shape[1]) * values.dtype(0).nbytes
    size += Path(file.filename).stat().st_size
    for layer in changes["layers"].values():
        size += 12 * layer.nnz if hasattr(layer, "nnz") else getattr(layer, "nbytes", 0)
    if size > (free := shutil.disk_usage(Path(file.filename).absolute().parent).free):
        msg = (
            f"With the dense X and the counts, a new {file.filename} takes {size / 1e6:,.0f} MB, "
            f"and its disk has {free / 1e6:,.0f} MB free. Make room, or call "
            "sl.pp.latent_log(adata, lazy=True), which leaves the file alone."
        )
        raise OSError(msg)


def _file(adata: AnnData) -> h5py.File:
    return getattr(adata.X, "group", adata.X).file
