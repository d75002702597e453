"""Batches through the import."""

import sys

import numpy as np
import pandas as pd
import pytest
import scanpy
from scipy.spatial.distance import pdist

import scanpy_lag.scanpy as sc
from tests import data, metrics
from tests.checks import close, import_or_skip

harmonypy = import_or_skip("harmonypy")


@pytest.fixture
def study():
    adata = data.simulate_batches()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=300)
    return adata


def harmony(scores, adata):
    return harmonypy.run_harmony(scores.astype(float).T, adata.obs, "batch", verbose=False).Z_corr


@pytest.mark.parametrize("correct", [True, False])
def test_harmony_starts_from_our_pca_without_the_batches(study, correct):
    start = sc.pp.pca(study, 10, batch_key="batch", correct=correct, copy=True).obsm["X_pca"]
    sc.pp.pca(study, 10, correct=correct)
    before = study.obsm["X_pca"].copy()
    sc.external.pp.harmony_integrate(study, "batch", verbose=False)
    close(study.obsm["X_pca"], before, 0)
    close(pdist(study.obsm["X_pca_harmony"]), pdist(harmony(start, study)), 0.03)
    assert study.uns["lag_harmony"]["X_pca_harmony"]["backend"] == "scanpy_lag"


def type_means(adata, key):
    scores = pd.DataFrame(adata.obsm[key])
    return scores.groupby(adata.obs["label"].to_numpy(str)).mean().to_numpy()


@pytest.mark.parametrize("correct", [True, False])
@pytest.mark.parametrize("n_types", [None, 2])
def test_the_result_is_in_the_axes_of_the_basis(study, correct, n_types):
    sc.pp.pca(study, 10, correct=correct)
    study = study[study.obs["label"].isin(study.obs["label"].unique()[:n_types])].copy()
    sc.external.pp.harmony_integrate(study, "batch", verbose=False)
    before, after = type_means(study, "X_pca"), type_means(study, "X_pca_harmony")
    assert np.linalg.norm(after - before) < 0.25 * np.linalg.norm(before)
    note = study.uns["lag_harmony"]["X_pca_harmony"]
    assert (note["backend"], note["damped"]) == ("scanpy_lag", correct)


def test_ingest_onto_harmonys_result(ingest_runs, study, log):
    reference, query = study[np.arange(study.n_obs) % 4 > 0].copy(), study[::4].copy()
    truth = query.obs.pop("label").astype(str)
    sc.pp.pca(reference, 10)
    sc.external.pp.harmony_integrate(reference, "batch", verbose=False)
    reference.obsm["X_pca"] = reference.obsm["X_pca_harmony"]
    sc.pp.neighbors(reference)
    sc.tl.ingest(query, reference, obs="label", embedding_method="pca")
    assert (query.obs["label"].astype(str) == truth).mean() > 0.95
    assert not log["warning"]


@pytest.mark.parametrize("change", ["scanpy's", "edited"])
def test_any_other_basis_is_taken_as_it_is(study, change, log):
    if change == "edited":
        sc.pp.pca(study, 10)
        study.obsm["X_pca"][:, 0] = 0
    else:
        scanpy.pp.pca(study, 10)
    sc.external.pp.harmony_integrate(study, "batch", adjusted_basis="X_h", verbose=False)
    close(study.obsm["X_h"], harmony(study.obsm["X_pca"], study), 1e-3)
    assert "not this package's PCA" in log["warning"][-1]


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(scanpy.pp, "harmony_integrate"), reason="needs scanpy 1.13")
def test_where_scanpy_has_its_own_harmony_harmonypy_is_not_needed(study, monkeypatch):
    monkeypatch.setitem(sys.modules, "harmonypy", None)
    scanpy.pp.pca(study, 10)
    expected = scanpy.pp.harmony_integrate(study, "obs.batch", theta=3, rng=0, out=True)
    sc.external.pp.harmony_integrate(study, "batch", theta=3, rng=0)
    close(study.obsm["X_pca_harmony"], expected, 0)


def test_as_many_cells_as_components(study):
    study = study[:50].copy()
    study.obsm["X_pca"] = np.random.default_rng(0).normal(size=(50, 50))
    sc.external.pp.harmony_integrate(study, "batch", verbose=False)
    close(study.obsm["X_pca_harmony"], harmony(study.obsm["X_pca"], study), 1e-3)
    assert np.corrcoef(study.obsm["X_pca_harmony"].ravel(), study.obsm["X_pca"].ravel())[0, 1] > 0.8


def test_two_keys(study):
    study.obs["run"] = np.resize(["x", "y"], study.n_obs)
    sc.pp.pca(study, 10)
    sc.external.pp.harmony_integrate(study, ["batch", "run"], verbose=False)
    assert study.uns["lag_harmony"]["X_pca_harmony"]["backend"] == "scanpy_lag"
    labels = study.obs["label"], study.obs["batch"]
    assert metrics.integration(study.obsm["X_pca_harmony"], *labels)["mixing"] > 90


@pytest.mark.filterwarnings("ignore::RuntimeWarning:scanpy")  # of its own combat, in 1.11
def test_combat_stands_for_batch_key(study):
    expected = sc.pp.pca(study, 10, batch_key="batch", copy=True)
    study.X = study.X.toarray()
    sc.pp.combat(study, "batch")
    sc.pp.pca(study, 10)
    close(study.obsm["X_pca"], expected.obsm["X_pca"], 1e-3)


def test_ingest_measures_a_new_batch_against_the_reference(ingest_runs, study):
    new = (study.obs["batch"] == "b1").to_numpy()
    reference, query = study[~new].copy(), study[new].copy()
    sc.pp.pca(reference, 10, batch_key="batch")
    sc.pp.neighbors(reference)
    sc.tl.ingest(query, reference, embedding_method="pca")
    known, found = (
        pd.DataFrame(each.obsm["X_pca"]).groupby(each.obs["label"].to_numpy(str)).mean()
        for each in (reference, query)
    )
    close(found, known.loc[found.index], 0.7)
