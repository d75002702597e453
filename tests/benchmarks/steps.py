"""The figures for the fit, error bars, marker tests, covariates and reads."""

import numpy as np
import pandas as pd
import scanpy as sc
from scipy import stats

import scanpy_lag as sl
import scanpy_lag.scanpy as drop_in
from tests import data, metrics
from tests.benchmarks.common import show, start
from tests.benchmarks.pipelines import log1p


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
        log1p(adata := null.copy(), 1e4)
        for method in ("wilcoxon", "t-test"):
            found[method] = metrics.discoveries(adata, method=method)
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


def knockdowns():
    """In each of 30 groups of 25 T cells, one gene with a mean count of 0.7 to 5 falls tenfold."""
    cells, rows = data.read("pbmc3k"), {}
    cells = data.seen_in(cells[cells.obs["label"].astype(str).str.contains("CD4 T")], 10)
    for seed in range(3):
        rng, counts, adata = np.random.default_rng(seed), data.dense(cells.X), cells.copy()
        means, guide = counts.mean(axis=0), rng.permutation(adata.n_obs) // 25
        targets = rng.choice(np.flatnonzero((means > 0.7) & (means < 5)), 30, replace=False)
        hit = np.flatnonzero(guide < 30), targets[guide[guide < 30]]
        counts[hit] = rng.binomial(counts[hit].astype(int), 0.1)
        adata.X, adata.obs["guide"] = counts, pd.Categorical(np.minimum(guide, 30).astype(str))
        log1p(adata, 1e4)
        for method in ("lag", "wilcoxon"):
            drop_in.tl.rank_genes_groups(adata, "guide", reference="30", method=method)
            found = sc.get.rank_genes_groups_df(adata, None, pval_cutoff=0.05)
            true = found["names"] == adata.var_names[targets[found["group"].astype(int)]]
            rows[method, seed] = {"found": true.sum(), "false": (~true).sum()}
    show("Of 90 knockdowns, at 5% FDR", pd.DataFrame(rows).T.groupby(level=0).sum())


def correlations():
    """Twenty pairs of each kind in 3,000 cells. Logs are of mean counts."""
    rng, shape, rows = np.random.default_rng(0), (3000, 20, 2), {}

    def lognormal(r, mean):
        return (
            np.log(mean)
            - 0.4
            + 0.8**0.5 * rng.multivariate_normal([0, 0], [[1, r], [r, 1]], shape[:2])
        )

    def types(shares, logs):
        return np.array(logs)[rng.choice(len(shares), (3000, 1), p=shares)] + rng.normal(
            0, 0.45, shape
        )

    for name, logs in {
        **{f"mean {m}, r {r}": lognormal(r, m) for m in (1, 0.2) for r in (0.6, -0.6)},
        "independent": lognormal(0, 1),
        "two types": types([0.5, 0.3, 0.2], [[-3, -3], [1, -3], [-3, 1]]),
        "rare marker": types([0.98, 0.02], [[-4, 1], [2, 2.2]]),
    }.items():
        logs = logs.reshape(3000, -1)
        adata = data.from_log_rates(logs + np.log(500), 2000 * rng.lognormal(0, 0.5, 3000), rng)
        sl.pp.latent_log(adata, "depth")
        tables = (
            np.corrcoef(logs.T),
            *sl.tl.gene_correlation(adata, adata.var_names, return_se=True),
        )
        truth, r, se = (np.diag(each, 1)[::2] for each in tables)
        covered = np.abs(r - truth) < 1.96 * se
        rows[name] = np.nanmean([truth, r, se, np.where(np.isnan(r), np.nan, covered)], axis=1)
    show("Correlations", pd.DataFrame(rows, ["true", "found", "error", "covered"]).T.round(2))


