"""Our own values stay readable, whatever is fitted after them."""

from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from scanpy_lag._fit.genes import fit_genes
from scanpy_lag._fit.reuse import find_model
from scanpy_lag._steps.as_in_scanpy import model_as_in_scanpy
from scanpy_lag._store.stored import read_stored
from tests import data
from tests.checks import close, round_trip
from tests.counts.advice import fold_changes, our_logs
from tests.speed import slow_except

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"


def found(adata, **where):
    return model_as_in_scanpy(read_stored(adata), **where).counts


def counts_of(adata, **where):
    return found(adata, **where).as_sequenced.to_csr()


def logged(adata, target_sum=1e4, **options):
    scanpy.pp.normalize_total(adata, target_sum=target_sum)
    sl.pp.log1p(adata, **options)


def latent_logs_in_x(adata, **options):
    sl.pp.latent_log(adata, **options)
    adata.layers["counts"], adata.X = adata.X, adata.layers["lag"].copy()


WRITERS = {
    "logs": logged,
    "latent logs": lambda adata: latent_logs_in_x(adata, covariates="label", output="lag"),
}


def in_the_usual_order(adata, write):
    """Transform, set `.raw`, and keep a third of the genes and half of the cells."""
    adata = adata.copy()
    write(adata)
    adata.raw = adata
    return adata[::-2, ::3].copy()


def after_regress_out(step):
    def run(adata):
        scanpy.pp.regress_out(adata, "depth")
        step(adata)

    return run


def on_restored_counts(*steps):
    def run(adata):
        adata.X = adata.layers["counts"].copy()
        adata.uns.pop("log1p", None)
        for step in steps:
            step(adata)

    return run


def log1p_of_a_layer(adata):
    adata.layers["again"] = adata.layers["counts"].copy()
    sl.pp.log1p(adata, layer="again")


LATER_FITS = {
    "latent_log": sl.pp.latent_log,
    "in another unit": lambda a: sl.pp.latent_log(a, "depth", layer="counts", target_sum=1e4),
    "another key": lambda a: sl.pp.latent_log(a, key_added="other"),
    "after regress_out": after_regress_out(lambda a: sl.tl.rank_genes_groups(a, "label")),
    "markers": on_restored_counts(lambda a: sl.tl.rank_genes_groups(a, "label")),
    "log1p of a layer": log1p_of_a_layer,
    "log1p again": on_restored_counts(lambda a: logged(a, None)),
    "the import": on_restored_counts(sc.pp.normalize_total, sc.pp.log1p),
}


@pytest.mark.parametrize(
    "later", slow_except(LATER_FITS, "latent_log", "after regress_out", "log1p again", "the import")
)
@pytest.mark.parametrize("writer", WRITERS)
def test_raw_outlives_any_later_fit(adata, writer, later):
    part = in_the_usual_order(adata, WRITERS[writer])
    LATER_FITS[later](part)
    close(counts_of(part, use_raw=True), adata.X[::-2], 0)
    whole = part.raw.to_adata()
    close(counts_of(whole), adata.X[::-2], 0)
    sl.pp.latent_log(whole, base=10)  # this overwrites the var that came from `.raw`
    del whole.layers["lag"]
    close(counts_of(whole), adata.X[::-2], 0)


@pytest.mark.parametrize("kind", ["h5ad", pytest.param("zarr", marks=pytest.mark.slow)])
def test_three_matrices_of_three_fits_survive_saving(adata, kind, tmp_path):
    part = in_the_usual_order(adata, WRITERS["latent logs"])
    on_restored_counts(latent_logs_in_x)(part)
    part.layers["dense"] = part.X
    on_restored_counts(lambda a: latent_logs_in_x(a, batch_key="label", n_factors=2))(part)
    sl.pp.latent_log(part)
    del part.layers["counts"], part.layers["lag"]
    part = round_trip(part, tmp_path, kind)
    close(counts_of(part, use_raw=True), adata.X[::-2], 0)
    close(counts_of(part, layer="dense"), adata.X[::-2, ::3], 0)
    close(counts_of(part), adata.X[::-2, ::3], 0)


def test_latent_log_can_be_run_again_and_keeps_only_one_fit(adata, expected):
    latent_logs_in_x(adata)
    del adata.layers["counts"]
    for _ in range(3):
        sl.pp.latent_log(adata)
        close(adata.layers["lag"], expected)
    assert list(adata.uns["lag_earlier_fits"]) == ["lag_earlier1"]


def test_a_fit_is_kept_only_while_a_matrix_needs_it(adata):
    plain = sl.pp.latent_log(adata, copy=True)
    latent_logs_in_x(adata)
    sl.pp.latent_log(adata)
    assert "lag_earlier1_mu" in adata.var
    on_restored_counts(sl.pp.latent_log, sl.pp.latent_log)(adata)
    assert set(adata.uns) == set(plain.uns)
    assert set(adata.var) == set(plain.var)
    assert set(adata.obs) == set(plain.obs)


