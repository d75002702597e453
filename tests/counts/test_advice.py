"""Following the advice of a message about the input gives the right result, and ends the message.

Where a message spells out code, the test runs that very text.
"""

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy

import scanpy_lag as sl
from tests import data
from tests.checks import close, refused, untouched
from tests.counts.advice import advice, fold_changes, layer, our_logs, run, scores

pytestmark = pytest.mark.filterwarnings("ignore:.*densif", "ignore:Variable names are not unique")


def scaled(adata):
    adata = data.log_normalised(adata)
    scanpy.pp.scale(adata, max_value=5)
    return adata


# Where the counts are


@pytest.mark.parametrize(
    "transform",
    [data.log_normalised, scaled],
)
def test_log1p_of_transformed_values_advises_to_restore_the_counts(adata, transform):
    given = transform(adata)
    given.layers["counts"] = adata.X.copy()
    with untouched(given), pytest.raises(ValueError, match="holds counts") as refusal:
        sl.pp.log1p(given)
    assert "layer=" not in str(refusal.value)
    code = advice(r"set (.*copy\(\)), normalise", sl.pp.log1p, given)
    result = our_logs(run(code, given))
    close(result.X, our_logs(adata).X)
    close(result.layers["counts"], adata.X, 0)


def test_log1p_is_sent_to_raw_only_if_that_is_not_logged(adata):
    logged = data.log_normalised(adata)
    logged.raw = logged
    advice("recovers the counts.$", sl.pp.log1p, logged)
    close(layer(logged), layer(adata))
    logged.raw = adata
    code = advice(r"start from (\S+), normalise", sl.pp.log1p, logged)
    close(our_logs(run(f"adata = {code}", logged)).X, our_logs(adata).X)


def test_the_layer_that_is_named_has_the_counts_of_x(adata, expected):
    given = scaled(adata)
    given.layers["counts"], given.layers["lag_counts"] = 2 * adata.X, adata.X
    close(layer(given, layer=advice(r'pass layer="(\w+)"', sl.pp.latent_log, given)), expected)


def test_omit_layer_or_start_from_raw(adata, expected):
    adata.layers["scaled"] = scaled(adata).X
    advice("omit layer", sl.pp.latent_log, adata, layer="scaled")
    close(layer(adata), expected)
    given = scaled(adata)
    given.raw = data.log_normalised(adata)
    code = advice(r"start from (\S+)\.$", sl.pp.latent_log, given)
    close(layer(run(f"adata = {code}", given)), expected)


def test_keep_the_counts_before_transforming(adata):
    code = advice("set (.*) before transforming", sl.pp.pca, scaled(adata))
    close(scores(scaled(run(code, adata.copy()))), scores(adata), 1e-3)


def test_name_the_layer_if_there_is_no_x(adata, expected):
    adata.layers["umis"], adata.X = adata.X, None
    advice("Name the layer", sl.pp.latent_log, adata)
    close(layer(adata, layer="umis"), expected)


def test_name_the_layer_that_was_fitted(adata):
    thinned = data.thin(adata, 0.5, np.random.default_rng(0))
    adata.layers["spliced"] = thinned.X
    sl.pp.latent_log(adata, layer="spliced")
    name = advice(r'pass layer="(\w+)"', sl.pp.pca, adata, 3)
    close(scores(adata, layer=name), scores(thinned), 1e-3)


def test_name_the_fit_under_another_key(adata):
    given = scaled(adata)
    given.layers["umis"] = adata.X
    sl.pp.latent_log(given, layer="umis", key_added="mine")
    del given.layers["mine"]
    key = advice(r'Name one of "(\w+)" as lag_key', sl.pp.pca, given, 3)
    close(scores(given, lag_key=key), scores(adata), 1e-3)


@pytest.mark.parametrize("step", [sl.pp.pca, sl.pp.highly_variable_genes])
@pytest.mark.parametrize("holder", ["layer", "raw"])
def test_a_correction_that_the_step_would_lose(adata, holder, step):
    adata.obs["age"] = np.random.default_rng(0).normal(size=adata.n_obs)
    given = data.log_normalised(adata)
    if holder == "layer":
        given.layers["counts"] = adata.X
    else:
        given.raw = given.copy()
    scanpy.pp.regress_out(given, "age")
    remedy = 'pass layer="counts"' if holder == "layer" else r"start from adata.raw.to_adata\(\)"
    with refused(given, f"{remedy}.*covariates and remove_covariates=True"):
        step(given, 3)
    close(fold_changes(given), fold_changes(adata), 1e-3)  # a test needs the counts as they are

    given, source = (given, "counts") if holder == "layer" else (given.raw.to_adata(), None)
    close(scores(given, layer=source), scores(adata), 1e-3)
    for each, name in ((given, source), (adata, None)):
        sl.pp.latent_log(each, layer=name, covariates="age", remove_covariates=True)
    close(scores(given), scores(adata), 1e-3)


# What the values are


def test_pass_rates_with_their_library_sizes(adata):
    fractional = data.ambient_corrected(adata)
    expected, library = layer(fractional, values="counts"), data.row_sums(fractional.X)
    scanpy.pp.normalize_total(fractional, target_sum=1e6)
    advice('values="rates" and the library sizes as depth_key', sl.pp.latent_log, fractional)
    advice("needs depth_key", sl.pp.latent_log, fractional, values="rates")
    close(layer(fractional, library, values="rates"), expected, 1e-3)


