"""Reads without UMIs."""

import warnings

import anndata
import numpy as np
import pytest

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from tests import data, metrics, reference
from tests.checks import close, round_trip


@pytest.fixture(scope="module")
def molecules():
    adata = data.simulate_types(400, 1500, n_types=10, median_depth=600)
    del adata.layers["truth"]
    return adata


@pytest.fixture
def reads(molecules):
    rng = np.random.default_rng(1)
    return data.amplify(molecules, 40 * rng.lognormal(0, 0.5, molecules.n_obs), rng)


def test_reads_per_molecule_and_the_unit_of_the_layer(reads, molecules):
    sl.pp.latent_log(reads, values="reads")
    found = reads.obs["lag_reads_per_molecule"].to_numpy()
    ratio = found * data.row_sums(molecules.X) / data.row_sums(reads.X)
    assert 1 < np.median(ratio) < 1.4
    assert ratio.std() < 0.2 < np.log(found).std() / 2
    offset = data.row_sums(reads.X) / found / 1e6
    prior = reads.var[["lag_mu", "lag_sigma2"]].to_numpy().T
    close(
        reads.layers["lag"],
        reference.omega_modes(data.dense(reads.X) / found[:, None], offset[:, None], *prior),
    )
    measured = data.dense(molecules.X) >= 5
    close(np.median((reads.layers["lag"] - sl.pp.latent_log(molecules.X))[measured]), 0, 0.15)


def test_auto_warns_and_keeps_its_result(reads):
    with pytest.warns(UserWarning, match='values="reads"'):
        sl.pp.latent_log(reads)
    close(reads.layers["lag"], sl.pp.latent_log(reads.X, values="counts"), 0)


def test_which_public_sets_look_amplified(public, recwarn):
    warnings.simplefilter("always")
    warned = set()
    for path in data.DATA.glob("*.h5ad"):
        recwarn.clear()
        sl.pp.latent_log(public(path.stem), prior=sl.Prior(0, 1), lazy=True)
        warned |= {path.stem for each in recwarn if "amplified" in str(each.message)}
    assert warned == {"pollen", "deng_embryo", "buettner_cellcycle", "pancreas_baron_seger"}


def test_steps_and_the_import_switch_themselves(reads, log):
    expected = sl.pp.pca(sl.pp.latent_log(reads, values="reads", copy=True), 5, copy=True)
    close(sl.pp.pca(reads, 5, copy=True).obsm["X_pca"], expected.obsm["X_pca"])
    counts = reads.X.copy()
    sc.pp.normalize_total(reads)
    sc.pp.log1p(reads)
    sc.pp.pca(reads, 5)
    close(reads.obsm["X_pca"], expected.obsm["X_pca"])
    close(reads.layers["counts"], counts, 0)
    assert [("amplified" in line) for line in log["warning"]] == [True, True]


@pytest.mark.parametrize("when", ["before", "after"])
def test_depth_makes_no_markers_and_no_clusters(molecules, when):
    rng = np.random.default_rng(0)
    umis = data.split(molecules, 200, 0.3 if when == "before" else 1, rng)
    reads = data.amplify(umis, np.where((umis.obs["side"] == "a") & (when == "after"), 10, 60), rng)
    ours, theirs = (sl.pp.pca(each, 30, copy=True).obsm["X_pca"] for each in (reads, umis))
    assert metrics.purity(ours, umis.obs["label"]) > metrics.purity(theirs, umis.obs["label"]) - 3
    assert metrics.mixing(ours, umis.obs["side"]) > metrics.mixing(theirs, umis.obs["side"]) - 8
    assert metrics.discoveries(reads, test=sl.tl.rank_genes_groups) == 0


def test_reads_beside_umis(reads, molecules):
    mixed = anndata.concat([molecules[:200], reads[200:]])
    found = sl.pp.latent_log(mixed, values="reads", copy=True).obs["lag_reads_per_molecule"]
    assert found[:200].max() == 1 < 5 < found[200:].min()


@pytest.mark.parametrize("n_factors", [None, 5])
def test_the_prior_and_the_space_travel(reads, tmp_path, n_factors):
    query = reads[:3].copy()
    sl.pp.latent_log(reads, values="reads", n_factors=n_factors)
    sl.pp.pca(reads, 5)
    stored = round_trip(reads, tmp_path, "h5ad")
    sl.Prior.from_anndata(stored).save(tmp_path / "prior.csv")
    sl.pp.latent_log(query, values="reads", prior=sl.Prior.load(tmp_path / "prior.csv"))
    sl.pp.pca(query, reference=stored)
    close(query.layers["lag"], reads.layers["lag"][:3], 1e-3)
    close(query.obsm["X_pca"], reads.obsm["X_pca"][:3], 1e-3)


def test_dropping_genes_keeps_the_estimate(reads):
    sl.pp.latent_log(reads, values="reads")
    part = sl.pp.latent_log(reads[:, :100], values="reads", copy=True)
    close(part.layers["lag"], reads.layers["lag"][:, :100])


def test_embryo_stages(public):
    adata = public("deng_embryo", 3)
    ours = sl.pp.pca(adata, 30, copy=True).obsm["X_pca"]
    theirs = sc.pp.pca(data.log_normalised(adata, None).X, 30)
    assert (
        metrics.purity(ours, adata.obs["label"]) > metrics.purity(theirs, adata.obs["label"]) - 0.5
    )
