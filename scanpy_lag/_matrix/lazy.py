"""Dense values as a Dask array that is computed on demand from the sparse counts."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import cast

import dask.array as da
import h5py
import numpy as np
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
from .local import LocalMatrix
from .memory import require_memory
from .types import Matrix

_CHUNK_GENES = 1024  # narrow enough that one gene is quick, wide enough that all are
_CHUNK_CELLS = 4096
_BYTES_PER_NON_ZERO = 6  # in a compact copy


def lazy_values(
    counts: BlockMatrix, totals: Floats, values: DenseRecipe, *per_cell: PerCell
) -> da.Array:
    """Plan `values(block, *per_cell)` in chunks of cells and genes.

    Counts that are read again later must still add up to `totals`.
    """
    if isinstance(counts, LocalMatrix):
        counts = counts.in_blocks_of(_CHUNK_CELLS)
        if _can_reopen(counts):
            counts = _reopened(counts)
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
    plan, keys = cast("DaskMatrix", counts).tasks(_as_block)
    return da.blockwise(
        partial(sparse.csr_matrix, dtype=dtype),
        "ij",
        plan.array(keys, counts.rows),
        "i",
        new_axes={"j": counts.shape[1]},
        meta=sparse.csr_matrix((0, 0), dtype=dtype),
    )


def _can_reopen(counts: LocalMatrix) -> bool:
    """A file that is open for writing is locked against workers, and may be about to change."""
    element = getattr(counts.matrix, "group", counts.matrix)
    if isinstance(element, h5py.HLObject):
        return element.file.mode == "r" and Path(element.file.filename).is_file()
    return not counts.in_memory


def _reopened(counts: LocalMatrix) -> DaskMatrix:
    element = getattr(counts.matrix, "group", counts.matrix)
    if isinstance(element, h5py.HLObject):
        element = _InFile(Path(element.file.filename).absolute(), element.name)
    plan, keys = Plan.empty().add("read", [(partial(_read, element, r),) for r in counts.rows])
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


def _read(element: Matrix, rows: slice) -> Matrix:
    if isinstance(element, _InFile):
        with h5py.File(element.path, "r") as file:
            return _read(file[element.name], rows)
    return (element if hasattr(element, "dtype") else sparse_dataset(element))[rows]


def _require_room(counts: LocalMatrix) -> None:
    if not counts.in_memory:
        head = counts.head()
        require_memory(
            _BYTES_PER_NON_ZERO * head.nnz * int(counts.shape[0]) // head.shape[0],
            "A lazy layer of a file that is open for writing copies the counts. They",
            'Open the file with backed="r".',
        )


def _as_block(block: Block) -> Block:
    return block


def _check_and_pack(
    block: Block, totals: Floats, *per_cell: object
) -> tuple[Block, tuple[object, ...]]:
    if block.shape[0] != totals.size or not np.allclose(block.sum(axis=1), totals, rtol=1e-6):
        msg = (
            "This lazy layer reads its counts from a file, and they have changed there since "
            "latent_log ran. Open the file anew, and run sl.pp.latent_log again."
        )
        raise RefusalError(msg)
    return _pack(block, *per_cell)


def _pack(block: Block, *per_cell: object) -> tuple[Block, tuple[object, ...]]:
    if block.data.max(initial=0) < 2**16 and np.array_equal(
        small := block.data.astype(np.uint16), block.data
    ):
        block = with_data(block, small)
    return block, per_cell


def _chunk(rows: tuple[Block, tuple[object, ...]], columns: tuple[DenseRecipe, slice]) -> Floats:
    (block, per_cell), (values, genes) = rows, columns
    return values(RowScaling()(block[:, genes]), *per_cell)
