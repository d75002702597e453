"""Real and simulated counts, for tests and benchmarks."""

import os
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse

#: The public data sets listed in docs/benchmarks.md. They are not part of the repository.
DATA = Path(os.environ.get("SCANPY_LAG_DATA", Path(__file__).parents[2] / "shared" / "data"))


def read(name, min_cells=0):
    adata = anndata.read_h5ad(DATA / f"{name}.h5ad")
    return seen_in(adata, min_cells) if min_cells else adata


def seen_in(adata, min_cells):
    return adata[:, adata.X.getnnz(axis=0) >= min_cells].copy()


def row_sums(matrix):
    return np.asarray(matrix.astype(np.float64).sum(axis=1)).ravel()


def dense(matrix):
    matrix = matrix.compute() if hasattr(matrix, "compute") else matrix
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def thin(adata, share, rng):
    """Keep each count of each cell with that cell's probability."""
    adata = adata.copy()
    matrix = adata.X
    keep = np.repeat(np.broadcast_to(share, adata.n_obs), np.diff(matrix.indptr))
    matrix.data = rng.binomial(matrix.data.astype(np.int64), keep).astype(np.float32)
    matrix.eliminate_zeros()
    return adata


def split(adata, size, share, rng):
    """Put `size` random cells in group "a" of obs["side"], and thin them to `share`."""
    chosen = rng.permutation(adata.n_obs) < size
    adata = thin(adata, np.where(chosen, share, 1), rng)
    adata.obs["side"] = pd.Categorical(np.where(chosen, "a", "b"))
    return adata


def split_donors(adata, rng, per_side=4, changed=0.1, share=1.0, *, paired=False):
    """Put donors, or if `paired` cells, on random sides. Halve some genes, and thin one side.

    Give the genes with 40 counts, and which of them were changed.
    """
    donors = rng.permutation(adata.obs["donor"].unique().tolist())
    adata = adata[adata.obs["donor"].isin(donors[: 2 * per_side])]
    adata = adata[:, row_sums(adata.X.T) >= 40].copy()
    first = rng.random(adata.n_obs) < 0.5 if paired else adata.obs["donor"].isin(donors[:per_side])
    first, which = np.asarray(first), rng.random(adata.n_vars) < changed
    halved = which & ((rng.random(adata.n_vars) < 0.5) == first[:, None])
    keep = np.where(halved, 0.5, 1) * np.where(first, share, 1)[:, None]
    adata.X = sparse.csr_matrix(rng.binomial(dense(adata.X).astype(int), keep), dtype=np.float32)
    adata.obs["side"] = pd.Categorical(np.where(first, "a", "b"))
    return adata, which


def from_log_rates(log_rate, depth, rng):
    """Sample counts from log rates per million. The truth is kept in layers["truth"]."""
    counts = rng.poisson(np.exp(log_rate) * depth[:, None] / 1e6)
    n_cells, n_genes = counts.shape
    return anndata.AnnData(
        sparse.csr_matrix(counts, dtype=np.float32),
        pd.DataFrame({"depth": depth}, [f"cell{i}" for i in range(n_cells)]),
        pd.DataFrame(index=[f"gene{j}" for j in range(n_genes)]),
        layers={"truth": log_rate},
    )


def simulate(n_cells, mean_count, sigma2, *, seed=0, effect=0.0, depth_sd=0.5):
    """Sample the model itself: independent genes with these mean counts and variances."""
    rng = np.random.default_rng(seed)
    mean_count, sigma2 = np.broadcast_arrays(mean_count, sigma2)
    depth = np.rint(5000 * rng.lognormal(0, depth_sd, n_cells))
    mu = np.log(mean_count * 1e6 / depth.mean()) - sigma2 / 2
    adata = from_log_rates(rng.normal(mu, sigma2**0.5, (n_cells, mu.size)) + effect, depth, rng)
    adata.var["mu"], adata.var["sigma2"] = mu, sigma2
    return adata


