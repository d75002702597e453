"""The linear systems of Newton's steps, against dense algebra, with many levels."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from scanpy_lag._input.covariates import encode, learn_covariates
from scanpy_lag._model.fit.information import solve_information
from tests.checks import close

N_CELLS = 600


@pytest.fixture(scope="module")
def cells():
    rng = np.random.default_rng(0)
    obs = pd.DataFrame(index=np.arange(N_CELLS).astype(str))
    for name, n_levels in {"donor": 100, "plate": 60, "sex": 2}.items():
        obs[name] = pd.Categorical(rng.permutation(N_CELLS) % n_levels)
    obs["age"] = rng.normal(size=N_CELLS)
    obs["site"] = pd.Categorical(obs["donor"].cat.codes % 7)
    return obs


@pytest.mark.parametrize("names", [["age"], ["donor"], ["sex", "donor", "age", "plate"]])
def test_the_solution_is_that_of_the_dense_system(cells, names):
    covariates = learn_covariates(cells, names)
    design, pattern = encode(cells, covariates)
    x, rng = design.matrix(pattern).toarray(), np.random.default_rng(1)
    information = x.T @ (rng.lognormal(0, 2, (N_CELLS, 1)) * x)
    spreads = [np.eye(len(c.terms)) - (1 / len(c.levels) if c.levels else 0) for c in covariates]
    prior, right = linalg.block_diag(0, *spreads) / 3**2, rng.normal(size=x.shape[1])
    rows, columns, _ = design.entries
    found = solve_information(design, information[None, rows, columns], right[None])
    close(found[0], np.linalg.solve(information + prior, right), 1e-5)


def test_the_entries_grow_with_the_levels_and_not_with_their_square(cells):
    design, _ = encode(cells, learn_covariates(cells, ["donor", "age"]))
    rows, _, _ = design.entries
    assert rows.size == 3 * 100


@pytest.mark.parametrize("names", [["donor", "site"], ["site", "age", "donor"]])
def test_a_covariate_that_groups_the_levels_of_another_is_collinear(cells, names):
    with pytest.raises(ValueError, match=f'"{names[-1]}" is collinear'):
        learn_covariates(cells, names)
