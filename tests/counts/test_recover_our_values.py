"""The counts behind our own values are found wherever those stand, and steps then agree."""

import anndata
import dask.array as da
import numpy as np
import pytest
import scanpy

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from scanpy_lag._fit.reuse import find_model
from scanpy_lag._steps.as_in_scanpy import model_as_in_scanpy
from scanpy_lag._store.stored import read_stored
from tests import data
from tests.checks import close, last_case, refused, round_trip
from tests.speed import slow_except

pytestmark = pytest.mark.filterwarnings("ignore:.*densif")

OPTIONS = {
    "default": {},
    "counts in base 2": {"output": "lag", "base": 2, "target_sum": 1e4, "dtype": "float64"},
    "covariates kept": {"covariates": ["half", "age"], "depth_key": "depth"},
    "covariates removed": {"covariates": ["half", "age"], "remove_covariates": True},
    "batches and factors": {"batch_key": "half", "n_factors": 3, "output": "lag"},
    "a prior": {"prior": sl.Prior(5, 0.01)},
    "another key": {"key_added": "other", "covariates": "half", "remove_covariates": True},
}


def annotated(adata):
    adata.obs["half"] = np.resize(["a", "b"], adata.n_obs)
    adata.obs["age"] = np.random.default_rng(0).normal(size=adata.n_obs)
    return adata


def values_alone(adata, **options):
    """Put the layer in X, and leave no other matrix."""
    adata = sl.pp.latent_log(adata, copy=True, **options)
    adata.X = adata.layers.pop(options.get("key_added", "lag"))
    return adata


def counts_of(adata, **where):
    return model_as_in_scanpy(read_stored(adata), **where).counts.as_sequenced.to_csr()


def scores(adata, module=sl, **options):
    adata = module.pp.pca(adata, 4, copy=True, **options)
    assert adata.uns["pca"]["params"].get("backend", "scanpy_lag") == "scanpy_lag"
    return adata.obsm["X_pca"]


@pytest.mark.parametrize(
    "name", slow_except(OPTIONS, "default", "covariates removed", "batches and factors")
)
def test_the_counts_come_back_with_any_options(adata, name, tmp_path, log):
    adata.X = adata.X.multiply(np.arange(300)[:, None] != 7).tocsr()  # an empty cell
    adata.obs["depth"] = adata.obs["depth"] * (np.arange(300) != 7)
    alone = values_alone(annotated(adata), **OPTIONS[name])
    part = round_trip(alone[::-2, 5:300].copy(), tmp_path, "h5ad")
    close(counts_of(part), adata.X[::-2, 5:300], 0)
    assert last_case(log, "counts") == "latent_logs"
    scanpy.pp.scale(part)
    close(counts_of(part), adata.X[::-2, 5:300], 0)
    assert last_case(log, "counts") == "scaled_from_latent_logs"


@pytest.mark.parametrize(
    "name", slow_except(["default", "covariates removed", "another key"], "default")
)
def test_steps_give_their_usual_result(adata, name):
    options = OPTIONS[name]
    usual = sl.pp.latent_log(annotated(adata), copy=True, **options)
    expected = scores(usual, lag_key=options.get("key_added", "lag"))
    alone = values_alone(adata, **options)
    for module in (sl, sc):
        close(scores(alone, module), expected, 1e-3)


def test_reads_and_fractional_counts(adata):
    reads = data.amplify(adata, 30, np.random.default_rng(0))
    close(counts_of(values_alone(reads, values="reads")), reads.X, 1e-3)
    fractional = data.ambient_corrected(adata)
    alone = values_alone(fractional, values="counts")
    close(counts_of(alone), fractional.X, 5e-3)
    alone.X += 0.5  # these are the values of other fractional counts
    with pytest.raises(ValueError, match=r"adata\.X"):
        counts_of(alone)


@pytest.mark.parametrize("holder", ["raw", "layer", "counts"])
def test_clipped_values_take_their_counts_from_another_matrix(adata, holder, log):
    alone = values_alone(adata)
    if holder == "raw":
        alone.raw = alone.copy()
    else:
        alone.layers["lag" if holder == "layer" else "counts"] = (
            alone.X.copy() if holder == "layer" else adata.X
        )
    part = alone[:, :200].copy()
    scanpy.pp.scale(part, max_value=3)
    close(counts_of(part), adata.X[:, :200], 0)
    assert last_case(log, "counts") == "scaled_from_kept_counts"
    if holder == "raw":
        close(counts_of(part, use_raw=True), adata.X, 0)


def test_clipped_values_alone_are_refused_unless_the_import_scaled_them(adata):
    by_scanpy, by_import = values_alone(adata), values_alone(adata)
    scanpy.pp.scale(by_scanpy, max_value=3)
    with refused(by_scanpy, "no longer holds the counts"):
        sl.pp.pca(by_scanpy)
    sc.pp.scale(by_import, max_value=3)
    close(scores(by_import, sc), scores(adata), 1e-3)


@pytest.mark.parametrize("layer", ["lag", "copied"])
def test_a_layer_whose_counts_were_overwritten(fitted, layer):
    counts, fitted.X = fitted.X, np.random.default_rng(0).normal(size=fitted.shape)
    fitted.layers[layer] = fitted.layers.pop("lag")
    close(counts_of(fitted, layer=layer), counts, 0)


