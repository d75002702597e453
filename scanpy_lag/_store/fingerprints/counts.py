"""A fingerprint of each cell's counts, by which later steps tell whether those were replaced.

A fingerprint records one gene of the cell, and that gene's count, in one number:

    fingerprint = hash of the gene's name × 2**13 + code of the count,

or 0 if the cell has none. They are stored in `obs["lag_spot_check"]`, so each follows its cell
through subsetting and joining. They have 53 bits, so they survive a conversion to float64.
"""

import numpy as np
import pandas as pd

from ..._model.types import Floats, Ints

_N_CODES = 2**13
#: A count's code is its log2 in these steps. A count that was stored as float16 moves by at most 1.
_CODES_PER_DOUBLING = 64
_N_HASHES = 2**40


def make_fingerprints(names: pd.Index, genes: Ints, counts: Floats) -> Ints:
    """Make fingerprints from one gene of each cell, as a position in `names`, and its count."""
    hashes = _hashes(names)[genes]
    is_usable = (counts > 0) & (hashes > 0)
    return np.where(is_usable, hashes * _N_CODES + _code(counts), 0)


def fingerprint_genes(names: pd.Index | None, fingerprints: Ints | None, n_cells: int) -> Ints:
    """Give the position in `names` of each fingerprint's gene, or -1 if it is not there."""
    if fingerprints is None or names is None:
        return np.full(n_cells, -1)
    hashes = _hashes(names)
    hashed_genes = np.flatnonzero(hashes)
    matches = pd.Index(hashes[hashed_genes]).get_indexer(fingerprints // _N_CODES)
    return np.append(hashed_genes, -1)[matches]  # no match is -1, which picks the appended -1


def fingerprints_match(fingerprints: Ints | None, genes: Ints, counts: Floats) -> bool | None:
    """Tell whether the fingerprints' genes still have the same counts.

    `genes` is the result of `fingerprint_genes`, and `counts` has each cell's count of its gene.
    The result is None if there is nothing to compare, as when all those genes were dropped.
    """
    has_gene = genes >= 0
    if fingerprints is None or not has_gene.any():
        return None
    stored_codes = fingerprints[has_gene] % _N_CODES
    return bool((np.abs(_code(counts[has_gene]) - stored_codes) <= 1).all())


def _hashes(names: pd.Index) -> Ints:
    """Hash each gene's name. A name that is not unique gets 0."""
    hashes = pd.util.hash_array(names.to_numpy(object), categorize=False) % np.uint64(_N_HASHES)
    hashes = hashes.astype(np.int64)
    return np.where(pd.Index(hashes).duplicated(keep=False), 0, hashes)


def _code(counts: Floats) -> Ints:
    code = np.rint(np.log2(np.fmax(counts, 1e-300)) * _CODES_PER_DOUBLING) + _N_CODES // 2
    return np.clip(code, 0, _N_CODES - 1).astype(np.int64)
