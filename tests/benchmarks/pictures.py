"""Draw the pictures of the README and the manual."""

import numpy as np
import scanpy
from matplotlib import pyplot as plt

import scanpy_lag as sl
import scanpy_lag.scanpy
from tests import data
from tests.benchmarks.batches import prepared
from tests.benchmarks.common import start
from tests.benchmarks.pipelines import tutorial

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#8C8C8C"


def embed(adata, **options):
    scanpy.pp.neighbors(adata, **options)
    scanpy.tl.umap(adata)
    return adata.obsm["X_umap"]


def panels(n, width):
    figure, axes = plt.subplots(1, n, figsize=(width, 3.4), layout="constrained")
    for ax in axes:
        ax.set_axis_off()
    return figure, axes


def uneven(counts, out):
    counts = data.split(counts, counts.n_obs // 2, 0.25, np.random.default_rng(0))
    colors = np.where(counts.obs["side"] == "a", ORANGE, BLUE)
    figure, axes = panels(2, 8)
    for ax, module in zip(axes, (scanpy, scanpy_lag.scanpy), strict=True):
        tutorial(adata := counts.copy(), module, legacy=True)
        ax.scatter(*embed(adata).T, c=colors, s=4, linewidths=0)
        ax.set_title(f"import {module.__name__} as sc", family="monospace")
    for label, color in (("full depth", BLUE), ("a quarter of the depth", ORANGE)):
        axes[0].scatter([], [], c=color, label=label)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(out / "uneven.png", dpi=90)


def factors(counts, out, gene="CD3D"):
    sl.pp.pca(adata := counts.copy())
    place, column = embed(adata), counts.var_names.get_loc(gene)
    values = {
        "log1p": data.dense(data.log_normalised(counts).X[:, column])[:, 0],
        "latent log": sl.pp.latent_log(counts.X)[:, column],
        "latent log with factors": sl.pp.latent_log(counts.X, n_factors=30)[:, column],
    }
    figure, axes = panels(3, 11)
    for ax, (name, each) in zip(axes, values.items(), strict=True):
        points = ax.scatter(*place.T, c=each, s=4, linewidths=0)
        unit = "log(1 + counts per 10,000)" if name == "log1p" else "log counts per million"
        figure.colorbar(points, shrink=0.7, label=unit)
        ax.set_title(f"{gene}: {name}")
        label = counts.obs["label"].astype(str)
        print(
            f"{name}: T less B cells "
            f"{each[label.str.endswith(' T')].mean() - each[label == 'B'].mean():.2f}"
        )
    figure.savefig(out / "factors.png", dpi=85)


def batches(_, out):
    adata, sc = data.read("kang_ifnb", 3), scanpy_lag.scanpy
    adata = prepared(adata[np.random.default_rng(0).permutation(adata.n_obs)].copy(), sc)
    sc.pp.pca(adata)
    sc.pp.pca(adata, batch_key="batch", key_added="X_removed")
    sc.external.pp.harmony_integrate(adata, "batch", verbose=False)
    colors = np.where(adata.obs["batch"].cat.codes, ORANGE, BLUE)
    figure, axes = panels(3, 11)
    titles = {"X_pca": "before", "X_removed": "batch_key", "X_pca_harmony": "harmony_integrate"}
    for ax, (basis, title) in zip(axes, titles.items(), strict=True):
        ax.scatter(*embed(adata, use_rep=basis).T, c=colors, s=4, linewidths=0)
        ax.set_title(title)
    for label, color in zip(adata.obs["batch"].cat.categories, (BLUE, ORANGE), strict=True):
        axes[0].scatter([], [], c=color, label=f"batch: {label}")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(out / "batches.png", dpi=85)


def problem(counts, out, gene="CD3D"):
    """Show log1p of one gene in T cells, half of which are thinned to a quarter of their depth."""
    cells = counts[counts.obs["label"].str.endswith(" T")].copy()
    cells = data.split(cells, cells.n_obs // 2, 0.25, np.random.default_rng(0))
    column, depth = cells.var_names.get_loc(gene), data.row_sums(cells.X)
    count = data.dense(cells.X[:, column])[:, 0]
    values = np.log1p(1e4 * count / depth)
    figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
    for label, color, chosen in (
        ("count of 0", BLUE, count == 0),
        ("count of 1", ORANGE, count == 1),
        ("count of 2 or more", GREY, count > 1),
    ):
        ax.scatter(depth[chosen], values[chosen], c=color, s=8, linewidths=0, label=label)
    fifths = np.array_split(np.argsort(depth), 5)
    means = [values[each].mean() for each in fifths]
    ax.plot([np.median(depth[each]) for each in fifths], means, "k-o", label="mean")
    print("mean log1p, from the shallowest fifth to the deepest:", np.round(means, 2))
    ax.set(xscale="log", xlabel="depth (total counts of the cell)", title=f"{gene} in T cells")
    ax.set_ylabel("log(1 + counts per 10,000)")
    ax.set_xticks(ticks := [200, 500, 1000, 2000, 5000], [f"{each:,}" for each in ticks])
    ax.minorticks_off()
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(out / "problem.png", dpi=100)


def transform(_, out, gene="CD3D"):
    """Show the value of each count in a shallow and a deep cell, under the prior of real cells."""
    adata, count = sl.datasets.pbmc700(), np.arange(9)
    sl.pp.latent_log(adata, "n_counts")
    prior = sl.Prior(*adata.var.loc[gene, ["lag_mu", "lag_sigma2"]])
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for name, depth, color in (("shallow", 500, ORANGE), ("deep", 10_000, BLUE)):
        label = f"a {name} cell, of {depth:,} counts"
        left.plot(count, np.log1p(1e4 * count / depth), "o-", color=color, label=label)
        right.plot(count, sl.nlag(count, depth / 1e6, prior), "o-", color=color)
    right.axhline(prior.mu, color=GREY, linestyle="--", label=f"the typical level of {gene} (mu)")
    left.set(title="normalize_total and log1p", ylabel="log(1 + counts per 10,000)")
    right.set(title="latent_log", ylabel="log counts per million")
    for ax in (left, right):
        ax.set_xlabel(f"count of {gene}")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(out / "transform.png", dpi=100)


PICTURES = {each.__name__: each for each in (problem, transform, uneven, factors, batches)}

if __name__ == "__main__":
    options = start(__doc__, parts=(list(PICTURES), "which pictures to draw"))
    counts = data.read("pbmc3k", 3)
    counts = counts[counts.obs["label"].notna()].copy()
    for part in options.parts:
        PICTURES[part](counts, options.out)
