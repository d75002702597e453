"""Pickles that releases 0.1 to 0.6 wrote, and those that we write now.

fixtures/write_pickles.py wrote the zip files. Each `format*.pickle` is the prior of the h5ad file
of the same name.
"""

import copy
import io
import pickle
import pickletools
import subprocess
import sys
import zipfile
from importlib import import_module
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest

import scanpy_lag as sl
from scanpy_lag._model.values.latent_logs import LatentLogs
from tests.checks import close
from tests.fixtures.write_pickles import FITS, cells, computed

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASES = {
    release: zipfile.Path(FIXTURES / f"pickles_{release}.zip")
    for release in ("0.1", "0.2", "0.3", "0.4", "0.5", "0.6")
}


def each_pickle_in(folder):
    cases = [
        pytest.param(archive / folder, file.stem, id=f"{release}-{file.stem}")
        for release, archive in RELEASES.items()
        for file in (archive / folder).iterdir()
        if file.suffix == ".pickle"
    ]
    return pytest.mark.parametrize(("folder", "name"), cases)


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_in_an_old_pickle_can_be_imported(release):
    pytest.importorskip("dask.array")
    for line in (RELEASES[release] / "names.txt").read_text().splitlines():
        module, name = line.split()
        if not module.startswith("scanpy_lag._drop_in"):  # those are functions, and hold no data
            assert callable(getattr(import_module(module), name))


@each_pickle_in("priors")
def test_an_old_prior_has_the_table_that_its_release_saved(folder, name, tmp_path):
    prior = pickle.loads((folder / f"{name}.pickle").read_bytes())
    prior.save(tmp_path / "prior.csv")
    expected = pd.read_csv(io.BytesIO((folder / f"{name}.csv").read_bytes()))
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "prior.csv")[expected.columns], expected)


@each_pickle_in("layers")
def test_an_old_lazy_layer_has_the_values_that_its_release_computed(folder, name):
    pytest.importorskip("dask.array")
    layer = pickle.loads((folder / f"{name}.pickle").read_bytes())
    close(computed(layer), np.load(io.BytesIO((folder / f"{name}.npy").read_bytes())))


@pytest.mark.parametrize("release", RELEASES)
def test_an_old_anndata_with_a_lazy_layer(release):
    pytest.importorskip("dask.array")
    adata = pickle.loads((RELEASES[release] / "anndata.pickle").read_bytes())
    expected = np.load(io.BytesIO((RELEASES[release] / "layers/plain_lag.npy").read_bytes()))
    close(computed(adata.layers["lag"]), expected)
    assert sl.Prior.from_anndata(adata).var_names.equals(adata.var_names)


def test_a_lazy_layer_does_not_trust_the_tables_that_its_pickle_cached():
    logs = LatentLogs.__new__(LatentLogs)
    logs.__setstate__({"scale": 2.0, "coefficients": "in the layout of another release"})
    assert vars(logs) == {"scale": 2.0}


@pytest.mark.slow
def test_an_old_prior_loads_before_we_are_imported_and_without_dask():
    code = "import pickle, sys; sys.modules['dask'] = None; print(pickle.load(sys.stdin.buffer))"
    content = (RELEASES["0.1"] / "priors/covariates.pickle").read_bytes()
    assert b"Prior of 12 genes" in subprocess.check_output(
        [sys.executable, "-c", code], input=content
    )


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


COPIES = [copy.copy, copy.deepcopy, lambda prior: pickle.loads(pickle.dumps(prior))]


@pytest.mark.parametrize("copy_of", COPIES)
def test_a_copy_keeps_every_gene_name_and_the_users_attributes(copy_of):
    names = ["", " a", "a\rb", "a\r\nb", "a\0", "'a", "1-Mar", "NA", "a", "a", 'a,"b']
    prior = sl.Prior(0, 1, var_names=pd.Index(names, name="symbol"))
    prior.source, prior.table, prior._private = ["atlas"], "mine", 3
    again = copy_of(prior)
    pd.testing.assert_index_equal(again.var_names, prior.var_names)
    assert (again.source, again.table, again._private) == (["atlas"], "mine", 3)


@pytest.mark.filterwarnings("ignore::UserWarning")  # of so few cells and genes
@pytest.mark.parametrize("kind", FITS)
def test_a_pickled_prior_equals_the_original_in_every_property(kind):
    adata = cells()
    adata.X = adata.X.toarray() * (np.arange(adata.n_vars) > 0)  # a gene without counts
    prior = sl.Prior.from_anndata(sl.pp.latent_log(adata, copy=True, **FITS[kind]))
    again = pickle.loads(pickle.dumps(prior))
    for name in ("mu", "sigma2", "converged", "var_names", "target_sum", "method"):
        np.testing.assert_array_equal(getattr(again, name), getattr(prior, name), strict=True)
    for name in ("beta", "batch_effects"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(prior, name), check_exact=True)
