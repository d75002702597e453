"""Assertions that several test files share."""

import importlib
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from anndata import read_h5ad, read_zarr

from tests.data import dense

#: The formats for `round_trip`. zarr writes many small files, which takes seconds.
STORES = ["h5ad", pytest.param("zarr", marks=pytest.mark.slow)]


def close(actual, desired, atol=1e-4):
    np.testing.assert_allclose(dense(actual), dense(desired), atol=atol, rtol=0, equal_nan=False)


@contextmanager
def untouched(adata):
    """Check that the block leaves `adata` as it was."""
    before = adata.copy()
    yield
    np.testing.assert_array_equal(dense(adata.X), dense(before.X))
    pd.testing.assert_frame_equal(adata.obs, before.obs)
    pd.testing.assert_frame_equal(adata.var, before.var)
    for name in ("layers", "obsm", "varm", "uns"):
        assert set(getattr(adata, name)) == set(getattr(before, name))
    for key in before.layers:
        np.testing.assert_array_equal(dense(adata.layers[key]), dense(before.layers[key]))


@contextmanager
def refused(adata, match, error=ValueError):
    with untouched(adata), pytest.raises(error, match=match):
        yield


def round_trip(adata, folder, kind):
    path = folder / f"stored.{kind}"
    getattr(adata, f"write_{kind}")(path)
    return {"h5ad": read_h5ad, "zarr": read_zarr}[kind](path)


def last_case(log, decision):
    """Name the case that the log gives for the last decision on "counts", "depths" or "prior"."""
    line = [each for each in log["debug"] if each.startswith(f"scanpy_lag: the {decision} of")][-1]
    return line.rpartition(": ")[2]


def import_or_skip(name):
    """Import an optional package, or skip the test if the package is missing or broken."""
    try:
        return importlib.import_module(name)
    except Exception as failure:  # `pytest.importorskip` expects only an ImportError
        pytest.skip(f"{name} cannot be imported: {failure!r}", allow_module_level=True)
