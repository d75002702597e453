"""Counts and depths are recovered from values that were normalised, logged or rounded."""

import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import scanpy_lag as sl
from tests import data, metrics
from tests.checks import close, refused
from tests.speed import slow_except


def layer(adata, *arguments, **options):
    """Give the latent logs, and leave `adata` as it is."""
    return sl.pp.latent_log(adata, *arguments, copy=True, **options).layers["lag"]


@pytest.mark.parametrize("base", slow_except([None, 2, 10, 3, 1.5], None, 3))
@pytest.mark.parametrize("target_sum", slow_except([None, 1, 1e4, 1e6], None, 1e6))
def test_counts_are_recovered_at_any_target_sum_and_base(adata, expected, log, target_sum, base):
    close(sl.pp.latent_log(data.log_normalised(adata, target_sum, base).X), expected, 1e-6)
    assert "is logged; recovered" in log["info"][0]


@pytest.mark.parametrize("name", ["bulk_pasilla", "pollen", "starmap_mpfc", "worm_neuron"])
@pytest.mark.filterwarnings("ignore:.*too few genes")
def test_the_depths_of_logged_public_data_are_recovered(public, name):
    adata = public(name)
    found = sl.pp.latent_log(data.log_normalised(adata), lazy=True, copy=True)
    depth = found.obs["lag_depth"] * found.obs.get("lag_reads_per_molecule", 1)
    np.testing.assert_allclose(depth, data.row_sums(adata.X), rtol=1e-5)


STORAGE = {
    "float16": lambda x: x.astype(np.float16),
    "float16, read as float32": lambda x: x.astype(np.float16).astype(np.float32),
    "2 decimals": lambda x: x.round(2),
    "4 decimals": lambda x: x.round(4),
}


@pytest.mark.parametrize("storage", slow_except(STORAGE, "float16", "2 decimals"))
@pytest.mark.parametrize("is_logged", [False, True])
@pytest.mark.parametrize("target_sum", slow_except([None, 1e4], None))
def test_low_precision_needs_a_depth_column(adata, storage, is_logged, target_sum):
    library = data.row_sums(adata.X)
    expected = layer(adata[:250], library[:250])
    sc.pp.normalize_total(adata, target_sum=target_sum)
    adata.X = STORAGE[storage](np.log1p(data.dense(adata.X)) if is_logged else data.dense(adata.X))
    adata = adata[:250].copy()  # so that the target is no longer the median
    with refused(adata, "library sizes as depth_key|log-transformed"):
        sl.pp.latent_log(adata)
    close(layer(adata, library[:250]), expected, 0.015)
    adata.obs["total_counts"] = library[:250]
    close(layer(adata), expected, 0.015)


def test_counts_are_recovered_from_the_rounded_logs_of_pbmc68k_reduced():
    with warnings.catch_warnings(action="ignore"):
        raw = sc.datasets.pbmc68k_reduced().raw.to_adata()
    close(layer(raw), layer(sl.datasets.pbmc700(), "n_counts"), 1e-3)


@pytest.mark.parametrize("target_sum", [1e4, 1e6])
def test_values_rounded_to_whole_numbers_need_a_depth_column(adata, expected, target_sum):
    library = data.row_sums(adata.X)
    sc.pp.normalize_total(adata, target_sum=target_sum)
    adata.X.data = np.rint(adata.X.data)
    with pytest.raises(ValueError, match=r"rounded to whole numbers.*depth_key"):
        sl.pp.latent_log(adata.X)
    close(layer(adata, library), expected)


@pytest.mark.parametrize("route", ["layer", "logged, layer", "total_counts", "depth_key"])
def test_fractional_counts_are_recovered_from_a_layer_or_library_sizes(adata, route):
    adata = data.ambient_corrected(adata)
    expected, library = layer(adata, values="counts"), data.row_sums(adata.X)
    if "layer" in route:
        adata.layers["counts"] = adata.X.copy()
    if route == "total_counts":
        adata.obs["total_counts"] = library
    sc.pp.normalize_total(adata, target_sum=1e4)
    if "logged" in route:
        sc.pp.log1p(adata)
    close(layer(adata, library if route == "depth_key" else None), expected, 1e-3)


