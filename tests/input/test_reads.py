"""Reads without UMIs are recognised, and modelled as the molecules that they came from."""

import anndata
import numpy as np
import pytest

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from tests import data, metrics, reference
from tests.checks import close, round_trip


@pytest.fixture(scope="module")
def molecules():
    """UMI counts of ten simulated cell types."""
    adata = data.simulate_types(400, 1500, n_types=10, median_depth=600)
    del adata.layers["truth"]
    return adata


@pytest.fixture
def reads(molecules):
    """The same cells, with about 40 reads for each molecule."""
    rng = np.random.default_rng(1)
    return data.amplify(molecules, 40 * rng.lognormal(0, 0.5, molecules.n_obs), rng)


def test_the_estimate_of_reads_per_molecule_follows_the_truth(reads, molecules):
    sl.pp.latent_log(reads, values="reads")
    estimate = reads.obs["lag_reads_per_molecule"].to_numpy()
    ratio_to_truth = estimate * data.row_sums(molecules.X) / data.row_sums(reads.X)
    assert 1 < np.median(ratio_to_truth) < 1.4
    assert ratio_to_truth.std() < 0.2 < np.log(estimate).std() / 2


def test_the_layer_holds_the_modes_of_the_molecules(reads, molecules):
    sl.pp.latent_log(reads, values="reads")
    reads_per_molecule = reads.obs[["lag_reads_per_molecule"]].to_numpy()
    counts = data.dense(reads.X) / reads_per_molecule
    offset = data.row_sums(reads.X)[:, None] / reads_per_molecule / 1e6
    mu, sigma2 = reads.var[["lag_mu", "lag_sigma2"]].to_numpy().T
    close(reads.layers["lag"], reference.omega_modes(counts, offset, mu, sigma2))
    # The unit is still per million, so well-measured values agree with those of the UMIs.
    difference = reads.layers["lag"] - sl.pp.latent_log(molecules.X)
    close(np.median(difference[data.dense(molecules.X) >= 5]), 0, 0.15)


def test_by_default_reads_are_modelled_as_molecules(reads):
    sl.pp.latent_log(reads)
    close(reads.layers["lag"], sl.pp.latent_log(reads.X, values="reads"), 0)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_only_the_public_sets_without_umis_look_amplified(public):
    amplified = set()
    for path in data.DATA.glob("*.h5ad"):
        sl.pp.latent_log(adata := public(path.stem), prior=sl.Prior(0, 1), lazy=True)
        amplified |= {path.stem} if "lag_reads_per_molecule" in adata.obs else set()
    assert amplified == {"pollen", "deng_embryo", "buettner_cellcycle", "pancreas_baron_seger"}


def test_pca_and_the_import_model_molecules_without_being_told(reads, log):
    expected = sl.pp.pca(sl.pp.latent_log(reads, values="reads", copy=True), 5, copy=True)
    close(sl.pp.pca(reads, 5, copy=True).obsm["X_pca"], expected.obsm["X_pca"])
    counts = reads.X.copy()
    sc.pp.normalize_total(reads)
    sc.pp.log1p(reads)
    sc.pp.pca(reads, 5)
    close(reads.obsm["X_pca"], expected.obsm["X_pca"])
    close(reads.layers["counts"], counts, 0)
    assert sum("amplified" in line for line in log["info"]) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("share_of_molecules", "reads_per_molecule"),
    [pytest.param(0.3, 60, id="fewer molecules"), pytest.param(1, 10, id="less amplification")],
)
def test_depth_makes_no_markers_and_no_clusters(molecules, share_of_molecules, reads_per_molecule):
    """Side "a" is the shallow half. The other has all its molecules, with 60 reads for each."""
    rng = np.random.default_rng(0)
    umis = data.split(molecules, 200, share_of_molecules, rng)
    reads = data.amplify(umis, np.where(umis.obs["side"] == "a", reads_per_molecule, 60), rng)
    ours, theirs = (sl.pp.pca(each, 30, copy=True).obsm["X_pca"] for each in (reads, umis))
    assert metrics.purity(ours, umis.obs["label"]) > metrics.purity(theirs, umis.obs["label"]) - 3
    assert metrics.mixing(ours, umis.obs["side"]) > metrics.mixing(theirs, umis.obs["side"]) - 8
    assert metrics.discoveries(reads, test=sl.tl.rank_genes_groups) == 0


def test_cells_with_umis_keep_their_counts_beside_cells_with_reads(reads, molecules):
    mixed = anndata.concat([molecules[:200], reads[200:]])
    found = sl.pp.latent_log(mixed, values="reads", copy=True).obs["lag_reads_per_molecule"]
    assert found[:200].max() == 1 < 5 < found[200:].min()


@pytest.mark.parametrize("n_factors", [None, 5])
def test_a_saved_prior_and_pca_give_new_cells_the_same_values(reads, tmp_path, n_factors):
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


def test_embryo_stages_separate_as_well_as_after_log1p(public):
    adata = public("deng_embryo", 3)
    ours = sl.pp.pca(adata, 30, copy=True).obsm["X_pca"]
    theirs = sc.pp.pca(data.log_normalised(adata, None).X, 30)
    assert (
        metrics.purity(ours, adata.obs["label"]) > metrics.purity(theirs, adata.obs["label"]) - 0.5
    )
