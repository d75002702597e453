"""How time and memory grow with the number of levels of a batch key or covariate.

Ten times the levels may take at most twelve times the time and the memory.
"""

import time
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd

import scanpy_lag as sl
from tests import data
from tests.benchmarks.common import show, start

STEPS = {
    "highly_variable_genes": partial(sl.pp.highly_variable_genes, batch_key="donor"),
    "… by shared variance": partial(
        sl.pp.highly_variable_genes, batch_key="donor", rank_by="shared"
    ),
    "pca, batch_key": partial(sl.pp.pca, batch_key="donor"),
    "latent_log, batch_key": partial(sl.pp.latent_log, batch_key="donor"),
    "latent_log, covariate": partial(sl.pp.latent_log, covariates="donor"),
    "… and one of two levels": partial(sl.pp.latent_log, covariates=["sex", "donor"]),
    "… and one of as many": partial(sl.pp.latent_log, covariates=["donor", "plate"]),
    "… and a numeric one": partial(sl.pp.latent_log, covariates=["donor", "score"]),
    "factors, batch_key": partial(sl.pp.latent_log, batch_key="donor", n_factors=10),
    "factors, covariate": partial(sl.pp.latent_log, covariates="donor", n_factors=10),
}
#: The pairs of numbers of levels to compare.
PAIRS = [(20, 200), (40, 400), (30, 300), (100, 1000)]


def study(n_cells, n_genes, n_levels):
    """Simulate cell types, with a small effect of each donor on each gene."""
    rng = np.random.default_rng(0)
    donor, kind = rng.integers(n_levels, size=n_cells), rng.integers(6, size=n_cells)
    of_types = rng.normal(6.5, 1.3, n_genes) + rng.normal(0, 0.6, (6, n_genes))
    log_rate = of_types[kind] + rng.normal(0, 0.2, (n_levels, n_genes))[donor]
    adata = data.from_log_rates(log_rate, rng.lognormal(np.log(600), 0.4, n_cells), rng)
    adata.obs["donor"] = pd.Categorical(donor)
    adata.obs["plate"] = pd.Categorical(rng.integers(n_levels, size=n_cells))
    adata.obs["sex"] = pd.Categorical(rng.integers(2, size=n_cells))
    adata.obs["score"] = rng.normal(size=n_cells)
    return adata


def cost(step, adata):
    """Give the seconds of CPU time and the peak in MB."""
    first, second = adata.copy(), adata.copy()
    tracemalloc.start()
    step(first)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    begin = time.process_time()
    step(second)
    return np.array([time.process_time() - begin, peak])


if __name__ == "__main__":
    options = start(
        __doc__,
        cells=(6000, "how many cells"),
        genes=(500, "how many genes"),
        few=([few for few, _ in PAIRS], "numbers of levels, each compared with ten times as many"),
    )
    sl.settings.n_jobs = 1
    for few in options.few:
        small, large = (study(options.cells, options.genes, n) for n in (few, 10 * few))
        rows = {}
        for name, step in STEPS.items():
            step(small[:, :20].copy())  # which compiles, so that its memory is not counted
            before, after = cost(step, small), cost(step, large)
            rows[name] = np.column_stack([before, after, after / before]).ravel()
        columns = pd.MultiIndex.from_product([["seconds", "MB"], [few, 10 * few, "ratio"]])
        show(f"{few} and {10 * few} levels", pd.DataFrame(rows, columns).T.round(2))