def simulate_types(n_cells=300, n_genes=400, *, seed=0, n_types=4, median_depth=800, depth_sd=0.5):
    """Sample cell types with gradients inside them. obsm["state"] holds the true positions."""
    rng = np.random.default_rng(seed)
    label = rng.integers(n_types, size=n_cells)
    state = np.hstack([np.eye(n_types)[label], rng.normal(0, 0.35, (n_cells, 4))])
    programs = rng.normal(0, 1.2, (state.shape[1], n_genes)) * (
        rng.random((state.shape[1], n_genes)) < 0.2
    )
    signal = state @ programs
    log_rate = rng.normal(0, 1.5, n_genes) + signal + rng.normal(0, 0.3, signal.shape)
    log_rate += np.log(1e6 / np.exp(log_rate).sum(axis=1, keepdims=True))
    adata = from_log_rates(
        log_rate, np.rint(median_depth * rng.lognormal(0, depth_sd, n_cells)), rng
    )
    adata.obs["label"] = pd.Categorical([f"type{k}" for k in label])
    adata.obsm["state"] = state @ np.linalg.qr(programs.T)[1].T  # same distances as `signal`
    return adata


def simulate_batches(n_cells=900, seed=0):
    """Give three batches unequal shares of the types, and the last all of "type3".

    varm["effects"] holds their effects, and layers["truth"] the log rates without them.
    """
    rng, types = np.random.default_rng(seed), simulate_types(n_cells, seed=seed, median_depth=1500)
    shares = np.array([[0.7, 0.15, 0.15], [0.15, 0.7, 0.15], [0.4, 0.4, 0.2], [0, 0, 1]])
    batch = rng.multinomial(1, shares[types.obs["label"].cat.codes]).argmax(axis=1)
    effects = rng.normal(0, 0.5, (types.n_vars, 3))
    effects -= effects[:, batch].mean(axis=1, keepdims=True)
    truth = types.layers["truth"]
    adata = from_log_rates(truth + effects.T[batch], types.obs["depth"].to_numpy(), rng)
    adata.layers["truth"], adata.varm["effects"] = truth, effects
    adata.obs["label"] = types.obs["label"]
    adata.obs["batch"] = pd.Categorical([f"b{k}" for k in batch])
    return adata


def with_known_effects(blood):
    """Thin each gene in one of two batches. The second has 90% of the monocytes, and no B cell."""
    adata, rng = blood[blood.obs["label"].notna()].copy(), np.random.default_rng(0)
    label = adata.obs["label"].astype(str)
    chance = np.select([label.str.contains("Mono"), label == "B"], [0.9, 0], 0.4)
    batch = (rng.random(adata.n_obs) < chance).astype(int)
    effects = np.minimum(np.outer(rng.normal(0, 0.5, adata.n_vars), [-1, 1]), 0)
    counts = rng.binomial(dense(adata.X).astype(int), np.exp(effects.T[batch]))
    adata.X, adata.varm["effects"] = sparse.csr_matrix(counts, dtype=np.float32), effects
    adata.obs["batch"] = pd.Categorical(batch.astype(str))
    return adata


def log_normalised(adata, target_sum=1e4, base=None, **options):
    adata = adata.copy()
    sc.pp.normalize_total(adata, target_sum=target_sum, **options)
    sc.pp.log1p(adata, base=base)
    return adata


def ambient_corrected(adata):
    """Subtract a share of the mean profile, which leaves counts that are not whole."""
    adata, counts = adata.copy(), dense(adata.X).astype(float)
    ambient = 0.08 * np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    adata.X = sparse.csr_matrix(np.maximum(counts - ambient, 0), dtype=np.float32)
    return adata


def amplify(adata, reads_per_molecule, rng):
    """Give each molecule a geometric number of reads, with its cell's mean; some get none."""
    adata = adata.copy()
    mean = np.repeat(np.broadcast_to(reads_per_molecule, adata.n_obs), np.diff(adata.X.indptr))
    adata.X.data = rng.negative_binomial(adata.X.data, 1 / (1 + mean)).astype(np.float32)
    adata.X.eliminate_zeros()
    return adata
