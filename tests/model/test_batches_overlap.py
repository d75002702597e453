"""Batches that hold only some of the cell types: which of them are left uncorrected."""

from functools import partial

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from scanpy_lag._model.batches.query import overlap_with_states
from tests import data
from tests.checks import close

N_GENES = 300
TOO_LITTLE = "left uncorrected"


def along_a_line(position, effect=0.0, *, batch, seed, depth=1500):
    """Sample cells of a continuum from 0 to 1, on which half of the genes rise or fall."""
    genes = np.random.default_rng(0)
    base, slope = genes.normal(7.5, 1, N_GENES), genes.normal(0, 3, N_GENES)
    slope[N_GENES // 2 :] = 0
    rng = np.random.default_rng(seed)
    log_rate = base + np.outer(position - 0.5, slope) + effect
    adata = data.from_log_rates(log_rate, np.full(position.size, float(depth)), rng)
    adata.obs["batch"], adata.obs["position"] = batch, position
    adata.obs_names += batch
    adata.var["slope"] = slope
    return adata


@pytest.fixture(scope="module")
def reference():
    adata = along_a_line(np.linspace(0, 1, 600), batch="known", seed=1)
    sl.pp.latent_log(adata, "depth", batch_key="batch")
    return sl.pp.pca(adata, 5, copy=True)


def new_effects(query, reference):
    sl.pp.latent_log(query, "depth", prior=reference, batch_key="batch")
    return np.asarray(query.varm["lag_batch_effects"])[:, 1:]


def test_a_batch_that_spans_the_reference_loses_its_whole_effect_without_a_warning(reference):
    effect = np.random.default_rng(2).normal(0, 0.4, N_GENES)
    query = along_a_line(np.linspace(0, 1, 300), effect, batch="new", seed=3)
    close(np.polyfit(effect, new_effects(query, reference)[:, 0], 1)[0], 1, 0.1)


def test_a_later_stage_is_not_taken_for_a_batch_effect(reference):
    """The query lies 0.15 beyond the reference's end. Only the constant genes have an effect."""
    slope = reference.var["slope"].to_numpy()
    effect = np.random.default_rng(2).normal(0, 0.3, N_GENES) * (slope == 0)
    query = along_a_line(np.full(200, 1.15), effect, batch="new", seed=3)
    with pytest.warns(UserWarning, match=f'{TOO_LITTLE}: "new"'):
        found = new_effects(query, reference)[:, 0]
    close(found, 0, 0)


@pytest.mark.parametrize("step", ["latent_log", "pca"])
def test_only_the_narrow_one_of_two_new_batches_is_named(reference, step):
    position = np.append(np.linspace(0, 1, 150), np.full(150, 0.3))
    query = along_a_line(position, batch="new", seed=3)
    query.obs["batch"] = np.repeat(["wide", "narrow"], 150)
    call = {
        "latent_log": partial(sl.pp.latent_log, prior=reference),
        "pca": partial(sl.pp.pca, reference=reference),
    }[step]
    with pytest.warns(UserWarning, match=f'{TOO_LITTLE}: "narrow"\\. '):
        call(query, batch_key="batch")


def test_ingest_warns_of_a_narrow_query(reference, log, ingest_runs):
    reference = sc.pp.neighbors(reference, copy=True)
    query = along_a_line(np.full(100, 0.3), batch="new", seed=3)
    sc.tl.ingest(query, reference, embedding_method="pca")
    assert any(TOO_LITTLE in line for line in log["warning"])


def overlap_of(adata, reference):
    rates = np.exp(np.asarray(reference.varm["lag_batch_model"])[:, 1:])
    offset, batch = adata.obs["depth"].to_numpy() / 1e6, np.zeros(adata.n_obs, int)
    no_effects, weight = np.zeros((N_GENES, 1)), np.ones(N_GENES)
    return overlap_with_states(adata.X, offset, batch, rates, no_effects, weight)


@pytest.mark.parametrize("width", [0, 0.5, 1])
def test_the_overlap_is_the_share_of_the_variance_that_a_batch_spans(reference, width):
    query = along_a_line(0.5 + width * np.linspace(-0.5, 0.5, 300), batch="new", seed=3)
    close(overlap_of(query, reference), width**2, 0.15)


def test_noise_does_not_pass_for_overlap(reference):
    """Cells of a few counts are scattered over the states, though they are all alike."""
    query = along_a_line(np.full(600, 0.5), batch="new", seed=3, depth=5)
    close(overlap_of(query, reference), 0, 0.06)


def test_a_narrow_batch_keeps_the_effects_of_its_name_even_if_they_do_not_fit(reference):
    effect = np.random.default_rng(2).normal(0, 0.5, N_GENES)
    query = along_a_line(np.full(100, 0.5), effect, batch="known", seed=3)
    assert new_effects(query, reference).size == 0


def a_stage_as_a_batch(position, stage):
    adata = along_a_line(position, batch="rest", seed=4, depth=200)
    adata.obs["batch"] = pd.Categorical(np.where(stage, "sorted", "rest"))
    return adata


def test_a_sorted_stage_of_a_continuum_keeps_its_place():
    """Its shift onto the next stage is small, but it covers little of the other cells."""
    position = np.linspace(0, 1, 600)
    adata = a_stage_as_a_batch(position, position > 5 / 6)
    with pytest.warns(UserWarning, match=f'{TOO_LITTLE}: "sorted"\\. '):
        sl.pp.pca(adata, 5, batch_key="batch")
    close(adata.varm["pca_batch_effects"], 0, 1e-3)


def with_a_narrow_batch(size_of_its_effect):
    """Two wide batches differ by an effect of SD 0.3, and a third holds one stage."""
    effects = np.random.default_rng(2).normal(0, 1, (2, N_GENES)) * [[0.3], [size_of_its_effect]]
    parts = [
        along_a_line(np.linspace(0, 1, 250), -effects[0], batch="a", seed=1),
        along_a_line(np.linspace(0, 1, 250), effects[0], batch="b", seed=2),
        along_a_line(np.full(100, 0.5), effects[1], batch="narrow", seed=3),
    ]
    return ad.concat(parts), effects


def test_the_wide_batches_are_corrected_beside_one_that_is_not():
    adata, effects = with_a_narrow_batch(1.0)
    with pytest.warns(UserWarning, match=f'{TOO_LITTLE}: "narrow"\\. '):
        sl.pp.latent_log(adata, "depth", batch_key="batch")
    _, wide, narrow = np.asarray(adata.varm["lag_batch_effects"]).T
    close(np.polyfit(effects[0], wide, 1)[0], 1, 0.1)
    close(narrow, 0, 0.02)


def test_a_narrow_batch_is_corrected_if_its_shift_is_like_the_others():
    adata, effects = with_a_narrow_batch(0.3)
    sl.pp.latent_log(adata, "depth", batch_key="batch")
    assert np.corrcoef(effects[1], np.asarray(adata.varm["lag_batch_effects"])[:, 2])[0, 1] > 0.7


def test_a_study_of_one_cell_type_is_corrected_though_one_batch_varies_more():
    effect = np.random.default_rng(2).normal(0, 0.5, N_GENES)
    adata = ad.concat(
        [
            along_a_line(np.linspace(0.4, 0.6, 100), batch="a", seed=1),
            along_a_line(np.full(300, 0.5), effect, batch="b", seed=2),
        ]
    )
    sl.pp.latent_log(adata, "depth", batch_key="batch")
    found = np.diff(np.asarray(adata.varm["lag_batch_effects"]))[:, 0]
    close(np.polyfit(effect, found, 1)[0], 1, 0.15)


def test_a_narrow_batch_that_needs_no_shift_draws_no_warning():
    position = np.append(np.linspace(0, 1, 500), np.linspace(0.45, 0.55, 100))
    adata = a_stage_as_a_batch(position, np.arange(600) >= 500)
    sl.pp.pca(adata, 5, batch_key="batch")
    assert np.std(np.asarray(adata.varm["pca_batch_effects"])) < 0.1


def test_a_batch_of_two_odd_cells_draws_no_warning():
    position = np.append(np.linspace(0, 1, 300), [2, 2])
    adata = a_stage_as_a_batch(position, position > 1)
    sl.pp.pca(adata, 5, batch_key="batch")
    assert adata.varm["pca_batch_effects"].shape == (N_GENES, 2)
