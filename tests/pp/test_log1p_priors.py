"""`sl.pp.log1p(prior=...)`: samples that are transformed apart can be joined."""

import pickle

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import scanpy_lag as sl
from tests import containers, data, metrics
from tests.checks import close, refused

both_forms = pytest.mark.parametrize("sparse", [True, False])


@pytest.fixture
def cells(adata):
    """Two samples of the same cells, of which "a" has a third of the depth."""
    return data.split(adata, 150, 0.33, np.random.default_rng(0))


def logged(adata, target_sum=None, **options):
    adata = adata.copy()
    if target_sum != "not normalised":
        sc.pp.normalize_total(adata, target_sum=target_sum)
    sl.pp.log1p(adata, **options)
    return adata


def apart(cells, target_sum=None, **options):
    samples = [logged(cells[cells.obs["side"] == side], target_sum, **options) for side in "ab"]
    return anndata.concat(samples)[cells.obs_names].copy()


@both_forms
@pytest.mark.parametrize("target_sum", ["not normalised", None, 1e4, 1234])
def test_samples_get_the_values_of_their_reference(cells, target_sum, sparse, tmp_path):
    together = logged(cells, target_sum, sparse=sparse)
    prior = sl.Prior.from_anndata(together)
    prior.save(tmp_path / "prior.csv")
    loaded, unpickled = sl.Prior.load(tmp_path / "prior.csv"), pickle.loads(pickle.dumps(prior))
    for each in (together, together[:20], loaded, unpickled):
        close(apart(cells, target_sum, sparse=sparse, prior=each).X, together.X, 1e-5)


@both_forms
@pytest.mark.parametrize("target_sum", ["not normalised", None, 1e4])
@pytest.mark.parametrize("source", ["latent_log", "by hand"])
def test_apart_is_together_under_any_prior(cells, fitted, target_sum, sparse, source, log):
    prior = fitted if source == "latent_log" else sl.Prior(7, 1)
    options = {"sparse": sparse, "prior": prior}
    close(apart(cells, target_sum, **options).X, logged(cells, target_sum, **options).X, 1e-5)
    assert any("assumes 2,500" in line for line in log["warning"]) == (source == "by hand")


@pytest.mark.parametrize("target_sum", [None, 1e4])
def test_the_prior_of_latent_log_gives_the_values_of_a_new_fit(cells, target_sum):
    prior = sl.pp.latent_log(cells, target_sum=1e4, copy=True)
    found = logged(cells, target_sum, sparse=True, prior=prior)
    close(found.X, logged(cells, target_sum, sparse=True).X)


def test_a_median_that_happens_to_be_round_is_no_target_sum(cells, fitted):
    depth = data.row_sums(cells.X)
    cells = cells[np.argsort(depth)[: 2 * np.count_nonzero(depth < 300) + 1]].copy()
    middle = cells.n_obs // 2
    counts = data.dense(cells.X)
    counts[middle, counts[middle].argmax()] -= counts[middle].sum() - 300
    cells.X = counts
    assert np.median(counts.sum(axis=1)) == 300
    with_other_median = logged(cells[: middle + 1], sparse=True, prior=fitted)
    close(logged(cells, sparse=True, prior=fitted).X[: middle + 1], with_other_median.X, 1e-5)


def test_cells_may_be_filtered_after_normalising(cells, fitted):
    expected = logged(cells, sparse=True, prior=fitted)[:100]
    sc.pp.normalize_total(cells)
    close(sl.pp.log1p(cells[:100], sparse=True, prior=fitted, copy=True).X, expected.X, 1e-5)


@both_forms
def test_the_stored_divisor_allows_for_the_new_scale(cells, fitted, sparse):
    joined = apart(cells, sparse=sparse, prior=fitted)
    typical_depth = np.median(data.row_sums(fitted.X))
    close(joined.obs["lag_log1p_divisor"], data.row_sums(cells.X) / typical_depth, 1e-5)
    close(joined.layers["counts"], cells.X, 0)


@pytest.mark.containers(*containers.BACKED)
def test_a_backed_sample_is_put_on_the_scale_of_its_reference(cells, container):
    together = logged(cells, sparse=True)
    shallow = cells[cells.obs["side"] == "a"].copy()
    sc.pp.normalize_total(shallow)  # to its own median, which is far below the reference's
    backed = container(shallow, mode="r+")
    sl.pp.log1p(backed, sparse=True, prior=together)
    close(backed.to_memory().X, together[shallow.obs_names].X, 1e-5)


def test_joined_samples_do_not_differ(cells):
    with_prior = apart(cells, sparse=True, prior=logged(cells, sparse=True))
    assert metrics.discoveries(with_prior, method="t-test") <= 5
    assert metrics.discoveries(apart(cells, sparse=True), method="t-test") > 100


def test_genes_are_matched_by_name(cells):
    together = logged(cells, sparse=True)
    close(logged(cells[:, ::-1], sparse=True, prior=together).X, together.X[:, ::-1], 1e-5)
    with pytest.warns(UserWarning, match="lacks 10 of 400 genes"):
        found = logged(cells, sparse=True, prior=together[:, 10:])
    close(found.X, together.X)
    assert found.var["lag_from_prior"].sum() == 390


@pytest.mark.parametrize("options", [{"covariates": "side"}, {"n_factors": 3}])
def test_a_richer_prior_is_taken_at_its_average_cell(cells, options):
    reference = sl.pp.latent_log(cells, copy=True, **options)
    plain = logged(cells, sparse=True)
    cells.obs = pd.DataFrame(index=cells.obs_names)
    found = logged(cells, sparse=True, prior=reference)
    close(found.X, plain.X, 0.15)
    assert not found.varm
    assert sl.Prior.from_anndata(found).beta.empty


def test_raw_counts_beside_a_normalised_reference_draw_a_warning(cells):
    reference = logged(cells, sparse=True)
    with pytest.warns(UserWarning, match="not be comparable.*normalize_total"):
        sl.pp.log1p(cells, sparse=True, prior=reference)


def test_a_wrong_prior_is_refused(cells):
    with refused(cells, "prior is a str", TypeError):
        sl.pp.log1p(cells, sparse=True, prior="prior.csv")
    with refused(cells, "has 3 genes"):
        sl.pp.log1p(cells, sparse=True, prior=sl.Prior([1, 2, 3], 1))