@pytest.mark.parametrize("stored_as", ["float16 logs", "whole numbers"])
def test_give_latent_log_the_library_sizes_of_rounded_values(adata, expected, stored_as):
    given = adata.copy()
    scanpy.pp.normalize_total(given, target_sum=1e4)
    values = data.dense(given.X)
    given.X = np.rint(values) if stored_as == "whole numbers" else np.log1p(values).astype("f2")
    advice("latent_log (with )?the library sizes as depth_key", sl.pp.pca, given, 3)
    sl.pp.latent_log(given, data.row_sums(adata.X))
    close(given.layers["lag"], expected, 0.02)
    close(scores(given, layer="lag"), scores(adata), 0.02)


def test_molecules_are_modelled_if_the_counts_look_amplified(adata, log):
    reads = data.amplify(adata, 30, np.random.default_rng(0))
    assert "lag_reads_per_molecule" not in sl.pp.latent_log(reads, values="counts", copy=True).obs
    sl.pp.latent_log(reads)
    assert np.median(reads.obs["lag_reads_per_molecule"]) == pytest.approx(30, rel=0.3)
    assert any("looks amplified" in line for line in log["info"])


@pytest.mark.containers("csr")
def test_halve_counts_that_come_in_pairs(adata, expected, container):
    adata.X = 2 * adata.X
    adata.X.data[::7] -= 1  # one end of a fragment lies outside the peak
    paired = container(adata)
    code = advice("`(.*)`", sl.pp.latent_log, paired)
    close(layer(run(code, paired)), expected)


# Depths


def test_library_sizes_in_place_of_logged_or_small_ones(adata, expected):
    library = data.row_sums(adata.X)
    advice("undo the log", sl.pp.latent_log, adata, np.log(library))
    advice("multiply by 1e6", sl.pp.latent_log, adata, library / 1e6)
    sums_of_logs = data.row_sums(data.log_normalised(adata).X)
    advice("Pass the sums of the raw counts", sl.pp.latent_log, adata, sums_of_logs)
    close(layer(adata, library / 1e6 * 1e6), expected)


def test_give_a_panel_with_a_dominant_feature_equal_depths():
    rng = np.random.default_rng(0)
    is_bright = np.arange(300) < 150
    counts = np.column_stack([rng.poisson(np.where(is_bright, 2000, 20)), rng.poisson(5, (300, 9))])
    panel = anndata.AnnData(counts.astype("float32"))
    advice("give that scale as depth_key", sl.pp.latent_log, panel)
    others = layer(panel, np.full(300, 1000))[:, 1:]
    assert abs(others[is_bright].mean() - others[~is_bright].mean()) < 0.05


# Priors and joins


def test_run_latent_log_on_a_joined_object(adata, expected):
    apart = anndata.concat(
        [sl.pp.latent_log(each, copy=True) for each in (adata[:150], adata[150:])]
    )
    advice("run sl.pp.latent_log on the joined object", sl.pp.pca, apart, 3)
    sl.pp.latent_log(apart)
    close(apart.layers["lag"], expected)
    close(scores(apart), scores(adata), 1e-3)


def test_run_latent_log_again_after_the_counts_have_changed(fitted):
    thinned = data.thin(fitted, 0.5, np.random.default_rng(0))
    advice("Run sl.pp.latent_log again", sl.pp.pca, thinned, 3)
    with pytest.warns(UserWarning, match="This step reads the new ones"):
        sl.pp.pca(thinned, 3)
    close(thinned.layers["lag"], fitted.layers["lag"], 0)  # it is the user's, and stays
    close(thinned.obsm["X_pca"], scores(anndata.AnnData(thinned.X)), 1e-3)
    close(layer(thinned), sl.pp.latent_log(thinned.X))


def test_make_gene_names_unique_for_a_prior(fitted, adata, expected):
    fitted.var_names = ["twice", "twice", *fitted.var_names[2:]]
    query = anndata.AnnData(fitted.X[:, :300], var=pd.DataFrame(index=fitted.var_names[:300]))
    depth = data.row_sums(fitted.X)
    advice("var_names_make_unique", sl.pp.latent_log, query, depth, prior=fitted)
    for each in (fitted, query):
        each.var_names_make_unique()
    close(layer(query, depth, prior=fitted), expected[:, :300])


def test_turn_numbered_runs_into_categories(adata):
    adata.obs["run"] = 1 + adata.obs["label"].astype("category").cat.codes
    advice('astype."category"', sl.pp.latent_log, adata, covariates="run")
    adata.obs["run"] = adata.obs["run"].astype("category")
    close(layer(adata, covariates="run"), layer(adata, covariates="label"))


# Files


@pytest.mark.containers("backed")
def test_the_ways_around_a_file_that_is_only_read(adata, expected, container):
    backed = container(adata)
    with pytest.raises(ValueError, match=r'backed="r\+", or pass copy=True, or call .*lazy=True'):
        sl.pp.log1p(backed)
    in_memory = sl.pp.log1p(adata, copy=True).X
    writable = container(adata, mode="r+")
    sl.pp.log1p(writable)
    close(writable.X[:], in_memory)
    close(sl.pp.log1p(backed, copy=True).X, in_memory)
    with pytest.raises(ValueError, match=r"Call adata.to_memory\(\)"):
        sl.pp.latent_log(backed[:100])
    close(layer(backed[:100].to_memory()), layer(adata[:100].copy()))
    sl.pp.latent_log(backed, lazy=True)
    close(backed.layers["lag"], expected)
