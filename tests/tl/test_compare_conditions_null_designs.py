"""The test on samples holds its false discovery rate where samples are small, unlike or unequal."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import scanpy_lag as sl
from tests import data
from tests.benchmarks import null_designs
from tests.checks import close
from tests.studies import EFFECT, N_GENES, study


def compare(adata, **options):
    return sl.tl.compare_conditions(adata, "side", reference="b", sample_key="donor", **options)


def discoveries(table):
    return set(table.query("pvals_adj < 0.05")["names"])


def test_a_few_cells_against_many_have_fold_changes_around_zero():
    adata = data.simulate(300, np.geomspace(0.02, 8, 3000) ** 2 / 8, 0.3)
    adata.obs["side"] = np.where(np.arange(300) < 9, "a", "b")
    adata.obs["donor"] = np.resize(["x", "y", "z"], 300)
    table = compare(adata)
    close(table.nlargest(200, "mean_cpm")["logfoldchanges"].median(), 0, 0.07)
    assert not discoveries(table)


@pytest.mark.parametrize("paired", [False, True])
def test_tiny_samples_do_not_vouch_for_large_ones(paired):
    donor_sd = np.random.default_rng(0).lognormal(np.log(0.1), 0.8, N_GENES)
    adata = study("abababab", n_cells=150, donor_sd=donor_sd)
    sample, place = np.divmod(np.arange(adata.n_obs), 150)
    adata.obs["donor"] = pd.Categorical(sample // 2 if paired else sample)
    assert not discoveries(compare(adata[(sample < 2) | (place < 3)].copy()))


@pytest.mark.parametrize("n_tested", [6, 12])
def test_genes_that_vary_by_orders_of_magnitude(n_tested):
    """Each gene lives in a few samples. The first 100 live in all of the tested ones."""
    rng, is_tested = np.random.default_rng(0), np.arange(24) < n_tested
    mean = rng.lognormal(4, 2, (24, 800)) * (rng.random((24, 800)) < 0.15)
    mean[:, :100] = rng.lognormal(5, 1, (24, 100)) * is_tested[:, None]
    mean[:, 100:500] = np.geomspace(0.3, 2000, 400)
    obs = pd.DataFrame({"side": np.where(is_tested, "a", "b"), "donor": [*map(str, range(24))]})
    counts = sparse.csr_matrix(rng.poisson(mean), dtype=np.float32)
    found = np.array([*discoveries(compare(anndata.AnnData(counts, obs.rename(index=str))))], int)
    assert (found < 100).sum() > 90
    assert (found >= 100).sum() <= 5


def test_genes_that_vary_between_cells_do_not_cost_the_others_their_power():
    """A third of the genes vary much between cells, and as much between donors."""
    rng, is_wild = np.random.default_rng(0), np.arange(N_GENES) % 3 == 0
    donor = np.repeat(np.arange(4), 60)
    effect = (rng.normal(size=(4, N_GENES)) * np.where(is_wild, 0.8, 0.05))[donor]
    effect += np.outer(donor < 2, EFFECT)
    adata = data.simulate(240, 3, np.where(is_wild, 1.5, 0.2), effect=effect)
    adata.obs["donor"], adata.obs["side"] = donor, np.where(donor < 2, "a", "b")
    found = adata.var_names.isin(discoveries(compare(adata)))
    assert found[(EFFECT != 0) & ~is_wild].mean() > 0.9
    assert (EFFECT[found] == 0).mean() < 0.1


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("Numbers of cells", "Monocytes, one large and three of 5"),
        ("Screens", "Monocytes, 6 cells in 2 lanes"),
        ("Unlike samples", "Microbiomes, 13 against 13"),
    ],
)
def test_random_conditions_in_real_data(public, kind, name):
    for needed in ("kang_donors", "microbiome_globalpatterns"):
        public(needed)
    draws = [null_designs.draw(null_designs.DESIGNS[kind][name], seed, 2000) for seed in range(3)]
    assert null_designs.false_discoveries(null_designs.ours, draws)["mean"] < 1
