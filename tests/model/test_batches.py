"""Batch effects that are known, in cell types that the batches hold in unequal shares."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import scanpy_lag as sl
from scanpy_lag._model.batches.effects import StateBatchSums, fit_effects
from tests import data, metrics, reference
from tests.checks import STORES, close, refused, round_trip


def quality(adata):
    return metrics.integration(adata.obsm["X_pca"], adata.obs["label"], adata.obs["batch"])


def test_known_effects_come_back(batched, corrected):
    assert list(corrected.uns["lag"]["batches"]["names"]) == ["b0", "b1", "b2"]
    effects = np.asarray(corrected.varm["lag_batch_effects"])
    assert metrics.batch_effect_error(batched, effects) < 0.15
    close(effects @ batched.obs["batch"].value_counts(normalize=True, sort=False), 0)
    sl.pp.latent_log(batched, "depth", covariates="batch")
    as_covariate = np.pad(np.asarray(batched.varm["lag_beta"]), [(0, 0), (1, 0)])
    assert metrics.batch_effect_error(batched, as_covariate) > 0.2


def test_known_effects_in_blood_cells(public):
    adata = data.with_known_effects(public("pbmc3k", 10))
    sl.pp.latent_log(adata, batch_key="batch", lazy=True)
    assert metrics.batch_effect_error(adata, adata.varm["lag_batch_effects"]) < 0.2


@pytest.mark.parametrize("options", [{}, {"dtype": "float64"}, {"lazy": True}])
def test_values_are_modes_at_the_shifted_depth(batched, options):
    sl.pp.latent_log(batched, "depth", batch_key="batch", uncertainty=True, **options)
    shift = np.asarray(batched.varm["lag_batch_effects"]).T[batched.obs["batch"].cat.codes]
    offset, counts = batched.obs[["depth"]].to_numpy() / 1e6 * np.exp(shift), data.dense(batched.X)
    mu, sigma2 = batched.var[["lag_mu", "lag_sigma2"]].to_numpy().T
    close(batched.layers["lag"], reference.omega_modes(counts, offset, mu, sigma2))
    for gene in (0, 7, 123):  # the prior is that of one gene with these offsets
        alone = sl.fit_prior(counts[:, [gene]], offset[:, gene])
        close([alone.mu[0], np.log(alone.sigma2[0])], [mu[gene], np.log(sigma2[gene])], 3e-3)
    wrong = np.abs(data.dense(batched.layers["lag"]) - batched.layers["truth"])
    assert 0.9 < np.mean(wrong < 1.96 * data.dense(batched.layers["lag_sd"])) < 0.98


def test_batches_mix_and_types_stay_apart(batched, corrected):
    plain, direct = (sl.pp.pca(batched, 10, copy=True, batch_key=key) for key in (None, "batch"))
    assert quality(plain)["mixing"] < 20
    for each in (direct, corrected):
        assert quality(each)["mixing"] > 85
        assert quality(each)["purity"] > 99
    # One type is in one batch only.
    alone = (batched.obs["label"] == "type3").to_numpy()
    assert alone[metrics.neighbours(direct.obsm["X_pca"], 15)[alone]].mean() > 0.99
    assert metrics.batch_effect_error(batched, direct.varm["pca_batch_effects"]) < 0.2
    close(direct.var["lag_mu"], plain.var["lag_mu"], 0)
    sl.pp.pca(direct, 10)
    assert "pca_batch_effects" not in direct.varm
    close(direct.obsm["X_pca"], plain.obsm["X_pca"], 1e-3)


def test_containers_agree(batched, corrected, container):
    batched = container(batched)
    sl.pp.latent_log(batched, "depth", batch_key="batch")
    sl.pp.pca(batched, 10)
    close(batched.layers["lag"], corrected.layers["lag"], 1e-3)
    close(batched.obsm["X_pca"][:, :4], corrected.obsm["X_pca"][:, :4], 1e-2)


def test_with_factors(batched, corrected):
    sl.pp.latent_log(batched, "depth", batch_key="batch", n_factors=8)
    with_factors, without = (
        np.std(each.layers["lag"] - batched.layers["truth"]) for each in (batched, corrected)
    )
    assert with_factors < 0.75 * without
    gaps = pd.DataFrame(batched.layers["lag"] - batched.layers["truth"])
    gaps = gaps.groupby(batched.obs["batch"].to_numpy(), observed=True).mean()
    assert gaps.std().median() < 0.12


def test_with_reads(batched):
    reads = data.amplify(
        batched, 40 * (1 + batched.obs["batch"].cat.codes), np.random.default_rng(0)
    )
    sl.pp.latent_log(reads, values="reads", batch_key="batch", lazy=True)
    sl.pp.pca(reads, 10)
    assert metrics.batch_effect_error(batched, reads.varm["lag_batch_effects"]) < 0.25
    assert quality(reads)["mixing"] > 75


def test_a_covariate_keeps_its_own_effect(batched):
    """Treatment halves fifty genes, and is given to most of one batch."""
    rng = np.random.default_rng(0)
    treated = rng.random(batched.n_obs) < np.where(batched.obs["batch"] == "b1", 0.85, 0.15)
    genes, counts = np.argsort(-data.row_sums(batched.X.T))[:50], batched.X.toarray()
    counts[np.ix_(treated, genes)] = rng.binomial(counts[treated][:, genes].astype(int), 0.5)
    batched.X, batched.obs["treated"] = sparse.csr_matrix(counts), treated
    sl.pp.latent_log(batched, "depth", batch_key="batch", covariates="treated")
    close(np.asarray(batched.varm["lag_beta"])[genes].mean(), np.log(0.5), 0.1)
    wrong = np.diff(
        np.asarray(batched.varm["lag_batch_effects"] - batched.varm["effects"])[genes, :2]
    )
    close(wrong.mean(), 0, 0.08)


@pytest.mark.slow
@pytest.mark.parametrize("n_batches", [1, 60, 300])
def test_many_small_batches_without_an_effect_cost_nothing(n_batches):
    adata = data.simulate_types(900, median_depth=150, n_types=6)
    adata.obs["batch"] = np.arange(900) % n_batches
    plain, batched = (
        metrics.purity(
            sl.pp.pca(adata, 30, batch_key=key, copy=True).obsm["X_pca"], adata.obs.label
        )
        for key in (None, "batch")
    )
    assert batched > plain - 1


def test_genes_that_a_join_left_empty_do_not_separate(batched):
    counts, genes = batched.X.toarray(), np.argsort(-data.row_sums(batched.X.T))[:60:2]
    counts[np.ix_(batched.obs["batch"] == "b1", genes)] = 0
    batched.X = sparse.csr_matrix(counts)
    sl.pp.latent_log(batched, "depth", batch_key="batch")
    sl.pp.pca(batched, 10)
    assert quality(batched)["mixing"] > 85
    close(batched.varm["PCs"][genes], 0, 1e-6)
    lacking = batched[batched.obs["batch"] == "b1"].layers["lag"][:, genes]
    close(lacking.mean(axis=0), batched.var["lag_mu"].iloc[genes], 0.1)


def test_bad_batches(batched):
    with refused(batched, 'Did you mean "batch"', (KeyError, ValueError)):
        sl.pp.pca(batched, batch_key="bacth")
    with refused(batched, "both a covariate and batch_key"):
        sl.pp.latent_log(batched, batch_key="batch", covariates="batch")
    with refused(batched, "no batches"):
        sl.pp.latent_log(batched, batch_key="batch", method="icm")
    with pytest.raises(TypeError, match="need an AnnData"):
        sl.pp.latent_log(batched.X, batch_key="batch")
    batched.obs.loc["cell3", "batch"] = np.nan
    for step in (sl.pp.latent_log, sl.pp.pca):
        with refused(batched, 'missing.*"cell3"'):
            step(batched, batch_key="batch")


def test_a_batch_that_is_a_cell_type_stays_apart(adata):
    adata.obs["sorted"] = adata.obs["label"] == "type0"
    with pytest.warns(UserWarning, match='left uncorrected: "True"'):
        sl.pp.pca(adata, 5, batch_key="sorted")
    alone = adata.obs["sorted"].to_numpy()
    assert alone[metrics.neighbours(adata.obsm["X_pca"], 15)[alone]].mean() > 0.95


def test_tests_do_not_read_corrected_values(batched, corrected):
    sl.pp.latent_log(batched, "depth")
    for each in (batched, corrected):
        sl.tl.rank_genes_groups(each, "batch")
    close(*(each.uns["rank_genes_groups"]["scores"]["b1"] for each in (batched, corrected)), 1e-3)


@pytest.mark.parametrize("kind", STORES)
def test_only_results_with_batches_are_of_format_3(batched, corrected, kind, tmp_path):
    stored = round_trip(corrected, tmp_path, kind)
    assert stored.uns["lag"]["format_version"] == 3
    close(sl.pp.pca(stored, 10, copy=True).obsm["X_pca"], corrected.obsm["X_pca"], 1e-3)
    close(sl.pp.pca(batched, reference=stored, copy=True).obsm["X_pca"].shape, (900, 10), 0)
    sl.pp.latent_log(stored, "depth")
    assert stored.uns["lag"]["format_version"] == 1
    assert "lag_batch_effects" not in stored.varm


def test_other_steps_follow_a_fit_with_batches(batched, corrected):
    """A gene that differs only between batches is not variable, and plots show the layer."""
    sl.pp.latent_log(batched, "depth")
    size = batched.varm["effects"].std(axis=1)
    chosen = [
        sl.pp.highly_variable_genes(each, 60, inplace=False)["highly_variable"].to_numpy()
        for each in (corrected, batched)
    ]
    assert size[chosen[0]].mean() < size[chosen[1]].mean() - 0.03
    plot = sl.pl.dotplot(corrected, ["gene3"], "batch", return_fig=True)
    means = corrected.to_df("lag")["gene3"].groupby(corrected.obs["batch"], observed=True).mean()
    close(plot.dot_color_df["gene3"], means)


def test_effects_without_evidence_are_shrunk():
    adata = data.simulate_types(600, median_depth=300)
    adata.obs["batch"] = np.arange(600) % 40
    sl.pp.latent_log(adata, "depth", batch_key="batch", lazy=True)
    assert np.std(np.asarray(adata.varm["lag_batch_effects"])) < 0.1


def test_strangers_in_one_state_do_not_decide_an_effect():
    """Of three states and two batches, one sum is thirty times what the others imply."""
    offset, counts = np.ones((3, 2)), np.full((6, 1), 50.0)
    counts[0] *= 30
    sums = StateBatchSums(sparse.csc_array(counts), offset, 100 * offset)
    effects = fit_effects(sums, np.ones(1), np.full(2, 0.5), 1).effects
    close(np.diff(effects), 0, 0.3)


def test_a_few_cells_in_random_batches_draw_no_warning():
    adata = data.simulate(30, np.geomspace(0.3, 5, 300), 0.3)
    adata.obs["batch"] = np.arange(30) % 2
    sl.pp.pca(adata, 5, batch_key="batch")
    assert np.std(np.asarray(adata.varm["pca_batch_effects"])) < 0.15


def test_batches_of_cells_that_are_all_alike_are_laid_on_each_other():
    batch, rng = np.arange(2000) % 2, np.random.default_rng(0)
    effect = np.outer(batch, rng.normal(0, 0.3, 300))
    adata = data.simulate(2000, np.geomspace(0.3, 5, 300), 0.3, effect=effect, seed=1)
    adata.obs["batch"], adata.obs["label"] = batch, "line"
    sl.pp.pca(adata, batch_key="batch")
    assert quality(adata)["mixing"] > 80
