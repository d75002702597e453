"""Default Leiden after scanpy's tutorial and after the import, against the labels, and its cost."""

from functools import partial

import numpy as np
import pandas as pd
import scanpy
from sklearn.metrics import adjusted_rand_score

import scanpy_lag.scanpy as drop_in
from tests import metrics
from tests.benchmarks.common import cached, seconds, show, start
from tests.benchmarks.neighbours import READ_SETS, UMI_SETS, labelled
from tests.benchmarks.speed import peak, report, tiled, usual

LEIDEN = {"flavor": "igraph", "n_iterations": 2}
RARE = 0.03  # of the cells, with ten at least


def clustered(name, seed, pipeline):
    module = scanpy if pipeline == "scanpy" else drop_in
    adata = labelled(name, np.random.default_rng(seed))
    module.pp.normalize_total(adata)
    module.pp.log1p(adata)
    module.pp.highly_variable_genes(adata, n_top_genes=2000)
    module.pp.pca(adata, random_state=seed)
    module.pp.neighbors(adata, random_state=seed)
    labels = adata.obs["label"].astype(str).to_numpy(object)
    alike = pd.Series(
        (labels == labels[metrics.neighbours(adata.obsm["X_pca"], 10)].T).mean(axis=0)
    )
    types = alike.groupby(labels).agg(["mean", "size"])
    rare = 100 * types["mean"][types["size"].between(10, RARE * adata.n_obs)].mean()
    module.tl.leiden(adata, random_state=seed, **LEIDEN)
    found = adata.obs["leiden"]
    return {
        "clusters": found.nunique(),
        "ARI": adjusted_rand_score(labels, found),
        "rare purity": rare,
    }


def cost():
    """Compare the time and memory of Leiden, on the same graph of 54,000 cells."""
    adata = tiled().copy()
    usual(adata, drop_in)
    drop_in.pp.neighbors(adata)
    ours, theirs = (partial(module.tl.leiden, **LEIDEN) for module in (drop_in, scanpy))
    report("leiden", seconds(ours, lambda: adata, 3), "scanpy's", seconds(theirs, lambda: adata, 3))
    report("its peak", peak(ours, adata), "scanpy's", peak(theirs, adata), "GB")


if __name__ == "__main__":
    options = start(__doc__, seeds=(3, "how many"), sets=(UMI_SETS + READ_SETS, "the data sets"))
    rows = {
        (pipeline, name, seed): cached(options.out, clustered, name, seed, pipeline)
        for pipeline in ("scanpy", "the import")
        for name in options.sets
        for seed in range(options.seeds)
    }
    by_set = pd.DataFrame(rows).T.groupby(level=[0, 1], sort=False).mean()
    show("The import less scanpy", (by_set.loc["the import"] - by_set.loc["scanpy"]).round(2))
    show("Means", by_set.groupby(level=0).mean().round(3))
    cost()
