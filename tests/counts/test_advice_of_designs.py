"""As in test_advice.py, for the messages on the designs of tests across samples."""

import numpy as np
import pandas as pd
import pytest

import scanpy_lag as sl
from tests import studies
from tests.checks import close
from tests.counts.advice import Advice, advice, each_of, fold_changes, with_obs

_WELL_EXPRESSED = studies.MEAN_COUNTS > 1
#: Numbers for the six donors. All have the same mean on both sides, so they hide no true change.
TRAITS = {
    "weight": [1, -1, 0, 0, 0, 0],
    "height": [1, 1, -2, 0, 0, 0],
    "pulse": [0, 0, 0, 1, -1, 0],
    "dose": [0, 0, 0, 1, 1, -2],
}


@pytest.fixture(scope="module")
def study():
    """Six donors on two sides. A tenth of the genes is doubled or halved on side "a"."""
    adata = studies.study("aaabbb", studies.EFFECT, n_cells=30, donor_sd=0.1)
    donor = adata.obs["donor"].cat.codes.to_numpy()
    adata.obs["age"] = np.array([31.5, 60, 47, 55, 29, 42])[donor]
    adata.obs["site"] = pd.Categorical(np.where(donor < 3, "north", "south"))
    adata.obs["noise"] = adata.obs["age"] + np.random.default_rng(0).normal(size=adata.n_obs)
    adata.obs["type"] = pd.Categorical(np.where(np.arange(adata.n_obs) < 20, "rare", "common"))
    for name, values in TRAITS.items():
        adata.obs[name] = 0.5 * np.array(values)[donor]
    return adata


def mean_changes(changes):
    """Average the fold changes of the doubled, the halved and the unchanged genes."""
    in_order = changes.reindex([f"gene{j}" for j in range(studies.N_GENES)]).to_numpy()
    kinds = np.sign(studies.EFFECT)
    return [in_order[_WELL_EXPRESSED & (kinds == kind)].mean() for kind in (1, -1, 0)]


def ranked(adata, groupby="side", **options):
    return mean_changes(fold_changes(adata, groupby, **{"sample_key": "donor"} | options))


def compared(adata, **options):
    options = {"reference": "b", "sample_key": "donor"} | options
    table = sl.tl.compare_conditions(adata, "side", **options)
    return mean_changes(table.set_index("names")["logfoldchanges"])


def with_third_side(adata, n_cells):
    """Put the last cells, which are of one donor, on a side of their own."""
    is_moved = np.arange(adata.n_obs) >= adata.n_obs - n_cells
    return with_obs(adata, side=pd.Categorical(np.where(is_moved, "c", adata.obs["side"])))


def with_means(adata):
    return with_obs(
        adata, noise=adata.obs.groupby("donor", observed=True)["noise"].transform("mean")
    )


def finds_the_truth(mistake, words, remedy):
    return Advice(mistake, words, remedy, lambda _: [1, -1, 0], tolerance=0.15)


DESIGNS = {
    "covariates without samples": finds_the_truth(
        lambda a: ranked(a, sample_key=None, covariates="age"),
        "Name the samples with sample_key",
        lambda a: ranked(a, covariates="age"),
    ),
    "a confounded covariate": finds_the_truth(
        lambda a: compared(a, covariates=["age", "site"]),
        '"site" is confounded.*Leave it out',
        lambda a: compared(a, covariates=["age"]),
    ),
    "too many covariates": finds_the_truth(
        lambda a: ranked(a, covariates=list(TRAITS)),
        "Leave out a covariate",
        lambda a: ranked(a, covariates=list(TRAITS)[1:]),
    ),
    "a covariate of cells": finds_the_truth(
        lambda a: ranked(a, covariates="noise"),
        "such as the mean of its cells",
        lambda a: ranked(with_means(a), covariates="noise"),
    ),
    "a group of one sample": finds_the_truth(
        lambda a: ranked(with_third_side(a, 30)),
        r"choose other groups with groups=\[...\] and reference=",
        lambda a: ranked(with_third_side(a, 30), groups=["a"], reference="b"),
    ),
    "a group of one cell": finds_the_truth(
        lambda a: ranked(with_third_side(a, 1), sample_key=None),
        r"Choose others with groups=\[...\] and reference=",
        lambda a: ranked(with_third_side(a, 1), sample_key=None, groups=["a"], reference="b"),
    ),
    "a cell type of one sample": finds_the_truth(
        lambda a: compared(a, groupby="type"),
        '"rare".*leave these cells out',
        lambda a: compared(a[a.obs["type"] != "rare"].copy(), groupby="type"),
    ),
    "cells for samples": finds_the_truth(
        lambda a: compared(a, sample_key=None), "Pass sample_key", compared
    ),
    "conditions for samples": finds_the_truth(
        lambda a: compared(a, sample_key="side"), "each need a column of their own", compared
    ),
    "no labels": finds_the_truth(
        lambda a: compared(with_obs(a, type=a.obs["type"].where(a.obs["age"] < 0)), groupby="type"),
        "Fill in the labels",
        lambda a: compared(with_obs(a, type="any"), groupby="type"),
    ),
}


@each_of(DESIGNS)
def test_following_the_advice(study, case):
    case.check(study)


def test_give_a_panel_the_sizes_of_its_libraries(study):
    panel = study[:, _WELL_EXPRESSED & (studies.EFFECT > 0)].copy()
    del panel.obs["depth"]
    options = {"groupby": "side", "sample_key": "donor"}
    column = advice(r'whole libraries in adata.obs\["(\w+)"\]', fold_changes, panel, **options)
    panel.obs[column] = study.obs["depth"]
    close(fold_changes(panel, **options).mean(), 1, 0.15)
