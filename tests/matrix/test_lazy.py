"""A lazy layer is computed only where it is read."""

import sys

import anndata
import dask.array as da
import numpy as np
import pytest
import scanpy as sc
from scipy import sparse

import scanpy_lag as sl
from tests.checks import STORES, close, round_trip
from tests.matrix.analysis import analyse


@pytest.mark.parametrize("kind", STORES)
def test_lazy_layer_slices_and_streams(adata, expected, tmp_path, monkeypatch, kind):
    monkeypatch.setattr("scanpy_lag._matrix.lazy._CHUNK_GENES", 300)
    monkeypatch.setattr("scanpy_lag._matrix.lazy._CHUNK_CELLS", 70)
    sl.pp.latent_log(adata, lazy=True)
    sc.pp.normalize_total(adata)  # overwrites X in place
    close(adata[::3, "gene350"].layers["lag"], expected[::3, [350]])
    close(round_trip(adata, tmp_path, kind).layers["lag"], expected)


def test_later_steps_never_compute_the_layer(adata, monkeypatch):
    monkeypatch.setattr("scanpy_lag._matrix.lazy._chunk", lambda *_: pytest.fail("computed"))
    assert isinstance(analyse(adata, lazy=True)[0], da.Array)


def test_more_than_2_to_the_31_entries():
    shape = (70_000, 33_000)
    rows = np.arange(shape[0])
    adata = anndata.AnnData(
        sparse.csr_matrix((1 + rows % 3, (rows, rows % shape[1])), shape, np.float32)
    )
    sl.pp.latent_log(adata, lazy=True, prior=sl.Prior(3, 1))
    close(
        adata.layers["lag"][-1:, 3990:4010], sl.nlag(adata.X[-1:, 3990:4010], 1e-6, sl.Prior(3, 1))
    )


def test_missing_dask_is_explained(adata, monkeypatch):
    monkeypatch.setitem(sys.modules, "dask.array", None)
    with pytest.raises(ImportError, match=r"\[dask\]"):
        sl.pp.latent_log(adata, lazy=True)