def regression():
    """Is regressing the import's scores as good as a numeric covariate in the prior?"""
    adata, rows = data.read("pbmc3k", 3), {}
    adata = adata[adata.obs["label"].notna()].copy()
    mitochondrial = adata[:, adata.var_names.str.startswith("MT-")].X
    adata.obs["total"] = data.row_sums(adata.X)
    adata.obs["share"], keys = data.row_sums(mitochondrial) / adata.obs["total"], ["total", "share"]
    for name, module in (("scanpy", sc), ("the import", drop_in)):
        log1p(each := adata.copy(), 1e4, module.pp.log1p)
        module.pp.highly_variable_genes(each, n_top_genes=2000, subset=True)
        module.pp.regress_out(each, keys)
        module.pp.scale(each, max_value=10)
        rows[name] = module.pp.pca(each, 30, copy=True).obsm["X_pca"]
    each.X = each.layers["counts"]
    sl.pp.latent_log(each, covariates=keys, remove_covariates=True)
    rows["in the prior"] = sl.pp.pca(each, 30, copy=True).obsm["X_pca"]
    purity = {name: metrics.purity(scores, adata.obs["label"]) for name, scores in rows.items()}
    show("Purity of pbmc3k without depth and mitochondrial share", pd.Series(purity).round(1))


def amplified():
    rows, rng = {}, np.random.default_rng(0)
    umis = data.read("pbmc3k", 3)
    umis = umis[umis.obs["label"].notna()].copy()
    for when in ("before", "after"):
        some = data.split(umis, umis.n_obs // 2, 0.25 if when == "before" else 1, rng)
        shallow = (some.obs["side"] == "a") & (when == "after")
        reads = data.amplify(some, np.where(shallow, 12, 50), rng)
        for name, adata, values in (
            ("UMIs", some, "counts"),
            ("reads", reads, "reads"),
            ("as counts", reads, "counts"),
        ):
            adata = sl.pp.latent_log(adata, values=values, lazy=True, copy=True)
            sl.pp.pca(adata, 30)
            rows[when, name] = {
                "purity": metrics.purity(adata.obsm["X_pca"], adata.obs["label"]),
                "mixing": metrics.mixing(adata.obsm["X_pca"], adata.obs["side"]),
                "false markers": metrics.discoveries(adata, test=sl.tl.rank_genes_groups),
            }
    show("pbmc3k, amplified; half at a quarter of the depth", pd.DataFrame(rows).T.round(1))


def gini(values):
    ordered = np.sort(values[np.isfinite(values)])
    return (
        (2 * np.arange(1, ordered.size + 1) - ordered.size - 1)
        @ ordered
        / ordered.size
        / ordered.sum()
    )


def smfish():
    adata = data.read("torre_dropseq_fish")
    sl.pp.latent_log(adata, "total_counts")
    fish = adata.uns["fish"]
    seen = adata.var_names[data.row_sums(adata.X.T) >= 100]  # fewer counts say little of sigma2
    genes = [gene for gene in fish if gene in seen and gene != "GAPDH"]
    truth = (fish[genes].div(fish["GAPDH"].where(fish["GAPDH"] > 0), axis=0)).apply(
        lambda x: gini(x.to_numpy())
    )
    estimates = {
        "from sigma2": 2 * stats.norm.cdf(np.sqrt(adata.var["lag_sigma2"][genes] / 2)) - 1,
        "normalised counts": adata.to_df()[genes]
        .div(adata.obs["total_counts"], axis=0)
        .apply(lambda x: gini(x.to_numpy())),
        "exp of the layer": np.exp(adata.to_df("lag")[genes]).apply(lambda x: gini(x.to_numpy())),
    }
    errors = {name: np.abs(each - truth).mean() for name, each in estimates.items()}
    show(f"Mean error of the Gini coefficient of {len(genes)} genes", pd.Series(errors).round(2))


if __name__ == "__main__":
    every = (simulated_genes, nulls, power, knockdowns, correlations, regression, amplified, smfish)
    parts = {part.__name__: part for part in every}
    for name in start(__doc__, parts=(list(parts), "which to run")).parts:
        parts[name]()
