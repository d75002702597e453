"""`fit_prior`, `lag` and `nlag` on plain arrays. tests/model/test_paper.py tests their values."""

import numpy as np
import pytest
from scipy import sparse

import scanpy_lag as sl
from tests.checks import close


def test_shapes_of_the_array_functions():
    t = np.array([0, 3, 8, 1])
    prior, matrix = sl.fit_prior(t, 2), sl.fit_prior(sparse.csc_array(t[:, None]), [2] * 4)
    assert (np.shape(prior.mu), matrix.mu.shape, prior.method) == ((), (1,), "marginal")
    close(sl.nlag(t, 2), sl.nlag(t[:, None], 2, matrix)[:, 0], 1e-12)
    close(sl.lag(3, 2, prior), sl.lag(t, 2)[1], 1e-12)


@pytest.mark.parametrize(
    ("t", "o", "match"),
    [
        ([1, -1], 1, "negative"),
        ([1, np.nan], 1, "NaN"),
        ([1, 2], [1, 0], "o is 0"),
        ([1, 2], [1], "shape"),
        ([0, 0], 0, "nothing to learn"),
    ],
)
def test_bad_arrays(t, o, match):
    with pytest.raises(ValueError, match=match):
        sl.nlag(t, o)
