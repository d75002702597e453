"""Genes, antibodies and guides in one matrix each get what they would get alone."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy
from scipy import sparse

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from tests import data
from tests.checks import close
from tests.counts.advice import fold_changes, layer, scores


@pytest.fixture
def antibodies(adata):
    """20 features whose totals vary independently of the cells' depths."""
    rng = np.random.default_rng(0)
    rates = 15 * rng.lognormal(0, 0.6, (adata.n_obs, 1)) * rng.lognormal(0, 0.5, (adata.n_obs, 20))
    counts = sparse.csr_matrix(rng.poisson(rates), dtype="float32")
    var = pd.DataFrame(index=[f"CD{k}" for k in range(20)])
    return anndata.AnnData(counts, adata.obs.copy(), var)


def joined(genes, others, kind="Antibody Capture", key="feature_types"):
    """Put the other features amid the genes."""
    parts = [genes[:, :100], others, genes[:, 100:]]
    both = anndata.concat(parts, axis=1, merge="first")
    both.var[key] = np.where(both.var_names.isin(others.var_names), kind, "Gene Expression")
    return both


@pytest.fixture
def both(adata, antibodies):
    return joined(adata, antibodies)


@pytest.mark.parametrize(
    ("key", "kind"),
    [("feature_types", "CRISPR Guide Capture"), ("feature_types-0", "Peaks"), ("modality", "ADT")],
)
def test_the_kinds_by_a_column_of_var(adata, expected, antibodies, key, kind):
    both = sl.pp.latent_log(joined(adata, antibodies, kind, key), copy=True)
    close(both[:, adata.var_names].layers["lag"], expected)
    close(both[:, antibodies.var_names].layers["lag"], layer(antibodies))


@pytest.mark.parametrize("name", ["CD{}_TotalSeqB", "ADT_CD{}", "chr1:{}00-9900"])
def test_the_kinds_by_their_names(adata, expected, antibodies, name):
    antibodies.var_names = list(map(name.format, range(20)))
    values = sl.pp.latent_log(joined(adata, antibodies).to_df())
    close(values[adata.var_names], expected)


def test_the_biotypes_of_genes_are_one_kind(adata, antibodies):
    both = joined(adata, antibodies, "protein_coding", "feature_type")
    close(layer(both), sl.pp.latent_log(both.X))


def test_the_worms_gene_adt_1_is_no_antibody(adata, expected):
    adata.var_names = ["adt-1", *adata.var_names[1:]]
    close(layer(adata), expected)


@pytest.mark.parametrize(("n_features", "factor"), [(1, 1), (20, 0)], ids=["lone", "empty"])
def test_a_kind_without_sums_of_its_own_gets_the_genes(adata, antibodies, n_features, factor):
    antibodies.X = factor * antibodies.X
    both = joined(adata, antibodies[:, :n_features])
    close(layer(both), sl.pp.latent_log(both.X, data.row_sums(adata.X)))


def test_a_group_without_any_antibodies_has_no_marker_among_them(adata, antibodies):
    keep = np.where(adata.obs["label"] == "type0", 0, 1)
    both = joined(adata, data.thin(antibodies, keep, np.random.default_rng(0)))
    close(fold_changes(both)[antibodies.var_names], 0, 0)


def test_two_kinds_without_genes(antibodies):
    antibodies.var["feature_types"] = ["Antibody Capture"] * 12 + ["Multiplexing Capture"] * 8
    alone = [sl.pp.latent_log(antibodies.X[:, part]) for part in (slice(12), slice(12, 20))]
    close(layer(antibodies), np.hstack(alone))


@pytest.mark.containers("backed", "dask")
def test_lazy_values_and_their_errors(both, antibodies, container):
    held = container(both)
    for each in (held, antibodies):
        sl.pp.latent_log(each, uncertainty=True, lazy=True)
    for name in ("lag", "lag_sd"):
        close(held.layers[name].compute()[:, 100:120], antibodies.layers[name].compute())


def test_factors_are_those_of_the_genes(adata, antibodies, both):
    sl.pp.latent_log(both, n_factors=3)
    close(both[:, adata.var_names].layers["lag"], layer(adata, n_factors=3), 1e-3)
    close(both[:, antibodies.var_names].layers["lag"], layer(antibodies))
    close(layer(both, prior=both), both.layers["lag"], 1e-3)


