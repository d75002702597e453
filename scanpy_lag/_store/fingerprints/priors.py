"""A note in each cell of the prior that its values were computed with.

`anndata.concat` keeps the values of all samples, but at most one sample's prior. So each cell
records the prior mean of one gene, in `obs["lag_prior_check"]`:

    check = hash of the gene's name × 2**20 + code of its mu.

If two cells name the same gene with different means, their values come from different priors. A
hash of the whole prior would not do, as samples that share one may each have other genes. The
checks have 53 bits, so they survive a conversion to float64.
"""

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._input.source import column
from ..._model.types import Floats, Ints, Mask

#: The checks are in the column of obs that is named by the fit's key and this.
_SUFFIX = "_prior_check"

_N_HASHES, _N_CODES = 2**33, 2**20
#: The code of mu counts steps of this size, which covers -52 to 52.
_MU_STEP = 1e-4
#: A prior that was saved as text or as float32 may move by this many steps.
_ROUNDING = 2
#: The cells take turns at this many genes, so that a sample may lack some of them.
_N_GENES = 8
#: The genes are among those whose mu is above this quantile, which every sample is likely to keep.
_WELL_EXPRESSED = 0.75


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
    hashes = pd.util.hash_array(names[genes].to_numpy(object), categorize=False)
    hashes = (hashes % np.uint64(_N_HASHES)).astype(np.int64)
    # Taking the smallest hashes makes every sample choose much the same genes.
    chosen = np.argsort(hashes)[:_N_GENES]
    codes = np.clip(np.rint(mu[genes[chosen]] / _MU_STEP) + _N_CODES // 2, 0, _N_CODES - 1)
    return np.resize(hashes[chosen] * _N_CODES + codes.astype(np.int64), n_cells)


def keys_with_mixed_priors(adata: AnnData) -> list[str]:
    """List the keys of those fits whose values come from different priors in different cells."""
    names = [name for name in adata.obs.columns if str(name).endswith(_SUFFIX)]
    return [name.removesuffix(_SUFFIX) for name in names if _disagree(column(adata.obs, name))]


def _disagree(checks: pd.Series) -> bool:
    # A join leaves gaps for the cells of a sample that had no values.
    distinct = pd.to_numeric(pd.Series(checks.unique()), errors="coerce").dropna()
    genes, codes = np.divmod(np.sort(distinct.to_numpy(np.int64)), _N_CODES)
    return bool(((np.diff(genes) == 0) & (np.diff(codes) > _ROUNDING)).any())
