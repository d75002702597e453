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
both_forms = pytest.mark.parametrize("sparse", [True, False])


@pytest.fixture
def cleaned(adata):
    """Fractional counts, with library sizes from before a fifth of the counts was removed."""
    adata.obs["total_counts"] = data.row_sums(adata.X)
    adata.X.data *= np.random.default_rng(0).uniform(0.7, 0.9, adata.X.nnz).astype("float32")
    return adata


def estimates_in(log):
    return [line for line in log["warning"] if "are estimates" in line]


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


@both_forms
@pytest.mark.parametrize("after_a_fit", [False, True])
def test_our_log1p_warns_if_it_keeps_estimates(cleaned, sparse, after_a_fit):
    scanpy.pp.normalize_total(cleaned, target_sum=1e4)
    if after_a_fit:  # whose spot checks agree with the estimates, as it made the same
        sl.pp.latent_log(cleaned, key_added="lag")
        del cleaned.layers["lag"]
    with pytest.warns(UserWarning, match="are estimates.*ambient RNA"):
        sl.pp.log1p(cleaned, sparse=sparse)


@pytest.mark.parametrize("known_from", ["layer", "fit"])
def test_counts_that_can_be_verified_draw_no_warning(cleaned, known_from):
    given = cleaned.X.copy()
    if known_from == "layer":  # as the warning advises
        cleaned.layers["counts"] = cleaned.X.copy()
    else:
        sl.pp.latent_log(cleaned, values="counts")
    scanpy.pp.normalize_total(cleaned, target_sum=1e4)
    sl.pp.log1p(cleaned, sparse=True)
    close(cleaned.layers["counts"], given, 1e-3)


def test_large_counts_from_rounded_values_are_estimates(adata):
    adata.X.data[adata.X.indptr[:-1]] = 5001
    adata.obs["total_counts"] = data.row_sums(adata.X)
    scanpy.pp.normalize_total(adata, target_sum=1e4)
    adata.X = data.dense(adata.X).astype(np.float16)
    with pytest.warns(UserWarning, match="are estimates.*only approximate"):
        sl.pp.log1p(adata, sparse=True)


@both_forms
@pytest.mark.parametrize("taken_by", ["other counts", "another shape", "text"])
def test_the_counts_of_obsm_when_their_key_is_taken(adata, sparse, taken_by):
    counts = data.dense(adata.X)
    other = {
        "other counts": 2 * counts,
        "another shape": counts[:, :3],
        "text": pd.DataFrame({"name": adata.obs_names}, adata.obs_names),
    }[taken_by]
    adata.obsm["p"], adata.obsm["p_counts"] = counts.copy(), other.copy()
    with pytest.warns(UserWarning, match='kept in adata.obsm."p_counts_2"'):
        sl.pp.log1p(adata, obsm="p", sparse=sparse)
    np.testing.assert_array_equal(adata.obsm["p_counts"], other)
    close(adata.obsm["p_counts_2"], counts, 0)

    adata.obsm["p"] = counts.copy()  # the same counts are not kept twice
    sl.pp.log1p(adata, obsm="p", sparse=sparse)
    assert set(adata.obsm) == {"p", "p_counts", "p_counts_2"}