def test_a_column_of_the_users_is_not_overwritten(adata):
    latent_logs_in_x(adata)
    adata.obs["lag_earlier1_depth"] = "mine"
    sl.pp.latent_log(adata)
    assert (adata.obs["lag_earlier1_depth"] == "mine").all()
    assert list(adata.uns["lag_earlier_fits"]) == ["lag_earlier2"]


@pytest.mark.parametrize("max_value", [None, 3])
def test_scaled_values_outlive_a_later_fit(adata, max_value):
    counts = adata.X.copy()
    latent_logs_in_x(adata)
    scanpy.pp.scale(adata, max_value=max_value)
    sl.pp.latent_log(adata, layer="counts", hyperprior=(-2, 0.2))
    if max_value is None:
        del adata.layers["counts"], adata.layers["lag"]
    close(counts_of(adata), counts, 0)


def test_fractional_counts_outlive_a_later_fit(adata):
    fractional = data.ambient_corrected(adata)
    part = in_the_usual_order(fractional, lambda a: latent_logs_in_x(a, values="counts"))
    sl.pp.latent_log(part)
    close(counts_of(part, use_raw=True), fractional.X[::-2], 5e-3)


def test_the_values_keep_the_depths_that_they_were_computed_with(adata):
    depth = 2 * data.row_sums(adata.X) + 0.123 * np.arange(adata.n_obs)
    part = in_the_usual_order(adata, lambda a: latent_logs_in_x(a, depth_key=depth))
    on_restored_counts(lambda a: logged(a))(part)
    close(found(part, use_raw=True).depth, depth[::-2], 1e-6)


def test_what_was_asked_of_the_later_fit_carries_over(adata):
    options = {"covariates": "label", "remove_covariates": True}
    expected = sl.pp.pca(sl.pp.latent_log(adata, copy=True, **options), 3, copy=True)
    logged(adata)
    sl.pp.latent_log(adata, **options)
    sl.pp.pca(adata, 3)
    close(adata.obsm["X_pca"], expected.obsm["X_pca"], 1e-3)


def test_the_prior_in_raw_is_not_taken_for_that_of_a_later_fit(adata):
    latent_logs_in_x(adata)
    adata.raw = adata
    sl.pp.latent_log(adata, target_sum=1e3)
    model = find_model(read_stored(adata.raw.to_adata()))
    close(fit_genes(model).prior.parameters.mu, adata.var["lag_mu"])


@pytest.mark.containers("backed", "dask")
def test_a_matrix_that_is_not_in_memory(adata, container):
    counts = adata.X.copy()
    latent_logs_in_x(adata)
    del adata.layers["counts"]
    held = container(adata)
    sl.pp.latent_log(held)
    del held.layers["lag"]
    close(counts_of(held), counts, 0)


@pytest.mark.parametrize("form", ["sparse", "dense"])
@pytest.mark.parametrize("release", ["0.4", "0.5", "refitted_0.5"])
def test_the_forms_of_log1p_that_earlier_releases_stored(form, release):
    """fixtures/write_log1p.py wrote them."""
    stored = anndata.read_h5ad(FIXTURES / f"log1p_{form}_{release}.h5ad")
    counts, values = stored.obsm["true_counts"], stored.X.copy()
    close(counts_of(scanpy.pp.scale(stored, max_value=2, copy=True)), counts[:, ::2], 0)
    close(counts_of(anndata.concat([stored[:10], stored[10:]])), counts[:, ::2], 0)
    del stored.layers["counts"]
    for _ in range(2):
        close(counts_of(stored), counts[:, ::2], 0)
        close(counts_of(stored, use_raw=True), counts, 0)
        close(counts_of(stored.raw.to_adata()), counts, 0)
        sl.pp.latent_log(stored)
    close(stored.X, values, 0)


def test_a_prior_that_release_0_5_saved_for_log1p_is_saved_again_whole(tmp_path):
    sl.Prior.load(old := FIXTURES / "log1p_prior_0.5.csv").save(new := tmp_path / "prior.csv")
    pd.testing.assert_frame_equal(pd.read_csv(new), pd.read_csv(old))


def test_raw_of_reads_is_still_whole_after_a_fit_of_some_genes(adata):
    adata.obs["donor"] = pd.Categorical(np.resize(list("abcde"), adata.n_obs))
    reads = data.amplify(adata, 30, np.random.default_rng(0))
    part = our_logs(reads)
    part.raw = part
    part = part[:, ::3].copy()
    sl.pp.pca(part, 3)
    found = fold_changes(part, use_raw=True, sample_key="donor")
    close(found, fold_changes(reads, sample_key="donor"), 1e-3)
