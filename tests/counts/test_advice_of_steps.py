"""As in test_advice.py, for the messages about cells, covariates and genes."""

import numpy as np
import pandas as pd
import pytest

import scanpy_lag as sl
from tests import data
from tests.checks import close
from tests.counts.advice import advice, fold_changes, layer, our_logs


@pytest.mark.parametrize("fault", ["count", "depth", "covariate"])
def test_drop_the_cells_that_a_refusal_names(adata, fault):
    adata.obs["age"] = np.random.default_rng(0).normal(size=adata.n_obs)
    options = {"depth_key": "depth", "covariates": "age"}
    expected = layer(adata[1:].copy(), **options)
    if fault == "count":
        adata.X.data[0] = np.nan
    else:
        column, value = ("depth", 0) if fault == "depth" else ("age", np.nan)
        adata.obs.loc[adata.obs_names[0], column] = value
    name = advice(r'first: "(\w+)".*drop those cells', sl.pp.latent_log, adata, **options)
    close(layer(adata[adata.obs_names != name].copy(), **options), expected)


def test_drop_a_column_of_text_or_make_it_the_index(adata, expected):
    frame = pd.DataFrame(data.dense(adata.X)).assign(name=adata.obs_names)
    name = advice(r'Column "(\w+)".*make it the index', sl.pp.latent_log, frame)
    close(sl.pp.latent_log(frame.set_index(name)), expected)


def test_leave_out_a_covariate_that_is_constant_or_collinear(adata):
    adata.obs["same"], adata.obs["copy"] = 1.5, adata.obs["label"]
    for other in ("same", "copy"):
        options = {"covariates": ["label", other]}
        assert (
            advice(r'"(\w+)" is .*Leave (?:it|one) out', sl.pp.latent_log, adata, **options)
            == other
        )
    close(layer(adata, covariates="copy"), layer(adata, covariates="label"))


def test_rename_levels_that_the_prior_has_not_seen(adata):
    reference = sl.pp.latent_log(adata, covariates="label", copy=True)
    adata.obs["label"] = adata.obs["label"].str.upper()
    advice("Rename them", sl.pp.latent_log, adata, prior=reference)
    adata.obs["label"] = adata.obs["label"].str.lower()
    close(layer(adata, prior=reference), reference.layers["lag"])


def test_use_the_row_sums_of_counts_that_were_corrected_for_depth(adata):
    library = data.row_sums(adata.X)
    even = data.thin(adata, library.min() / library, np.random.default_rng(0))
    advice("their row sums, which it takes if you omit depth_key", sl.pp.latent_log, even, library)
    assert abs(np.corrcoef(layer(even).mean(axis=1), np.log(library))[0, 1]) < 0.3


def test_pass_use_raw_to_test_all_genes(adata):
    part = our_logs(adata)
    part.raw = part
    part = part[:, ::3].copy()
    sl.pp.latent_log(part)
    advice("Pass use_raw=True", sl.tl.rank_genes_groups, part, "label")
    close(fold_changes(part, use_raw=True), fold_changes(adata), 1e-3)


def test_keep_dropped_genes_in_raw_for_a_test_across_samples(adata, log):
    adata.obs["donor"] = pd.Categorical(np.resize(list("abcdef"), adata.n_obs))
    adata.obs["side"] = pd.Categorical(np.resize(["x", "y"], adata.n_obs))
    whole, options = our_logs(adata), {"sample_key": "donor", "use_raw": False}
    part = whole[:, ::3].copy()
    fold_changes(part, "side", **options)
    assert any("keep them in adata.raw" in line for line in log["info"])
    part.raw = whole
    sl.pp.latent_log(part)
    found = fold_changes(part, "side", **options)
    close(found, fold_changes(adata, "side", **options)[found.index], 1e-3)
