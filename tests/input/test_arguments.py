"""A bad argument is refused by its name."""

import pytest

import scanpy_lag as sl
from tests.checks import refused


@pytest.mark.parametrize(
    "options",
    [
        {"method": "em"},
        {"output": "log"},
        {"values": "tpm"},
        {"target_sum": 0},
        {"base": 1},
        {"dtype": int},
        {"n_jobs": 0},
        {"hyperprior": (0, -1)},
        {"key_added": "a/b"},
        {"layer": "none"},
        {"remove_covariates": True},
    ],
)
def test_bad_options_are_named(adata, options):
    with refused(adata, next(iter(options))):
        sl.pp.latent_log(adata, **options)