def test_batches_are_removed_from_the_genes(adata, antibodies):
    adata.obs["lane"] = np.resize(["a", "b"], adata.n_obs)
    both = joined(adata, antibodies)
    with pytest.warns(UserWarning, match="from the genes alone"):
        sl.pp.latent_log(both, batch_key="lane")
    close(both[:, adata.var_names].layers["lag"], layer(adata, batch_key="lane"), 1e-3)
    close(both[:, antibodies.var_names].layers["lag"], layer(antibodies), 1e-3)


@pytest.mark.parametrize("options", [{}, {"layer": "lag"}])
def test_later_steps(adata, antibodies, both, options):
    sl.pp.latent_log(both)
    close(scores(both, **options), scores(adata), 1e-3)
    alone = pd.concat([fold_changes(adata), fold_changes(antibodies)]).sort_index()
    close(fold_changes(both, **options), alone, 1e-3)
    for each in (both, adata):
        sl.pp.highly_variable_genes(each, 50)
    assert set(both.var.query("highly_variable").index) == set(
        adata.var.query("highly_variable").index
    )


def test_the_test_across_samples_takes_one_kind_at_a_time(adata, antibodies):
    adata.obs["donor"] = np.resize(list("abcdef"), adata.n_obs)
    adata.obs["side"] = np.where(adata.obs["donor"] < "d", "x", "y")
    is_shallow = (adata.obs["side"] == "y").to_numpy()
    antibodies = data.thin(antibodies, np.where(is_shallow, 0.3, 1), np.random.default_rng(0))
    both, options = joined(adata, antibodies), {"reference": "x", "sample_key": "donor"}
    with pytest.warns(UserWarning, match="left out 20 antibodies"):
        table = sl.tl.compare_conditions(both, "side", **options)
    pd.testing.assert_frame_equal(table, sl.tl.compare_conditions(adata, "side", **options))
    is_antibody = both.var_names.isin(antibodies.var_names)
    table = sl.tl.compare_conditions(both, "side", mask_var=is_antibody, **options)
    assert len(table) == 20
    assert abs(table["logfoldchanges"].median()) < 0.1


def test_a_gene_and_an_antibody_do_not_correlate_through_their_depths(adata, antibodies):
    """The antibodies' library is as deep as the genes' is, and yet varies on its own."""
    antibodies.X = sparse.csr_matrix(antibodies.X.multiply(1 + adata.obs[["depth"]].values // 300))
    gene = adata.var_names[np.argmax(adata.X.sum(axis=0))]
    r = sl.tl.gene_correlation(joined(adata, antibodies), [gene, "CD0", "CD1"])
    assert np.abs(r.to_numpy()[np.triu_indices(3, 1)]).max() < 0.2


def fitted(both):
    sl.pp.latent_log(both)


def normalised_by_the_import(both):
    sc.pp.normalize_total(both)
    sc.pp.log1p(both)


def normalised_and_kept_in_raw(both):
    scanpy.pp.normalize_total(both)
    scanpy.pp.log1p(both)
    both.raw = both.copy()


@pytest.mark.parametrize("history", [fitted, normalised_by_the_import, normalised_and_kept_in_raw])
def test_the_depths_after_one_kind_was_dropped(adata, antibodies, both, history):
    history(both)
    for kind in (adata[:, :300], antibodies):
        part = sl.pp.latent_log(both[:, kind.var_names].copy(), copy=True)
        whole = antibodies if kind is antibodies else adata
        close(part.obs["lag_depth"], data.row_sums(whole.X), 0.01)


def test_a_depth_key_is_freed_of_the_antibodies_only_if_it_has_them(adata, both):
    of_genes = data.row_sums(adata.X)
    for given, expected in ((data.row_sums(both.X), of_genes), (3 * of_genes, 3 * of_genes)):
        close(sl.pp.latent_log(both, given, copy=True).obs["lag_depth"], expected, 0)


def test_the_kinds_of_raw_are_read_from_raw(adata, both):
    expected, adata.raw = fold_changes(both), both
    close(fold_changes(adata, use_raw=True), expected, 1e-3)
