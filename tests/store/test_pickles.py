"""Pickled priors. Those in the fixtures are by releases 0.1 to 0.3, of the tables beside them."""

import pickle
import pickletools
from pathlib import Path

import anndata
import pytest

import scanpy_lag as sl
from tests.checks import close

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize(
    ("version", "options"), [(1, {"remove_covariates": True}), (2, {"values": "reads"}), (3, {})]
)
def test_old_pickles_load_and_new_ones_name_no_private_module(version, options):
    stored = anndata.read_h5ad(FIXTURES / f"format{version}.h5ad")
    old = pickle.loads((FIXTURES / f"format{version}.pickle").read_bytes())
    new = pickle.dumps(old)
    for prior in (old, pickle.loads(new)):
        again = sl.pp.latent_log(stored, prior=prior, copy=True, **options)
        close(again.layers["lag"], stored.layers["lag"])
    words = {word for _, word, _ in pickletools.genops(new) if str(word).startswith("scanpy_lag")}
    assert words == {"scanpy_lag"}


@pytest.mark.parametrize("mu", [0.1, [0.1], [0.1, 1 / 3]])
def test_a_prior_by_hand_keeps_its_shape_and_every_digit(mu):
    again = pickle.loads(pickle.dumps(sl.Prior(mu, 2)))
    assert (again.mu.tolist(), again.var_names, again.target_sum) == (mu, None, None)
