"""Dense values as a Dask array that is computed on demand from the sparse counts.

A pickled lazy layer names the functions and classes that its graph holds: `_chunk`, `_read`,
`_InFile`, `_check_and_pack`, `_pack` and `_as_block`. They must keep their names and arguments.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import cast

import dask.array as da
import h5py
import numpy as np
import zarr
from anndata.io import sparse_dataset
from scipy import sparse

from .._messages import RefusalError
from .._model.block_matrix import BlockMatrix, PerCell, with_data
from .._model.kernels.parallel import spans
from .._model.row_scaling import RowScaling
from .._model.types import Block, Floats
from .._model.values.latent_logs import DenseRecipe
from .dask_graph import Plan
from .dask_matrix import DaskMatrix
from .hdf5_path import path_of_open_file
from .local import LocalMatrix
from .memory import require_memory
from .types import Matrix

_CHUNK_GENES = 1024  # narrow enough that one gene is quick, wide enough that all are
_CHUNK_CELLS = 4096
_BYTES_PER_NON_ZERO = 6  # in a compact copy: a uint16 count and an int32 index
_TOTALS_TOLERANCE = 1e-6  # float32 sums depend a little on their order


def lazy_values(
    counts: BlockMatrix, totals: Floats, values: DenseRecipe, *per_cell: PerCell
) -> da.Array:
    """Plan `values(block, *per_cell)` in chunks of cells and genes.

    Counts on disk are read again whenever the layer is computed, and each cell's must then still
    add up to its entry of `totals`. Counts in memory are copied.
    """
    if isinstance(counts, LocalMatrix):
        counts = counts.in_blocks_of(_CHUNK_CELLS)
        source = _source_on_disk(counts)
        if source is not None:
            counts = _read_on_demand(counts, source)
    if isinstance(counts, DaskMatrix):
        plan, keys = counts.tasks(_check_and_pack, totals, *per_cell)
    else:
        # A compact copy, since scanpy's own steps overwrite X in place.
        _require_room(cast("LocalMatrix", counts))
        packed = list(counts.map(_pack, *per_cell, label="Copying counts"))
        plan, keys = Plan.empty().add_values("counts", packed)
    genes = spans(counts.shape[1], _CHUNK_GENES)
    by_gene, gene_keys = Plan.empty().add_values("genes", [(values.select(g), g) for g in genes])
    rows, columns = plan.array(keys, counts.rows), by_gene.array(gene_keys, genes)
    meta = np.empty((0, 0), values.dtype)
    return da.blockwise(_chunk, "ij", rows, "i", columns, "j", meta=meta, align_arrays=False)


def lazy_counts(counts: BlockMatrix, dtype: type[np.floating]) -> da.Array:
    """Plan the counts themselves, as a Dask array of CSR chunks."""
    return lazy_blocks(counts, dtype, _as_block)


def lazy_blocks(
    counts: BlockMatrix,
    dtype: type[np.floating],
    function: Callable[..., Block],
    *per_cell: PerCell,
) -> da.Array:
    """Plan `function(block, *per_cell)` for a Dask matrix, as a Dask array of CSR chunks."""
    plan, keys = cast("DaskMatrix", counts).tasks(function, *per_cell)
    return da.blockwise(
        partial(sparse.csr_matrix, dtype=dtype),
        "ij",
        plan.array(keys, counts.rows),
        "i",
        new_axes={"j": counts.shape[1]},
        meta=sparse.csr_matrix((0, 0), dtype=dtype),
    )


def _source_on_disk(counts: LocalMatrix) -> "_InFile | Matrix | None":
    """Say where the counts can be read later, from any process and any working directory.

    None means that they cannot, and must be copied now.
    """
    if counts.in_memory:
        return None
    element = getattr(counts.matrix, "group", counts.matrix)  # a sparse matrix wraps a group
    if not isinstance(element, h5py.HLObject):
        return _with_absolute_path(element)
    if element.file.mode != "r":  # it is locked against workers, and may be about to change
        return None
    path = path_of_open_file(element.file)
    return None if path is None else _InFile(path, element.name)


def _with_absolute_path(element: zarr.Array | zarr.Group) -> zarr.Array | zarr.Group:
    """Open a zarr array or group again by its absolute path, if it was opened by a relative one."""
    root = getattr(getattr(element, "store", None), "root", None)
    if not isinstance(root, Path) or root.is_absolute():
        return element
    return zarr.open(root.resolve(), mode="r", path=element.path)


def _read_on_demand(counts: LocalMatrix, source: "_InFile | Matrix") -> DaskMatrix:
    """Give the same blocks of rows as Dask tasks, each of which reads its block from `source`."""
    plan, keys = Plan.empty().add("read", [(partial(_read, source, rows),) for rows in counts.rows])
    parts = [([key], slice(None)) for key in keys]
    return DaskMatrix(
        counts.shape,
        counts.n_jobs,
        counts.rows,
        plan,
        parts,
        genes=counts.genes,
        scaling=counts.scaling,
    )


@dataclass(frozen=True)
class _InFile:
    """An element of an HDF5 file, in a form that can be sent to a worker."""

    path: Path
    name: str


def _read(element: "_InFile | Matrix", rows: slice) -> Matrix:
    """Read rows from a dense dataset, or from the group that holds a sparse matrix."""
    if isinstance(element, _InFile):
        with h5py.File(element.path, "r") as file:
            return _read(file[element.name], rows)
    is_dense = hasattr(element, "dtype")
    return element[rows] if is_dense else sparse_dataset(element)[rows]


def _require_room(counts: LocalMatrix) -> None:
    """Refuse to copy counts from a file if, judging by the first block, they will not fit."""
    if counts.in_memory:
        return
    head = counts.head()
    require_memory(
        _BYTES_PER_NON_ZERO * head.nnz * int(counts.shape[0]) // head.shape[0],
        "A lazy layer of a file that is open for writing, or is no longer found under its name, "
        "copies the counts. They",
        'Open the file by its full path, with backed="r".',
    )


def _as_block(block: Block) -> Block:
    return block


def _check_and_pack(
    block: Block, totals: Floats, *per_cell: object
) -> tuple[Block, tuple[object, ...]]:
    """Pack a block that was read again, unless its counts differ from those that were fitted."""
    same_cells = block.shape[0] == totals.size
    if not (same_cells and np.allclose(block.sum(axis=1), totals, rtol=_TOTALS_TOLERANCE)):
        msg = (
            "This lazy layer reads its counts from a file, and they have changed there since "
            "latent_log ran, or the file's relative path now leads elsewhere. Open the file anew "
            "by its full path, and run sl.pp.latent_log again."
        )
        raise RefusalError(msg)
    return _pack(block, *per_cell)


def _pack(block: Block, *per_cell: object) -> tuple[Block, tuple[object, ...]]:
    """Pair a block with its cells' values, and hold its counts as uint16 if that loses nothing."""
    if block.data.max(initial=0) <= np.iinfo(np.uint16).max:
        compact = block.data.astype(np.uint16)
        if np.array_equal(compact, block.data):
            block = with_data(block, compact)
    return block, per_cell


def _chunk(rows: tuple[Block, tuple[object, ...]], columns: tuple[DenseRecipe, slice]) -> Floats:
    """Compute one chunk of the layer, from a packed block of cells and a span of genes."""
    block, per_cell = rows
    values, genes = columns
    counts = RowScaling()(block[:, genes])  # no scaling: this only converts back to floats
    return values(counts, *per_cell)
