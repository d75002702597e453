"""The figures for the fit, error bars, marker tests and batch removal."""

import numpy as np
import pandas as pd
import scanpy as sc

import scanpy_lag as sl
from tests import data, metrics
from tests.benchmarks.common import show, start
from tests.benchmarks.pipelines import log1p, plain_pca


def simulated_genes():
    rows = {}
    for mean_count in (0.01, 0.05, 0.2, 1, 5, 30):
        for sigma2 in (0.25, 1, 2.5):
            adata = data.simulate(4000, np.full(100, mean_count), sigma2)
            sl.pp.latent_log(adata, "depth", uncertainty=True)
            error, var = np.abs(adata.layers["lag"] - adata.layers["truth"]), adata.var
            rows[mean_count, sigma2] = {
                "error of sigma2, %": 100 * np.median(np.abs(var["lag_sigma2"] / sigma2 - 1)),
                "excess of mu": np.median(var["lag_mu"] - var["mu"]),
                "coverage, %": 100 * np.mean(error < 1.96 * adata.layers["lag_sd"]),
            }
    table = pd.DataFrame(rows).T.rename_axis(["mean count", "sigma2"]).unstack()
    show("4,000 cells, 100 genes for each setting", table.round(2))


def nulls():
    rows = {}
    for size, share in ((1350, 0.5), (1350, 0.25), (1350, 0.1), (20, 1)):
        null = data.split(data.read("pbmc3k", 3), size, share, np.random.default_rng(0))
        found = rows[f"{size} cells at {share:.0%}"] = {}
        for name, log in (("log1p", sc.pp.log1p), ("swap", sl.pp.log1p)):
            log1p(adata := null.copy(), 1e4, log)
            for method in ("wilcoxon", "t-test"):
                found[f"{name}, {method}"] = metrics.discoveries(adata, method=method)
        found["ours"] = metrics.discoveries(adata, test=sl.tl.rank_genes_groups)
    show("False discoveries at 5% FDR in pbmc3k", pd.DataFrame(rows))


def power():
    rows = {}
    for size, change, share in ((20, 1.2, 1), (200, 0.45, 1), (1000, 0.25, 1), (1000, 0.25, 0.5)):
        inside, effect = np.arange(2000) < size, np.resize([change, -change, *[0] * 8], 5000)
        adata = data.simulate(
            2000, np.geomspace(0.02, 5, 5000), 0.6, effect=np.outer(inside, effect)
        )
        adata = data.thin(adata, np.where(inside, share, 1), np.random.default_rng(0))
        adata.obs["side"] = pd.Categorical(np.where(inside, "a", "b"))
        sl.pp.latent_log(adata, lazy=True)
        tables = {"ours": metrics.side_table(adata, sl.tl.rank_genes_groups)}
        log1p(adata, None)
        for ties in (False, True):
            tables[f"Wilcoxon, tie_correct={ties}"] = metrics.side_table(
                adata, method="wilcoxon", tie_correct=ties
            )
        rows[f"{size} cells at {share:.0%}"] = {
            name: metrics.power(table["scores"], effect != 0) for name, table in tables.items()
        }
    show("Effects found at a true error rate of 1%", pd.DataFrame(rows).round(1))


def batch_removal():
    adata = data.read("kang_ifnb", 3)
    ours = sl.pp.latent_log(adata, covariates="batch", remove_covariates=True, copy=True)
    scores = {"ours": sl.pp.pca(ours, 30, copy=True).obsm["X_pca"]}
    scores["ours, sc.pp.pca of the layer"] = plain_pca(ours.layers["lag"])
    log1p(adata, None)
    scores["log1p"] = plain_pca(adata.X)
    sc.pp.combat(adata)
    scores["log1p + combat"] = plain_pca(adata.X)
    rows = {
        name: {
            "mixing": metrics.mixing(each, adata.obs["batch"]),
            "purity": metrics.purity(each, adata.obs["label"]),
        }
        for name, each in scores.items()
    }
    show("Removing the stimulus from kang_ifnb", pd.DataFrame(rows).T.round(1))


if __name__ == "__main__":
    start(__doc__)
    for part in (simulated_genes, nulls, power, batch_removal):
        part()