def test_one_edited_entry_is_noticed(adata):
    alone = values_alone(adata)
    alone.X[299, 3] += 0.05
    with refused(alone, "no longer holds the counts"):
        sl.pp.pca(alone)


def test_genes_that_icm_collapsed_need_kept_counts(adata):
    with pytest.warns(UserWarning, match="collapsed"):
        alone = values_alone(adata, method="icm")
    with pytest.raises(ValueError, match=r"adata\.X"):
        counts_of(alone)
    alone.layers["counts"] = adata.X
    close(counts_of(alone), adata.X, 0)


def test_dask_values_stay_lazy(adata):
    alone = values_alone(adata)
    alone.X = da.from_array(alone.X, (100, -1))
    assert not find_model(read_stored(alone)).counts.matrix.in_memory
    close(counts_of(alone), adata.X, 0)


def test_latent_log_of_its_own_values(adata):
    again = sl.pp.latent_log(values_alone(adata), base=2, copy=True)
    close(again.layers["lag"], sl.pp.latent_log(anndata.AnnData(adata.X).X, base=2))


def after_log1p(adata, *, target_sum=1e4, **options):
    adata = adata.copy()
    if target_sum != "raw":
        scanpy.pp.normalize_total(adata, target_sum=target_sum)
    sl.pp.log1p(adata, **options)
    return adata


@pytest.mark.parametrize(
    "options", [{}, {"target_sum": None, "base": 2}, {"target_sum": "raw"}], ids=str
)
def test_the_counts_come_back_from_our_logs(adata, options, tmp_path):
    part = after_log1p(adata, **options)[::-2, 5:300].copy()
    expected, clipped = adata.X[::-2, 5:300], part.copy()
    scanpy.pp.scale(clipped, max_value=3)
    close(counts_of(clipped), expected, 0)
    del part.layers["counts"]
    close(counts_of(round_trip(part, tmp_path, "h5ad")), expected, 0)
    close(counts_of(anndata.AnnData(part.X)), expected, 0)  # from the values alone


def test_steps_after_log1p_give_their_usual_result(adata):
    logged = after_log1p(adata)
    logged.raw = logged.copy()
    del logged.layers["counts"]
    for module in (sl, sc):
        close(scores(logged, module), scores(adata), 1e-3)
    close(counts_of(logged[:, :50].copy(), use_raw=True), adata.X, 0)


@pytest.mark.parametrize("kept", [True, False])
def test_samples_that_were_logged_at_their_own_medians_and_joined(adata, kept):
    adata = data.thin(adata, np.where(np.arange(300) < 150, 1, 0.5), np.random.default_rng(0))
    joined = anndata.concat([after_log1p(p, target_sum=None) for p in (adata[:150], adata[150:])])
    if kept:
        scaled = scanpy.pp.scale(joined, max_value=10, copy=True)
        close(scores(scaled, sc), scores(adata), 1e-3)
    else:
        del joined.layers["counts"]
    close(scores(joined, sc), scores(adata), 1e-3)


def test_pca_follows_a_regression_of_our_logs(adata):
    ours, scanpys = after_log1p(annotated(adata)), data.log_normalised(adata)
    for each in (ours, scanpys):
        sc.pp.regress_out(each, "age")
    close(scores(ours, sc), scores(scanpys, sc), 1e-3)


def test_weights_on_the_values_of_log1p_are_the_users_own(adata):
    logged = after_log1p(adata)
    logged.X = logged.X.multiply(np.linspace(1, 3, 400)).tocsr()
    sc.pp.pca(logged, 4)
    assert logged.uns["pca"]["params"]["backend"] == "scanpy"


@pytest.mark.filterwarnings("ignore:invalid value encountered in sqrt")
@pytest.mark.parametrize("kept", [False, True])
def test_genes_without_counts_that_scaling_made_nan(adata, kept):
    adata.X = adata.X.multiply(np.arange(400) >= 20).tocsr()
    logged = values_alone(adata)
    if kept:
        logged.layers["counts"] = adata.X
    scanpy.pp.scale(logged, max_value=5 if kept else None)
    logged.X[:, :20] = np.nan  # whether scanpy does so depends on the rounding of each variance
    logged.var.loc[logged.var_names[:20], "std"] = np.nan
    close(counts_of(logged), adata.X, 0)


def test_a_tiny_fractional_count_does_not_pass_for_other_counts(adata):
    """It comes back too roughly to match its fingerprint, and the fit must hold all the same."""
    fractional = data.ambient_corrected(adata)
    fractional.X.data[fractional.X.indptr[5] : fractional.X.indptr[6]] *= 1e-5
    alone = values_alone(fractional, values="counts")
    assert find_model(read_stored(alone)).fitted_prior is not None


def test_values_that_no_longer_show_the_counts_are_refused(adata):
    """Under so narrow a prior, every count gives the same float32 value."""
    with pytest.raises(ValueError, match=r"adata\.X"):
        counts_of(values_alone(adata, prior=sl.Prior(5.5, 1e-10)))


def test_large_counts_are_not_guessed_from_values_that_hardly_vary():
    # Rounding to float32 moves each count by a few, and no count is so small as to turn negative.
    counts = np.random.default_rng(0).poisson(1000, (60, 20)).astype(np.float32)
    alone = values_alone(anndata.AnnData(counts), prior=sl.Prior(10.8, 1e-7))
    with pytest.raises(ValueError, match=r"adata\.X"):
        counts_of(alone)
