"""Default Leiden after scanpy's tutorial and after the import, against the labels."""

import numpy as np
import pandas as pd
import scanpy
from sklearn.metrics import adjusted_rand_score

import scanpy_lag.scanpy as drop_in
from tests import metrics
from tests.benchmarks.common import cached, show, start
from tests.benchmarks.neighbours import READ_SETS, UMI_SETS, labelled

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
    found = {}
    for title, options in {"default": {}, "at 1": {"resolution": 1}}.items():
        module.tl.leiden(adata, flavor="igraph", n_iterations=2, random_state=seed, **options)
        found[f"clusters {title}"] = adata.obs["leiden"].nunique()
        found[f"ARI {title}"] = adjusted_rand_score(labels, adata.obs["leiden"])
    return found | {"rare purity": rare}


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
