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


def rate_ticks(axis, zero_at, rates):
    """Label an axis of log rates by the rates. 0 has no log, and is drawn at `zero_at`."""
    axis.set_ticks([zero_at, *np.log(rates)], ["0", *(f"{rate:,}" for rate in rates)])


def factors(counts, out, gene="CD3D", zero_at=0.0):
    """Show one gene in three cell types, at face value and as latent logs, on one axis."""
    column, depth = counts.var_names.get_loc(gene), data.row_sums(counts.X)
    count = data.dense(counts.X[:, column])[:, 0]
    face_value = np.log(1e6 * count / depth, out=np.full(len(count), zero_at), where=count > 0)
    alone, with_factors = (sl.pp.latent_log(counts.X, n_factors=n)[:, column] for n in (None, 30))
    values = {
        "Counts at face value\nAll zeros look alike": face_value,
        "latent_log(adata)\nZeros go near the gene's typical level": alone,
        "latent_log(adata, n_factors=30)\nZeros go near similar cells": with_factors,
    }
    label = counts.obs["label"].astype(str)
    types = {
        "T cells": label.str.endswith(" T").to_numpy(),
        "B cells": (label == "B").to_numpy(),
        "monocytes": label.str.endswith("Mono").to_numpy(),
    }
    jitter = np.random.default_rng(0).uniform(-0.3, 0.3, counts.n_obs)
    figure, axes = plt.subplots(1, 3, figsize=(10, 4), sharey=True, layout="constrained")
    for ax, (title, each) in zip(axes, values.items(), strict=True):
        for x, cells in enumerate(types.values()):
            for color, chosen in ((BLUE, cells & (count > 0)), (ORANGE, cells & (count == 0))):
                ax.scatter(x + jitter[chosen], each[chosen], c=color, s=7, linewidths=0, alpha=0.6)
            pooled = np.log(1e6 * count[cells].sum() / depth[cells].sum())
            ax.hlines(pooled, x - 0.4, x + 0.4, color="black")
        ax.set_title(title, size=11)
        ax.set_xticks(range(len(types)), list(types))
        ax.spines[["top", "right"]].set_visible(False)
        difference = each[types["T cells"]].mean() - each[types["B cells"]].mean()
        print(f"{title.splitlines()[0]}: T less B cells {difference:.2f}")
    rate_ticks(axes[0].yaxis, zero_at, [10, 100, 1000, 10_000])
    axes[0].set_ylabel(f"{gene}, counts per million (log scale)")
    axes[0].scatter([], [], c=BLUE, label=f"a cell with counts of {gene}")
    axes[0].scatter([], [], c=ORANGE, label="a cell with a count of 0")
    axes[0].plot([], [], color="black", label="all cells of the type, pooled")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(out / "factors.png", dpi=90)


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


def transform(_, out, gene="CD3D", zero_at=2.0):
    """Show how far the latent log moves a count from its face value, under a real gene's prior."""
    adata = sl.datasets.pbmc700()
    sl.pp.latent_log(adata, "n_counts")
    prior = sl.Prior(*adata.var.loc[gene, ["lag_mu", "lag_sigma2"]])
    cases = [
        (0, 500, "A zero in a shallow cell says little"),
        (0, 10_000, "A zero in a deep cell means a low level"),
        (1, 500, "A single count is partly luck"),
        (20, 10_000, "Many counts are taken as they are"),
    ]
    figure, ax = plt.subplots(figsize=(10, 3.4), layout="constrained")
    for y, (count, depth, meaning) in enumerate(cases):
        face_value = np.log(1e6 * count / depth) if count else zero_at
        latent = sl.nlag(np.array([count]), depth / 1e6, prior)[0]
        ax.plot(face_value, y, "o", color=GREY, markerfacecolor="white", markersize=12)
        ax.plot(latent, y, "o", color=BLUE, markersize=8)
        if abs(latent - face_value) > 0.3:  # A shorter arrow would hide under the two markers.
            arrow = {"arrowstyle": "->", "color": GREY, "shrinkA": 7, "shrinkB": 5}
            ax.annotate("", (latent, y), (face_value, y), arrowprops=arrow)
        ax.text(1.01, y, meaning, va="center", transform=ax.get_yaxis_transform())
    ax.axvline(prior.mu, color=ORANGE, linestyle="--")
    rows = [f"count of {count}\nin a cell of depth {depth:,}" for count, depth, _ in cases]
    ax.set_yticks(range(len(cases)), rows)
    rate_ticks(ax.xaxis, zero_at, [50, 200, 1000, 2000])
    ax.set(xlabel=f"{gene}, counts per million (log scale)", ylim=(len(cases) - 0.5, -0.5))
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.tick_params(left=False)
    ax.plot(
        [],
        [],
        "o",
        color=GREY,
        markerfacecolor="white",
        markersize=10,
        label="the count at face value",
    )
    ax.plot([], [], "o", color=BLUE, markersize=8, label="its latent log")
    ax.plot([], [], "--", color=ORANGE, label="the gene's typical level")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(out / "transform.png", dpi=100)


PICTURES = {each.__name__: each for each in (problem, transform, uneven, factors, batches)}

if __name__ == "__main__":
    options = start(__doc__, parts=(list(PICTURES), "which pictures to draw"))
    counts = data.read("pbmc3k", 3)
    counts = counts[counts.obs["label"].notna()].copy()
    for part in options.parts:
        PICTURES[part](counts, options.out)
