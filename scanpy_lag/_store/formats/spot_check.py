"""One count of each of some cells, by which later steps tell whether the counts were replaced.

An entry is `hash of a gene's name × 2**13 + code of its count`, or 0 for none. It is a column of
obs, so it follows its cell through subsetting and joining, and it is exact as a float.
"""

import numpy as np
import pandas as pd

from ..._matrix.block_matrix import BlockMatrix
from ..._model.counts import Block
from ..._model.types import Floats, Ints

_N_CELLS = 2048
_CODES = 2**13
_CODES_PER_DOUBLING = 64  # counts that were stored as float16 stay within one code
_HASHES = 2**40


def make_spot_check(counts: BlockMatrix, genes: pd.Index) -> Ints:
    rows = counts.sample_rows(_N_CELLS)
    block, entries = counts.take(rows), np.zeros(counts.shape[0], np.int64)
    filled = np.flatnonzero(np.diff(block.indptr))
    at = np.random.default_rng(0).integers(block.indptr[filled], block.indptr[filled + 1])
    named = _hashes(genes)[block.indices[at]]
    entries[rows[filled]] = np.where(named > 0, named * _CODES + _code(block.data[at]), 0)
    return entries


def passes_spot_check(counts: BlockMatrix, genes: pd.Index, entries: Ints | None) -> bool | None:
    """Tell whether these are the same counts. None if no entry is left to compare."""
    if entries is None:
        return None
    hashes = _hashes(genes)
    named, wanted = np.flatnonzero(hashes), entries[: counts.n_cheap_rows]
    found = pd.Index(hashes[named]).get_indexer(wanted // _CODES)
    rows = np.flatnonzero(found >= 0)
    if not rows.size:
        return None
    rows = rows[:: -(-rows.size // _N_CELLS)]
    values = _entries(counts.take(rows), named[found[rows]])
    return bool((values > 0).all() and (np.abs(_code(values) - wanted[rows] % _CODES) <= 1).all())


def _entries(block: Block, columns: Ints) -> Floats:
    return np.asarray(block[np.arange(columns.size), columns]).ravel()


def _hashes(genes: pd.Index) -> Ints:
    """Give 0 for a name that is not unique."""
    hashes = pd.util.hash_array(genes.to_numpy(object), categorize=False) % np.uint64(_HASHES)
    hashes = hashes.astype(np.int64)
    return np.where(pd.Index(hashes).duplicated(keep=False), 0, hashes)


def _code(counts: Floats) -> Ints:
    code = np.rint(np.log2(counts) * _CODES_PER_DOUBLING) + _CODES // 2
    return np.clip(code, 0, _CODES - 1).astype(np.int64)
