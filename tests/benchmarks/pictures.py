"""Draw the pictures of the README and of the pages on factors and batches."""

import numpy as np
import scanpy
from matplotlib import pyplot as plt

import scanpy_lag as sl
import scanpy_lag.scanpy
from tests import data
from tests.benchmarks.batches import prepared
from tests.benchmarks.common import start
from tests.benchmarks.pipelines import tutorial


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
    colors = np.where(counts.obs["side"] == "a", "#D55E00", "#0072B2")
    figure, axes = panels(2, 8)
    for ax, module in zip(axes, (scanpy, scanpy_lag.scanpy), strict=True):
        tutorial(adata := counts.copy(), module, legacy=True)
        ax.scatter(*embed(adata).T, c=colors, s=4, linewidths=0)
        ax.set_title(f"import {module.__name__} as sc", family="monospace")
    for label, color in (("full depth", "#0072B2"), ("a quarter of the depth", "#D55E00")):
        axes[0].scatter([], [], c=color, label=label)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(out / "uneven.png", dpi=90)


def factors(counts, out, gene="CD3D"):
    sl.pp.pca(adata := counts.copy())
    place, column = embed(adata), counts.var_names.get_loc(gene)
    values = {
        "log1p": data.dense(data.log_normalised(counts).X[:, column])[:, 0],
        "nlag": sl.pp.latent_log(counts.X)[:, column],
        "nlag with factors": sl.pp.latent_log(counts.X, n_factors=30)[:, column],
    }
    figure, axes = panels(3, 11)
    for ax, (name, each) in zip(axes, values.items(), strict=True):
        figure.colorbar(ax.scatter(*place.T, c=each, s=4, linewidths=0), shrink=0.7)
        ax.set_title(f"{gene}: {name}")
        label = counts.obs["label"].astype(str)
        print(
            f"{name}: T less B cells "
            f"{each[label.str.endswith(' T')].mean() - each[label == 'B'].mean():.2f}"
        )
    figure.savefig(out / "factors.png", dpi=85)


def batches(out):
    adata, sc = data.read("kang_ifnb", 3), scanpy_lag.scanpy
    adata = prepared(adata[np.random.default_rng(0).permutation(adata.n_obs)].copy(), sc)
    sc.pp.pca(adata)
    sc.pp.pca(adata, batch_key="batch", key_added="X_removed")
    sc.external.pp.harmony_integrate(adata, "batch", verbose=False)
    colors = np.where(adata.obs["batch"].cat.codes, "#D55E00", "#0072B2")
    figure, axes = panels(3, 11)
    titles = {"X_pca": "before", "X_removed": "batch_key", "X_pca_harmony": "harmony_integrate"}
    for ax, (basis, title) in zip(axes, titles.items(), strict=True):
        ax.scatter(*embed(adata, use_rep=basis).T, c=colors, s=4, linewidths=0)
        ax.set_title(title)
    figure.savefig(out / "batches.png", dpi=85)


if __name__ == "__main__":
    out, counts = start(__doc__).out, data.read("pbmc3k", 3)
    counts = counts[counts.obs["label"].notna()].copy()
    uneven(counts, out)
    factors(counts, out)
    batches(out)
