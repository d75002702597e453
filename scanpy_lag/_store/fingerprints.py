"""One count of each cell, by which later steps tell whether the counts were replaced.

An entry is `hash of a gene's name × 2**13 + code of its count`, or 0 for none. It is a column of
obs, so it follows its cell through subsetting and joining, and it is exact as a float.
"""

import numpy as np
import pandas as pd

from .._model.types import Floats, Ints

_CODES = 2**13
_CODES_PER_DOUBLING = 64  # counts that were stored as float16 stay within one code
_HASHES = 2**40


def make_fingerprints(names: pd.Index, genes: Ints, counts: Floats) -> Ints:
    """Take one gene for each cell, and its count there."""
    named = np.where(counts > 0, _hashes(names)[genes], 0)
    return np.where(named > 0, named * _CODES + _code(counts), 0)


def fingerprint_genes(names: pd.Index | None, entries: Ints | None, n_cells: int) -> Ints:
    """Give the position of the gene that each cell's entry names, or -1."""
    if entries is None or names is None:
        return np.full(n_cells, -1)
    hashes = _hashes(names)
    named = np.flatnonzero(hashes)
    return np.append(named, -1)[pd.Index(hashes[named]).get_indexer(entries // _CODES)]


def fingerprints_match(entries: Ints | None, genes: Ints, counts: Floats) -> bool | None:
    """Tell whether these are the same counts. None if no entry is left to compare."""
    if entries is None or not (known := genes >= 0).any():
        return None
    return bool((np.abs(_code(counts[known]) - entries[known] % _CODES) <= 1).all())


def _hashes(genes: pd.Index) -> Ints:
    """Give 0 for a name that is not unique."""
    hashes = pd.util.hash_array(genes.to_numpy(object), categorize=False) % np.uint64(_HASHES)
    hashes = hashes.astype(np.int64)
    return np.where(pd.Index(hashes).duplicated(keep=False), 0, hashes)


def _code(counts: Floats) -> Ints:
    code = np.rint(np.log2(np.fmax(counts, 1e-300)) * _CODES_PER_DOUBLING) + _CODES // 2
    return np.clip(code, 0, _CODES - 1).astype(np.int64)
