"""Subclustering: one lineage's cells go through the pipeline again, in scanpy and the import."""

import numpy as np
import pandas as pd
import scanpy
from sklearn.metrics import adjusted_rand_score

import scanpy_lag.scanpy as drop_in
from tests import data
from tests.benchmarks.common import cached, purity_by_type, show, start
from tests.benchmarks.neighbours import usable

#: For each set, a regular expression that finds the labels of one lineage.
LINEAGES = {
    "zheng_facs": r"CD4\+|CD8\+",
    "pbmc3k": r" T$",
    "kang_donors": r" T$|^T ",
    "cite_teaseq": r"^T\.",
    "paul15": r"GMP|Monocytes|Neutrophils|Basophils",
    "worm_embryo": r"ASG|AWA",
    "marques_oligo": r"^MOL",
    "baron_human": r"alpha|beta|gamma|delta|epsilon",
}
PIPELINES = {"scanpy": scanpy, "the import": drop_in}
MAX_CELLS = 1500
SHARE_DRAWN = 0.9  # so that the seeds differ in their cells too, and not only in Leiden's start
N_BISECTIONS = 14


def lineage(name, seed):
    adata = data.read(name)
    chosen = adata.obs["label"].astype(str).str.contains(LINEAGES[name])
    if "condition" in adata.obs:  # The stimulus would split every type in two.
        chosen &= adata.obs["condition"].str.lower() == "ctrl"
    cells = np.random.default_rng(seed).permutation(np.flatnonzero(chosen))
    n_cells = min(MAX_CELLS, int(SHARE_DRAWN * len(cells)))
    return usable(adata[np.sort(cells[:n_cells])].copy())


def leiden_with(adata, sc, n_clusters, seed):
    """Bisect the resolution. Give `n_clusters` clusters, or the nearest number that was found."""
    low, high, tried = 0.005, 8.0, []
    for _ in range(N_BISECTIONS):
        resolution = np.sqrt(low * high)
        sc.tl.leiden(
            adata, resolution=resolution, flavor="igraph", n_iterations=2, random_state=seed
        )
        tried.append(clusters := adata.obs["leiden"])
        if clusters.nunique() == n_clusters:
            break
        low, high = (resolution, high) if clusters.nunique() < n_clusters else (low, resolution)
    return min(tried, key=lambda clusters: abs(clusters.nunique() - n_clusters))


def subclustered(name, seed, pipeline):
    adata, sc = lineage(name, seed), PIPELINES[pipeline]
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000)
    sc.pp.pca(adata, random_state=seed)
    sc.pp.neighbors(adata, random_state=seed)
    labels = adata.obs["label"].astype(str)
    found = {"cells": adata.n_obs, "types": labels.nunique()}
    for per_type in (1, 2):
        clusters = leiden_with(adata, sc, per_type * labels.nunique(), seed)
        found[f"clusters, {per_type} a type"] = clusters.nunique()
        found[f"ARI, {per_type} a type"] = adjusted_rand_score(labels, clusters)
    return found | {"by type": purity_by_type(adata.obsm["X_pca"], labels)}


if __name__ == "__main__":
    options = start(__doc__, seeds=(3, "how many"), sets=(list(LINEAGES), "the data sets"))
    rows = {
        (name, pipeline, seed): cached(options.out, subclustered, name, seed, pipeline)
        for name in options.sets
        for pipeline in PIPELINES
        for seed in range(options.seeds)
    }
    by_type = pd.DataFrame({case: row.pop("by type") for case, row in rows.items()}).T
    by_type = by_type.groupby(level=[0, 1], sort=False).mean()
    gain = by_type.xs("the import", level=1) - by_type.xs("scanpy", level=1)
    runs = pd.DataFrame(rows).T.groupby(level=[0, 1], sort=False)
    show("Means over the seeds", runs.mean().round(2))
    show("Range over the seeds", (runs.max() - runs.min()).round(2))
    show("Means over the sets", runs.mean().groupby(level=1).mean().round(3))
    worst = pd.DataFrame({"type": gain.idxmin(axis=1), "gain": gain.min(axis=1).round(1)})
    show("The type whose purity gains least from the import", worst)
