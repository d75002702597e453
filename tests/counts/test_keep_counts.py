"""The counts that are kept are those that were given, or a warning says that they are estimates."""

import numpy as np
import pandas as pd
import pytest
import scanpy

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from tests import data
from tests.checks import close

pytestmark = pytest.mark.filterwarnings("ignore:.*densif")


@pytest.fixture
def cleaned(adata):
    """Fractional counts, with library sizes from before a fifth of the counts was removed."""
    adata.obs["total_counts"] = data.row_sums(adata.X)
    adata.X.data *= np.random.default_rng(0).uniform(0.7, 0.9, adata.X.nnz).astype("float32")
    return adata


def estimates_in(log):
    return [line for line in log["info"] if "are estimates" in line]


@pytest.mark.containers("dense", "csr", "csc", "dask")
def test_the_import_keeps_the_fractional_counts_that_it_was_given(cleaned, container, log):
    held = container(cleaned)
    sc.pp.normalize_total(held, target_sum=1e4)
    sc.pp.log1p(held)
    sc.pp.scale(held)
    close(held.layers["counts"], cleaned.X, 0)
    close(held.obs["lag_depth"], data.row_sums(cleaned.X), 1e-2)
    assert not estimates_in(log)


def test_they_are_kept_beside_the_counts_from_before_the_removal(cleaned):
    given, before = cleaned.X.copy(), (cleaned.X / 0.8).ceil()
    cleaned.layers["counts"] = before.copy()
    sc.pp.normalize_total(cleaned)
    sc.pp.log1p(cleaned)
    close(cleaned.layers["counts"], before, 0)
    close(cleaned.layers["lag_counts"], given, 0)


def test_values_that_are_logged_or_normalised_are_not_kept_as_counts(cleaned):
    del cleaned.obs["total_counts"]
    scanpy.pp.normalize_total(cleaned, target_sum=1e4)
    for each in (cleaned, scanpy.pp.log1p(cleaned, copy=True)):
        sc.pp.normalize_total(each)
        assert "counts" not in each.layers


@pytest.mark.parametrize("step", [sc.pp.normalize_total, sc.pp.log1p, sc.pp.scale])
def test_the_import_says_if_it_keeps_estimates(cleaned, step, log):
    scanpy.pp.normalize_total(cleaned, target_sum=1e4)
    step(cleaned)
    assert len(estimates_in(log)) == 1


@pytest.mark.parametrize("function", [sl.pp.log1p, sl.pp.latent_log])
def test_estimates_do_not_pass_for_the_counts_and_get_scanpys_log(cleaned, function, log):
    scanpy.pp.normalize_total(cleaned, target_sum=1e4)
    expected = cleaned.X.log1p()
    function(cleaned)
    close(cleaned.X, expected, 0)
    assert ("counts" in cleaned.layers, "lag_counts" in cleaned.layers) == (False, True)
    assert "ambient RNA" in estimates_in(log)[0]


@pytest.mark.parametrize("known_from", ["layer", "fit", "row sums"])
def test_counts_that_can_be_verified_draw_no_warning(cleaned, known_from):
    given = cleaned.X.copy()
    if known_from == "layer":  # as the warning advises
        cleaned.layers["counts"] = cleaned.X.copy()
    elif known_from == "row sums":
        cleaned.obs["total_counts"] = data.row_sums(cleaned.X)
    else:
        sl.pp.latent_log(cleaned, values="counts")
    scanpy.pp.normalize_total(cleaned, target_sum=1e4)
    sl.pp.log1p(cleaned)
    close(cleaned.layers["counts"], given, 1e-3)


def test_large_counts_from_rounded_values_are_estimates(adata, log):
    adata.X.data[adata.X.indptr[:-1]] = 5001
    adata.obs["total_counts"] = data.row_sums(adata.X)
    scanpy.pp.normalize_total(adata, target_sum=1e4)
    adata.X = data.dense(adata.X).astype(np.float16)
    sl.pp.log1p(adata)
    assert "only approximate" in estimates_in(log)[0]


@pytest.mark.parametrize("taken_by", ["other counts", "another shape", "text"])
def test_the_counts_of_obsm_when_their_key_is_taken(adata, taken_by):
    counts = data.dense(adata.X)
    other = {
        "other counts": 2 * counts,
        "another shape": counts[:, :3],
        "text": pd.DataFrame({"name": adata.obs_names}, adata.obs_names),
    }[taken_by]
    adata.obsm["p"], adata.obsm["p_counts"] = counts.copy(), other.copy()
    with pytest.warns(UserWarning, match='kept in adata.obsm."p_counts_2"'):
        sl.pp.log1p(adata, obsm="p")
    np.testing.assert_array_equal(adata.obsm["p_counts"], other)
    close(adata.obsm["p_counts_2"], counts, 0)

    adata.obsm["p"] = counts.copy()  # the same counts are not kept twice
    sl.pp.log1p(adata, obsm="p")
    assert set(adata.obsm) == {"p", "p_counts", "p_counts_2"}
