"""The two fingerprints that each cell carries in obs. Both record one number of one gene:

    check = hash of the gene's name × the number of codes + code of the number.

- A *spot check* records one of the cell's counts, or is 0 if it has none. Later steps tell by it
  whether the counts were replaced.
- A *prior check* records one mu of the prior that the cell's values were computed with.
  `anndata.concat` keeps the values of all samples, but at most one sample's prior. If two cells
  name the same gene with different means, their values come from different priors. A hash of the
  whole prior would not do, as samples that share one may each have other genes.

Both have 53 bits, so they survive a conversion to float64.
"""

from typing import Literal

import numpy as np
import pandas as pd

from ..._input.source import column
from ..._model.types import Floats, Ints, Mask

#: How some counts compare with those of a stored fit. It is "unknown" if there is nothing to
#: compare, as when there is no fit, or all genes that its spot checks name were dropped.
Comparison = Literal["same", "different", "unknown"]

#: float64 holds every whole number below this.
_N_CHECKS = 2**53

_N_COUNT_CODES = 2**13
#: A count's code is its log2 in these steps. A count that was stored as float16 moves by at most 1.
_CODES_PER_DOUBLING = 64

_N_MU_CODES = 2**20
#: The code of mu counts steps of this size, which covers -52 to 52.
_MU_STEP = 1e-4
#: A prior that was saved as text or as float32 may move by this many steps.
_MU_ROUNDING = 2
#: The cells take turns at this many genes of the prior, so that a sample may lack some of them.
_N_GENES = 8
#: The genes are among those whose mu is above this quantile, which every sample is likely to keep.
_WELL_EXPRESSED = 0.75
#: The prior checks are in the column of obs that is named by the fit's key and this.
_PRIOR_SUFFIX = "_prior_check"


def make_spot_checks(names: pd.Index, genes: Ints, counts: Floats) -> Ints:
    """Make spot checks from one gene of each cell, as a position in `names`, and its count."""
    hashes = _hashes_of_unique(names)[genes]
    is_usable = (counts > 0) & (hashes > 0)
    return np.where(is_usable, hashes * _N_COUNT_CODES + _count_codes(counts), 0)


def spot_checked_genes(names: pd.Index | None, checks: Ints | None, n_cells: int) -> Ints:
    """Give the position in `names` of each spot check's gene, or -1 if it is not there."""
    if checks is None or names is None:
        return np.full(n_cells, -1)
    hashes = _hashes_of_unique(names)
    hashed_genes = np.flatnonzero(hashes)
    matches = pd.Index(hashes[hashed_genes]).get_indexer(checks // _N_COUNT_CODES)
    return np.append(hashed_genes, -1)[matches]  # no match is -1, which picks the appended -1


def compare_spot_checks(checks: Ints | None, genes: Ints, counts: Floats) -> Comparison:
    """Tell whether the checked genes still have the same counts.

    `genes` is the result of `spot_checked_genes`, and `counts` has each cell's count of its gene.
    """
    has_gene = genes >= 0
    if checks is None or not has_gene.any():
        return "unknown"
    difference = _count_codes(counts[has_gene]) - checks[has_gene] % _N_COUNT_CODES
    return "same" if (np.abs(difference) <= 1).all() else "different"


def make_prior_checks(
    names: pd.Index, mu: Floats, n_cells: int, from_prior: Mask | None
) -> Ints | None:
    """Give each cell's check, or None if no gene has a name of its own.

    If the user passed a prior, `from_prior` marks the genes that it had. Only those are used.
    """
    is_usable = ~names.duplicated(keep=False)
    if from_prior is not None:
        is_usable &= from_prior
    if not is_usable.any():
        return None
    genes = np.flatnonzero(is_usable & (mu >= np.quantile(mu[is_usable], _WELL_EXPRESSED)))
    hashes = _hashes(names[genes], _N_MU_CODES)
    # Taking the smallest hashes makes every sample choose much the same genes.
    chosen = np.argsort(hashes)[:_N_GENES]
    codes = _mu_codes(mu[genes[chosen]])
    return np.resize(hashes[chosen] * _N_MU_CODES + codes, n_cells)


def is_another_prior(obs: pd.DataFrame, key: str, names: pd.Index, mu: Floats) -> bool:
    """Tell whether the prior checks name some of the genes, and agree with none of these means."""
    if key + _PRIOR_SUFFIX not in obs.columns:
        return False
    hashes, codes = _distinct_prior_checks(column(obs, key + _PRIOR_SUFFIX))
    gene_hashes = _hashes(names, _N_MU_CODES)
    genes = np.flatnonzero(np.isin(gene_hashes, hashes))
    same_gene = gene_hashes[genes, None] == hashes
    same_mu = np.abs(_mu_codes(mu[genes])[:, None] - codes) <= _MU_ROUNDING
    return bool(genes.size and not (same_gene & same_mu).any())


def keys_with_mixed_priors(obs: pd.DataFrame) -> list[str]:
    """List the keys of those fits whose values come from different priors in different cells."""
    names = [name for name in obs.columns if str(name).endswith(_PRIOR_SUFFIX)]
    return [name.removesuffix(_PRIOR_SUFFIX) for name in names if _disagree(column(obs, name))]


def _distinct_prior_checks(checks: pd.Series) -> tuple[Ints, Ints]:
    """Give the hashes and the codes of the distinct checks, in order."""
    # A join leaves gaps for the cells of a sample that had no values.
    distinct = pd.to_numeric(pd.Series(checks.unique()), errors="coerce").dropna()
    return np.divmod(np.sort(distinct.to_numpy(np.int64)), _N_MU_CODES)


def _disagree(checks: pd.Series) -> bool:
    genes, codes = _distinct_prior_checks(checks)
    return bool(((np.diff(genes) == 0) & (np.diff(codes) > _MU_ROUNDING)).any())


def _hashes(names: pd.Index, n_codes: int) -> Ints:
    """Hash each gene's name, to as many bits as a check has left beside one of `n_codes` codes."""
    hashes = pd.util.hash_array(names.to_numpy(object), categorize=False)
    return (hashes % np.uint64(_N_CHECKS // n_codes)).astype(np.int64)


def _hashes_of_unique(names: pd.Index) -> Ints:
    """Give the hashes for spot checks. A name that is not unique gets 0."""
    hashes = _hashes(names, _N_COUNT_CODES)
    return np.where(pd.Index(hashes).duplicated(keep=False), 0, hashes)


def _codes(steps: Floats, n_codes: int) -> Ints:
    """Round numbers of steps to codes, such that 0 steps is the middle one of `n_codes`."""
    return np.clip(np.rint(steps) + n_codes // 2, 0, n_codes - 1).astype(np.int64)


def _count_codes(counts: Floats) -> Ints:
    return _codes(np.log2(np.fmax(counts, 1e-300)) * _CODES_PER_DOUBLING, _N_COUNT_CODES)


def _mu_codes(mu: Floats) -> Ints:
    return _codes(mu / _MU_STEP, _N_MU_CODES)