def test_the_advice_for_fractional_counts_is_right(adata):
    adata = data.ambient_corrected(adata)
    expected, library = layer(adata, values="counts"), data.row_sums(adata.X)
    sc.pp.normalize_total(adata, target_sum=1e4)
    adata.obs["total_counts"] = data.row_sums(adata.X)  # computed too late to help
    with refused(adata, '^(?!.*values="counts").*values="rates"'):
        sl.pp.latent_log(adata)
    close(layer(adata, library, values="rates"), expected, 1e-3)
    with refused(adata, "are normalised"):
        layer(adata, values="counts")
    sc.pp.log1p(adata)
    with refused(adata, "already log-transformed"):
        sl.pp.latent_log(adata)


def test_the_advice_for_small_real_counts_is_right():
    counts = np.random.default_rng(0).gamma(1.0, 1.0, (50, 30))
    with pytest.raises(ValueError, match='values="counts"'):
        sl.pp.latent_log(counts)
    close(sl.pp.latent_log(counts, values="counts"), sl.nlag(counts, counts.sum(axis=1) / 1e6))


@pytest.mark.parametrize("is_logged", [False, True])
def test_depths_follow_the_users_size_factors(adata, is_logged):
    factor = data.row_sums(adata.X) * np.random.default_rng(0).lognormal(0, 0.3, adata.n_obs) / 800
    total = adata.X.sum()
    adata.X = sparse.csr_matrix(adata.X.multiply(1 / factor[:, None]), dtype=np.float32)
    if is_logged:
        sc.pp.log1p(adata)
    sl.pp.latent_log(adata)
    np.testing.assert_allclose(adata.obs["lag_depth"], factor * total / factor.sum(), rtol=1e-5)


def test_a_dominant_gene_makes_no_markers_if_normalising_left_it_out(adata):
    """One gene has most of the counts in half of the cells. It is the only true marker."""
    high, library = np.arange(300) % 2 == 0, data.row_sums(adata.X)
    dominant = np.random.default_rng(0).poisson(library * np.where(high, 1.5, 0.001))
    adata = anndata.AnnData(sparse.hstack([adata.X, dominant[:, None]], "csr", "float32"))
    adata.obs["side"] = pd.Categorical(np.where(high, "a", "b"))
    assert metrics.discoveries(adata.copy(), test=sl.tl.rank_genes_groups) > 100
    adata = data.log_normalised(adata, exclude_highly_expressed=True, max_fraction=0.4)
    assert metrics.discoveries(adata, test=sl.tl.rank_genes_groups) == 1


@pytest.mark.parametrize("shuffled", slow_except([False, True], True))
@pytest.mark.parametrize("n_genes", [400, 390, 100])
def test_library_sizes_are_recovered_from_samples_normalised_apart(adata, n_genes, shuffled):
    """Each sample has its own median as the target sum, and genes are dropped after the join."""
    rng = np.random.default_rng(0)
    samples = [adata[:160], data.thin(adata[160:], 0.5, rng)]
    library = np.concatenate([data.row_sums(each.X) for each in samples])
    order = rng.permutation(300) if shuffled else np.arange(300)
    joined = anndata.concat([data.log_normalised(each, None) for each in samples])
    joined = sl.pp.latent_log(joined[order, :n_genes], copy=True)
    close(joined.obs["lag_depth"], library[order], 0)


def test_a_rerun_keeps_the_depths_only_if_genes_were_dropped(adata):
    library = data.row_sums(adata.X)
    sl.pp.latent_log(adata, 2 * library)
    sl.pp.latent_log(adata)  # the same genes, so the row sums replace the earlier depth_key
    close(adata.obs["lag_depth"], library, 0)
    part = adata[::2, :60].copy()
    for _ in range(2):
        sl.pp.latent_log(part)
        close(part.obs["lag_depth"], library[::2], 0)
    part = data.thin(part, 0.5, np.random.default_rng(0))  # new counts, so new depths
    sl.pp.latent_log(part)
    close(part.obs["lag_depth"], data.row_sums(part.X), 0)
