import functools
import sys
import traceback
import warnings

import numpy as np
import pytest
import scanpy as sc

import scanpy_lag as sl
from scanpy_lag._drop_in.calls.fallback import shown_notes
from tests import containers, data, uncompiled_umap


@pytest.hookimpl(tryfirst=True)  # before `-m` selects tests by their markers
def pytest_collection_modifyitems(items):
    for item in items:
        if "public" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


def pytest_generate_tests(metafunc):
    if "container" in metafunc.fixturenames:
        marker = metafunc.definition.get_closest_marker("containers")
        metafunc.parametrize(
            "container", marker.args if marker else containers.USUAL, indirect=True
        )


@pytest.fixture
def container(request, tmp_path):
    """Run the test once for each container. `container(adata)` gives a copy with X held in it."""
    container = containers.Container(request.param, tmp_path)
    yield container
    container.close()


@pytest.fixture(scope="session", autouse=True)
def _compile_umap_only_for_slow_tests(request):
    with pytest.MonkeyPatch.context() as monkeypatch:
        if not any(item.get_closest_marker("slow") for item in request.session.items):
            uncompiled_umap.install(monkeypatch)
        yield


@pytest.fixture(scope="session")
def public():
    """Read a public data set, or skip the test where there is none."""
    if not data.DATA.is_dir():
        pytest.skip("needs the public data sets: set SCANPY_LAG_DATA to their folder")
    read = functools.cache(data.read)
    return lambda name, min_cells=0: read(name, min_cells).copy()


@pytest.fixture(scope="session")
def _types():
    adata = data.simulate_types()
    del adata.layers["truth"], adata.obsm["state"]
    return adata


@pytest.fixture
def adata(_types):
    """Raw counts of four simulated cell types, 300 × 400."""
    return _types.copy()


@pytest.fixture
def fitted(adata):
    sl.pp.latent_log(adata)
    return adata


@pytest.fixture
def expected(_types):
    """The layer for the raw counts of `adata`."""
    return sl.pp.latent_log(_types.X)


@pytest.fixture(autouse=True)
def _no_note_was_shown_yet():
    shown_notes.clear()


@pytest.fixture(autouse=True)
def log(monkeypatch):
    """The lines that this package sends to scanpy's log, by level."""
    lines = {"warning": [], "info": [], "debug": []}
    for level, found in lines.items():
        monkeypatch.setattr(
            sc.logging, level, functools.partial(_record, found, getattr(sc.logging, level))
        )
    return lines


def _record(found, emit, message, **options):
    if sys._getframe(1).f_globals["__name__"].startswith("scanpy_lag"):
        found.append(message)
    return emit(message, **options)


@pytest.fixture(scope="session")
def ingest_runs():
    """Skip where scanpy's own ingest fails whatever the input."""
    reference = sc.AnnData(np.random.default_rng(0).random((60, 60), np.float32))
    sc.pp.pca(reference, 5)
    sc.pp.neighbors(reference)
    try:
        with warnings.catch_warnings(action="ignore"):
            sc.tl.ingest(reference.copy(), reference, embedding_method="pca")
    except TypeError as failure:
        if "pynndescent" not in "".join(traceback.format_exception(failure)):
            raise
        pytest.skip("this scanpy's ingest cannot run with the installed pynndescent")


@pytest.fixture(scope="module")
def _batched():
    return data.simulate_batches()


@pytest.fixture
def batched(_batched):
    """Raw counts of three simulated batches with known effects, 900 × 400."""
    return _batched.copy()


@pytest.fixture(scope="module")
def _corrected(_batched):
    fitted = sl.pp.latent_log(_batched, "depth", batch_key="batch", copy=True)
    return sl.pp.pca(fitted, 10, copy=True)


@pytest.fixture
def corrected(_corrected):
    """`batched` after `latent_log` with its batches, and a PCA."""
    return _corrected.copy()
