"""The batches of a query get the reference's effects if it knows them, and else their own."""

import pickle
from functools import partial

import numpy as np
import pytest

import scanpy_lag as sl
from tests import data, metrics
from tests.checks import close, refused
from tests.speed import slow_except


@pytest.mark.parametrize(
    "kind", slow_except(["reference", "csv", "pickle", "unbatched"], "reference", "csv")
)
def test_a_new_batch_is_measured_against_a_prior(batched, kind, tmp_path):
    new = (batched.obs["batch"] == "b1").to_numpy()
    known, query = batched[batched.obs["batch"] == "b0"].copy(), batched[new].copy()[:, ::-1].copy()
    sl.pp.latent_log(known, "depth", batch_key=None if kind == "unbatched" else "batch")
    prior = sl.Prior.from_anndata(known)
    prior.save(tmp_path / "prior.csv")
    prior = {
        "csv": sl.Prior.load(tmp_path / "prior.csv"),
        "pickle": pickle.loads(pickle.dumps(prior)),
    }.get(kind, known)
    sl.pp.latent_log(query, "depth", prior=prior, batch_key="batch")
    assert query.uns["lag"]["batches"]["names"][-1] == "b1"
    new_effect = np.asarray(query.varm["lag_batch_effects"])[::-1, [-1]]
    assert metrics.batch_effect_error(batched, new_effect * [0, 1]) < 0.2
    close(query.var["lag_mu"][::-1], known.var["lag_mu"], 0)


@pytest.mark.parametrize("known_key", slow_except(["batch", None], "batch"))
def test_a_query_lands_where_it_would_without_its_effect(batched, known_key):
    known = sl.pp.pca(
        batched[batched.obs["batch"] == "b0"].copy(), 6, batch_key=known_key, copy=True
    )
    query, rng = batched[batched.obs["batch"] == "b1"].copy(), np.random.default_rng(0)
    rates = query.layers["truth"] + batched.varm["effects"][:, 0]
    twin = data.from_log_rates(rates, query.obs["depth"].to_numpy(), rng)
    twin.obs["batch"] = "b0"
    sl.pp.pca(twin, reference=known)
    plain = sl.pp.pca(query, reference=sl.pp.pca(known, 6, copy=True), copy=True)
    sl.pp.pca(query, reference=known, batch_key="batch")
    ours, theirs = (
        np.linalg.norm((each.obsm["X_pca"] - twin.obsm["X_pca"]).mean(axis=0))
        for each in (query, plain)
    )
    assert ours < 0.6 * theirs


def test_a_new_batch_under_a_known_name_is_refused(batched, corrected):
    query = batched[batched.obs["batch"] == "b1"].copy()
    sl.pp.latent_log(query, "depth", prior=corrected)
    close(query.layers["lag"], corrected[query.obs_names].layers["lag"])
    query.obs["batch"] = "b0"
    for step in (
        partial(sl.pp.latent_log, prior=corrected),
        partial(sl.pp.pca, reference=corrected),
    ):
        with refused(query, '"b0".*do not fit'):
            step(query)


def test_a_gene_that_the_reference_lacks_gets_no_effect(batched):
    known, query = (
        batched[batched.obs["batch"] == "b0", :350].copy(),
        batched[batched.obs["batch"] == "b1"],
    )
    sl.pp.latent_log(known, "depth", batch_key="batch")
    with pytest.warns(UserWarning, match="lacks 50 of 400 genes"):
        mapped = sl.pp.latent_log(query, "depth", prior=known, batch_key="batch", copy=True)
    alone = sl.pp.latent_log(query, "depth", copy=True)
    close(np.asarray(mapped.varm["lag_batch_effects"])[350:], 0, 0)
    close(mapped.layers["lag"][:, 350:], alone.layers["lag"][:, 350:], 0.05)


@pytest.mark.parametrize("step", ["latent_log", "pca"])
def test_names_in_another_column_are_not_the_references_batches(batched, corrected, step):
    """Lane "b0" holds the cells of batch "b1", and has nothing to do with the batch "b0"."""

    def mapped(lane):
        query = batched[batched.obs["batch"] == "b1"].copy()
        del query.obs["batch"]
        query.obs["lane"] = lane
        if step == "pca":
            sl.pp.pca(query, reference=corrected, batch_key="lane")
            return query.obsm["X_pca"]
        sl.pp.latent_log(query, "depth", prior=corrected, batch_key="lane")
        assert list(query.uns["lag"]["batches"]["names"]) == [lane]
        return query.layers["lag"]

    under_a_known_name = mapped("b0")
    close(under_a_known_name, mapped("unheard of"), 0)
    in_the_reference = corrected[batched.obs["batch"] == "b1"]
    own = in_the_reference.obsm["X_pca"] if step == "pca" else in_the_reference.layers["lag"]
    assert np.abs(under_a_known_name - own).mean() < 0.1 * own.std()
