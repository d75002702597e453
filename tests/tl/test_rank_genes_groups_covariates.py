"""The test on samples, with covariates that differ between libraries or are missing elsewhere."""

import numpy as np
import pandas as pd
import pytest

import scanpy_lag as sl
from tests.checks import close, refused
from tests.studies import DESIGNS_IN_RUNS, EFFECT, MEAN_COUNTS, study, study_in_runs, table


@pytest.mark.parametrize("design", DESIGNS_IN_RUNS)
def test_a_run_that_differs_within_donors_is_adjusted_for(design):
    adata = study_in_runs(DESIGNS_IN_RUNS[design], EFFECT)
    result = table(adata, covariates="run")
    found = (result["pvals_adj"] < 0.05).to_numpy()
    assert found[EFFECT != 0].mean() > (0.7 if design.startswith("pairs") else 0.3)
    assert (EFFECT[found] == 0).mean() < 0.12
    close((result["logfoldchanges"] * np.sign(EFFECT))[EFFECT != 0].mean(), 1, 0.07)
    assert 0.03 < (result["pvals"][EFFECT == 0] < 0.05).mean() < 0.07
    errors = [each["logfoldchanges"][EFFECT == 0].std() for each in (result, table(adata))]
    assert errors[0] < 0.95 * errors[1]


@pytest.mark.parametrize(
    "donors", [["ax ay az"] * 3 + ["bx by bz"] * 3, ["ax ay az bx by bz"] * 3], ids=str
)
def test_libraries_of_one_donor_are_not_replicates(donors):
    adata = study_in_runs(donors, response_sd=0.2, n_cells=15)
    assert 0.03 < (table(adata, covariates="run")["pvals"] < 0.05).mean() < 0.07


def test_the_error_of_a_run_effect_reaches_the_p_values():
    """Only one donor tells the run from the side."""
    adata = study_in_runs(["ax by"] * 7 + ["ax ay by"])
    assert 0.02 < (table(adata, covariates="run")["pvals"] < 0.05).mean() < 0.07


def test_a_number_may_differ_between_the_libraries_of_a_pair():
    adata = study_in_runs(DESIGNS_IN_RUNS["pairs"], EFFECT, n_cells=10)
    adata.obs["quality"] = np.where(adata.obs["run"] == "x", 7.5, 9.1)
    close(table(adata, covariates="quality"), table(adata, covariates="run"), 1e-4)


def test_a_covariate_of_donors_cancels_in_pairs():
    adata = study(["ab"] * 3, EFFECT, n_cells=10)
    adata.obs["age"] = adata.obs["donor"].astype(float) ** 2
    close(table(adata, covariates="age"), table(adata), 1e-9)


@pytest.mark.parametrize(
    ("donors", "match"),
    [(["ax by"] * 3, '"run" is confounded'), (["ax by", "ax bx"], "leave none of the 2 pairs")],
)
def test_pairs_that_cannot_tell_the_run_from_the_side_are_refused(donors, match):
    adata = study_in_runs(donors, n_cells=10)
    with refused(adata, match):
        table(adata, covariates="run")


def test_cells_outside_the_comparison_need_no_sample_or_covariate():
    adata = study("aaabbbcc", EFFECT, n_cells=10)
    adata.obs["age"] = adata.obs["donor"].astype(float) ** 2 + 0.5
    adata.obs["site"] = pd.Categorical(np.repeat(list("uvuvvuww"), 10))
    adata.obs.loc[adata.obs["donor"] == "7", ["age", "site"]] = np.nan
    adata.obs.loc[adata.obs_names[::9], ["donor", "side", "age"]] = np.nan
    options = {"reference": "b", "covariates": ["age", "site"]}
    compared = adata[adata.obs["side"].isin(["a", "b"])].copy()
    close(table(adata, **options), table(compared, **options), 1e-9)
    with refused(adata, r'"age"\] is missing.*"cell70"'):
        table(adata, covariates="age")  # the rest includes group "c"


def fit_prior_with_run(adata):
    sl.pp.latent_log(adata[:, -30:].copy(), covariates="run")


def compare_with_run(adata):
    table(adata, covariates="run", reference="b")


@pytest.mark.parametrize("step", [fit_prior_with_run, compare_with_run])
def test_integers_that_may_be_labels_are_refused(step):
    adata = study("aaaabbbb", n_cells=5)
    for labels in ([1, 2, 3, 1, 2, 3, 3, 2], [3, 70, 12, 3, 70, 12, 3, 3], range(101, 109)):
        adata.obs["run"] = np.repeat(labels, 5)
        with refused(adata, '"run" has only.*category.*float'):
            step(adata)
    for slope in ([0, 1] * 4, [23, 61, 35, 48, 29, 70, 52, 44], [1.0, 2.0, 3.0, 4.0] * 2):
        adata.obs["run"] = np.repeat(slope, 5)
        step(adata)


@pytest.mark.parametrize(
    "ages", [[23, 61, 35, 48], [23, 61, 35, 35, 29, 70], [*range(60, 80)] * 2], ids=len
)
def test_the_ages_of_few_or_many_donors_are_a_slope(ages):
    adata = study("ab" * (len(ages) // 2), n_cells=3)
    adata.obs["age"] = np.repeat(ages, 3)
    as_integers = table(adata, covariates="age")
    adata.obs["age"] = adata.obs["age"].astype(float)
    close(as_integers["scores"], table(adata, covariates="age")["scores"], 0)


def test_integers_that_missing_values_made_floats_are_refused_too():
    adata = study("aaaabbbbc", n_cells=5)
    adata.obs["run"] = np.repeat([1, 2, 3, 1, 2, 3, 3, 2, np.nan], 5)
    with refused(adata, '"run" has only 3 values'):
        compare_with_run(adata)


def test_the_levels_of_a_covariate_give_the_result_of_their_indicators():
    """The levels are fitted as blocks, and the indicators as columns."""
    adata = study_in_runs(
        ["ax", "ay", "az", "bx", "by", "bz", "bx", "ay", "bz", "ax"], EFFECT, n_cells=8
    )
    adata.obs = adata.obs.assign(y=adata.obs["run"] == "y", z=adata.obs["run"] == "z")
    by_levels, by_columns = (table(adata, covariates=each) for each in ("run", ["y", "z"]))
    well_expressed = MEAN_COUNTS > 0.5
    close(by_levels["scores"][well_expressed], by_columns["scores"][well_expressed], 0.01)
