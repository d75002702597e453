"""Replace X in a backed h5ad file and add our fields to it, so that all change or none does.

New elements are first written to a staging group. Only renames then touch what the file had, and
those are undone if they are cut short.
"""

import shutil
from collections.abc import Iterator
from pathlib import Path

import h5py
from anndata import AnnData
from anndata.io import read_elem, sparse_dataset, write_elem

from .._checks.messages import RefusalError
from .._matrix.block_matrix import BlockMatrix
from .._matrix.blocks import Matrix
from .._model.counts import PerCell
from .._model.values.latent_logs import DenseRecipe
from .commit import Changes, changed_frame, committed

_STAGING = "scanpy_lag_staging"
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
    _undo(file)  # what a process that was killed has left
    try:
        new = file.create_group(f"{_STAGING}/new")
        x = new.create_dataset("X", counts.shape, values.dtype)
        x.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
        blocks = counts.map(values, per_cell, label="Writing X")
        for rows, block in zip(counts.rows, blocks, strict=True):
            x[rows] = block
        paths = [*_stage(file, new, changes), "X"]
        file.flush()  # a full disk shows here at the latest
        with committed(adata, changes):
            _swap(file, paths)
    finally:
        _undo(file)
        file.flush()


def _stage(file: h5py.File, new: h5py.Group, changes: Changes) -> Iterator[str]:
    """Write the changed elements under `new`; give their paths, and those to be deleted."""
    for name, entries in changes.items():
        if name in _FRAMES:
            write_elem(new, name, changed_frame(read_elem(file[name]), entries))
            yield name
            continue
        written = {key: value for key, value in entries.items() if value is not None}
        write_elem(new, name, written)
        if name in file:
            yield from (f"{name}/{key}" for key in entries)
        elif written:
            yield name


def _swap(file: h5py.File, paths: list[str]) -> None:
    staging = file[_STAGING]
    added = [path for path in paths if path not in file]
    staging.attrs["added"] = "\n".join(added)
    staging.attrs["replaced"] = "\n".join(path for path in paths if path not in added)
    for path in paths:
        if path in file:
            file.move(path, f"{_STAGING}/old/{path}")
        if path in staging["new"]:
            file.move(f"{_STAGING}/new/{path}", path)
    staging.attrs["done"] = True


def _undo(file: h5py.File) -> None:
    """Take back an unfinished swap. The staging group goes last, as it may hold the only X."""
    if _STAGING not in file:
        return
    staging = file[_STAGING]
    if "done" not in staging.attrs:
        for path in staging.attrs.get("added", "").splitlines():
            file.pop(path, None)
        for path in staging.attrs.get("replaced", "").splitlines():
            if f"old/{path}" in staging:
                file.pop(path, None)
                file[path] = staging.pop(f"old/{path}")
    del file[_STAGING]


def _require_disk(
    file: h5py.File, counts: BlockMatrix, values: DenseRecipe, changes: Changes
) -> None:
    """HDF5 does not always survive a full disk, so do not start what cannot be finished."""
    size = int(counts.shape[0]) * int(counts.shape[1]) * values.dtype(0).nbytes
    for layer in changes["layers"].values():
        size += 12 * layer.nnz if hasattr(layer, "nnz") else getattr(layer, "nbytes", 0)
    if size > (free := shutil.disk_usage(Path(file.filename).absolute().parent).free):
        msg = (
            f"The dense X and the counts would add {size / 1e6:,.0f} MB to {file.filename}, and "
            f"its disk has {free / 1e6:,.0f} MB free. Make room, or call "
            "sl.pp.latent_log(adata, lazy=True), which leaves the file alone."
        )
        raise OSError(msg)


def _file(adata: AnnData) -> h5py.File:
    return getattr(adata.X, "group", adata.X).file
