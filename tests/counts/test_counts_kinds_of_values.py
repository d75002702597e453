"""Telling counts, normalised counts, rates and transformed values apart."""

import numpy as np
import pytest
import scanpy as sc

import scanpy_lag as sl
from tests import data
from tests.checks import close, refused
from tests.speed import slow_except


@pytest.mark.parametrize("dtype", slow_except(["float32", "float64"], "float32"))
@pytest.mark.parametrize("target_sum", [None, 1, 1e4, 1e6])
def test_normalised_counts_are_recovered(adata, expected, target_sum, dtype, log):
    adata.X = adata.X.astype(dtype)
    sc.pp.normalize_total(adata, target_sum=target_sum)
    sl.pp.latent_log(adata)
    close(adata.layers["lag"], expected, 1e-6)
    assert "recovered" in log["info"][0]


@pytest.mark.parametrize("depth_key", [None, "library"])
def test_recovery_after_subsetting_genes(adata, depth_key):
    adata.obs["library"] = data.row_sums(adata.X)
    genes = np.argsort(-data.row_sums(adata.X.T))[:40]
    expected = sl.pp.latent_log(adata[:, genes], "library", copy=True).layers["lag"]
    sc.pp.normalize_total(adata, target_sum=2e4)
    close(sl.pp.latent_log(adata[:, genes], depth_key, copy=True).layers["lag"], expected, 1e-6)


def test_a_depth_column_gives_the_count_of_a_cell_with_one_gene(adata):
    counts = data.dense(adata.X)
    counts[0] = 0
    counts[0, 0] = 3
    adata.X = counts / counts.sum(axis=1, keepdims=True)
    assert "counts" not in sl.pp.latent_log(adata, copy=True).layers  # as they are a guess
    adata.obs["total_counts"] = counts.sum(axis=1)
    sl.pp.latent_log(adata)
    close(adata.layers["lag"], sl.pp.latent_log(counts), 1e-6)


@pytest.mark.parametrize(
    "name", ["bulk_pasilla", "microbiome_globalpatterns", "spatial_mob", "worm_neuron"]
)
def test_recovery_on_public_data(public, name):
    adata = public(name)
    depth = data.row_sums(adata.X)
    sc.pp.normalize_total(adata, target_sum=1e4)
    sl.pp.latent_log(adata, lazy=True)
    close(adata.obs["lag_depth"], depth, 0)


@pytest.mark.parametrize("decimals", slow_except([1, 3, 12], 3))
def test_fractional_counts_need_no_confirming(adata, decimals):
    counts = data.dense(adata.X).astype(float)
    adata.X = np.round(counts * np.random.default_rng(0).uniform(0.6, 1, counts.shape), decimals)
    guessed = sl.pp.latent_log(adata.X)
    sl.pp.latent_log(adata, values="counts")
    close(adata.layers["lag"], sl.nlag(adata.X, adata.X.sum(axis=1) / 1e6))
    close(guessed, adata.layers["lag"], 0)
    sl.pp.pca(adata, 3)


@pytest.mark.parametrize("decimals", slow_except([2, 12], 2))
def test_rates_need_to_be_declared_and_need_depths(adata, decimals):
    tpm = data.dense(adata.X) / np.random.default_rng(0).uniform(0.5, 5, adata.n_vars)
    adata.X = tpm = np.round(1e6 * tpm / tpm.sum(axis=1, keepdims=True), decimals)
    for depth_key in (None, "depth"):
        with refused(adata, 'values="rates"'):
            sl.pp.latent_log(adata, depth_key)
    with refused(adata, "needs depth_key"):
        sl.pp.latent_log(adata, values="rates")
    sl.pp.latent_log(adata, "depth", values="rates")
    offset = adata.obs[["depth"]].to_numpy() / 1e6
    close(adata.layers["lag"], sl.nlag(tpm * offset, offset))
    close(sl.pp.latent_log(tpm / 100, adata.obs["depth"], values="rates"), adata.layers["lag"])


def normalise_and_log(adata, base=None):
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata, base=base)


TRANSFORMS = {
    "log1p of counts": sc.pp.log1p,
    "log1p": normalise_and_log,
    "log2": lambda adata: normalise_and_log(adata, 2),
    "scaled": lambda adata: (normalise_and_log(adata), sc.pp.scale(adata)),
    "scaled, not centred": lambda adata: sc.pp.scale(adata, zero_center=False),
    "twice logged": lambda adata: (normalise_and_log(adata), sc.pp.log1p(adata)),
}


@pytest.mark.filterwarnings("ignore:.*densif")
@pytest.mark.parametrize("function", [sl.pp.latent_log, sl.pp.log1p])
@pytest.mark.parametrize("transform", slow_except(TRANSFORMS, "log1p", "twice logged", "scaled"))
def test_transformed_values_are_recovered_or_refused(adata, expected, transform, function):
    adata.layers["umis"] = adata.X.copy()
    TRANSFORMS[transform](adata)
    adata.uns.clear()
    if function is sl.pp.latent_log and transform.startswith("log"):
        function(adata)
    else:
        remedy = 'layer="' if function is sl.pp.latent_log else 'set adata.X = adata.layers."'
        with refused(adata, f'{remedy}(umis|counts)"'):
            function(adata)
        sl.pp.latent_log(adata, layer="umis")
    close(adata.layers["lag"], expected)


def test_the_message_points_to_raw(adata, expected):
    adata.raw = adata.copy()
    normalise_and_log(adata)
    with refused(adata, r"log-transformed.*adata\.raw"):
        sl.pp.latent_log(adata, values="counts")
    close(sl.pp.latent_log(adata.raw.to_adata().X), expected)


def test_counts_are_accepted_although_uns_says_that_they_are_logged(adata, expected):
    adata.uns["log1p"] = {"base": None}
    sl.pp.latent_log(adata)
    close(adata.layers["lag"], expected)


@pytest.mark.parametrize(
    ("value", "match"), [(np.nan, "NaN"), (np.inf, "infinite"), (-1, "negative"), (1e20, "above")]
)
def test_the_refusal_of_an_impossible_count_names_its_cell(adata, value, match):
    adata.X.data[adata.X.indptr[7]] = value
    with refused(adata, f'{match}.*"cell7"'):
        sl.pp.latent_log(adata)
