"""Which columns are accepted as `depth_key`, and how the others are refused."""

import numpy as np
import pytest

import scanpy_lag as sl
from tests import data
from tests.checks import close, refused


@pytest.mark.parametrize(
    "dtypes", [["Int64"], ["Float64"], [str], ["string"], ["category"], [str, "category"]]
)
def test_depths_may_be_nullable_text_or_categorical(adata, expected, dtypes):
    adata.obs["umis"] = 2 * data.row_sums(adata.X)
    for dtype in dtypes:
        adata.obs["umis"] = adata.obs["umis"].astype(dtype)
    sl.pp.latent_log(adata, "umis")
    close(adata.layers["lag"], expected - np.log(2))


def test_size_factors_are_rescaled(adata, expected):
    adata.obs["factor"] = data.row_sums(adata.X) / 900
    sl.pp.latent_log(adata, "factor")
    close(adata.layers["lag"], expected)


def test_a_small_target_sum_allows_depths_in_millions(adata, expected):
    close(sl.pp.latent_log(adata.X, data.row_sums(adata.X) / 1e6, target_sum=1), expected)


@pytest.mark.parametrize("logarithm", [np.log, np.log10, np.log2])
def test_logged_depths_are_refused(adata, logarithm):
    adata.obs["umis"] = logarithm(adata.obs["depth"])
    with refused(adata, "cell0.*log depths"):
        sl.pp.latent_log(adata, "umis")


@pytest.mark.parametrize(
    ("value", "match"),
    [(None, "NaN"), (np.inf, "infinite"), (-5, "negative"), (0, "is 0"), ("many", "not a number")],
)
def test_the_refusal_of_a_bad_depth_names_its_cell(adata, value, match):
    adata.obs["umis"] = adata.obs["depth"].astype(object)
    adata.obs.loc["cell3", "umis"] = value
    with refused(adata, f'umis.*{match}.*"cell3"'):
        sl.pp.latent_log(adata, "umis")


def test_a_mistyped_key_gets_suggestions(adata):
    with refused(adata, 'Did you mean "depth"', KeyError):
        sl.pp.latent_log(adata, "Dpeth")
