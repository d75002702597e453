"""`sl.pp.log1p` in every container that it takes."""

import pickle
import tracemalloc

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import scanpy_lag as sl
from scanpy_lag._matrix import local, stored_values
from tests import containers, data
from tests.checks import close, untouched


@pytest.fixture
def normalised(adata):
    sc.pp.normalize_total(adata)
    return adata


@pytest.fixture
def values(normalised):
    return sl.pp.log1p(normalised, copy=True).X


@pytest.fixture
def small_parts(monkeypatch):
    """Cut even the test data into many parts."""
    monkeypatch.setattr(stored_values, "_ENTRIES_PER_TASK", 1999)
    monkeypatch.setattr(stored_values, "_ENTRIES_PER_READ", 7001)


@pytest.mark.containers(*containers.SPARSE, "dense")
def test_the_format_is_kept(normalised, values, container, small_parts):
    given = normalised.X = container.matrix(normalised.X)
    before = given.copy()
    sl.pp.log1p(normalised, chunked=True, chunk_size=70)
    assert type(normalised.X) is type(given)
    close(normalised.X, values, 1e-6)
    close(given, before, 0)  # it may be shared with `.raw` or a layer


def test_an_array_in_fortran_order(normalised, values, small_parts):
    given = np.asfortranarray(data.dense(normalised.X))
    close(sl.pp.log1p(given, copy=True, chunk_size=70), values, 1e-6)
    close(given, normalised.X, 0)


@pytest.mark.containers(*containers.SPARSE, "dense")
def test_a_bare_matrix_is_overwritten_as_in_scanpy(normalised, values, container):
    given = container.matrix(normalised.X)
    close(sl.pp.log1p(given, copy=True), values, 1e-6)
    close(given, normalised.X, 0)
    assert sl.pp.log1p(given) is given
    close(given, values, 1e-6)


@pytest.mark.parametrize("matrix_type", [sparse.coo_matrix, sparse.lil_array, sparse.csr_matrix])
def test_integers_and_other_formats(adata, matrix_type):
    given = matrix_type(adata.X.astype(np.int32))
    found = sl.pp.log1p(given)
    assert (type(found), found.dtype) == (type(given), np.float32)
    close(found, sl.pp.log1p(adata.X, copy=True), 1e-6)
    close(given, adata.X, 0)


def in_halves(matrix):
    """Store each entry of a CSR matrix as two that add up to it."""
    arrays = np.repeat(matrix.data / 2, 2), np.repeat(matrix.indices, 2), 2 * matrix.indptr
    return sparse.csr_matrix(arrays, shape=matrix.shape)


def test_duplicates_are_added_first_and_stored_zeros_stay_zero(adata):
    adata.X.data[::50] = 0
    expected = sl.pp.log1p(data.dense(adata.X))
    close(sl.pp.log1p(in_halves(adata.X)), expected, 1e-6)


def test_the_counts_are_kept_without_stored_zeros(adata, monkeypatch):
    monkeypatch.setattr(local, "_BLOCK_NON_ZEROS", 5000)  # many blocks, each with a gap after it
    adata.X.data[::50] = 0
    counts = adata.X.copy()
    sc.pp.normalize_total(adata)
    sl.pp.log1p(adata)
    close(adata.layers["counts"], counts, 0)
    assert adata.layers["counts"].nnz == counts.count_nonzero()


def test_a_layer_an_obsm_and_a_frame(normalised, values):
    given = normalised.X.copy()
    normalised.layers["mine"], normalised.obsm["other"] = given.tocsc(), given.copy()
    frame = sl.pp.log1p(normalised.to_df())
    sl.pp.log1p(normalised, layer="mine")
    sl.pp.log1p(normalised, obsm="other")
    assert (normalised.layers["mine"].format, normalised.obsm["other"].format) == ("csc", "csr")
    pd.testing.assert_index_equal(frame.columns, normalised.var_names)
    for found in (normalised.layers["mine"], normalised.obsm["other"], frame):
        close(found, values, 1e-6)
    close(normalised.X, given, 0)


def test_a_view_leaves_its_parent_alone(normalised):
    expected = sl.pp.log1p(normalised[:100].copy(), copy=True).X
    with untouched(normalised):
        view = normalised[:100]
        of_matrix = sl.pp.log1p(view.X)
        sl.pp.log1p(view)
    for found in (view.X, of_matrix):
        assert type(found) is sparse.csr_matrix
        close(found, expected, 1e-6)


@pytest.mark.containers(*containers.DASK)
def test_dask_keeps_its_chunks_and_their_kind(normalised, values, container):
    given = normalised.X = container.matrix(normalised.X, chunks=(110, 150))
    sl.pp.log1p(normalised)
    found = pickle.loads(pickle.dumps(normalised.X))
    assert found.chunks == given.chunks
    assert type(found._meta) is type(found.blocks[1, 2].compute()) is type(given._meta)
    close(found, values, 1e-6)


@pytest.mark.parametrize("convert", [sparse.csr_matrix, sparse.csc_matrix, data.dense, in_halves])
def test_a_backed_file_keeps_its_format(normalised, values, convert, tmp_path, small_parts):
    normalised.X = convert(normalised.X)
    normalised.write_h5ad(path := tmp_path / "cells.h5ad", compression="gzip")
    opened = anndata.read_h5ad(path, backed="r+")
    copied = sl.pp.log1p(opened, copy=True)
    sl.pp.log1p(opened, chunk_size=70)
    close(opened.X[:], values, 1e-6)
    opened.file.close()
    for each in (anndata.read_h5ad(path), copied):
        assert type(each.X) is type(normalised.X)
        close(each.X, values, 1e-6)
        assert "log1p" in each.uns
    if convert is not data.dense:
        with h5py.File(path) as file:
            assert (file["X/data"].size, file["X/data"].compression) == (values.nnz, "gzip")


def test_a_file_that_is_only_read(normalised, values, tmp_path):
    normalised.write_h5ad(path := tmp_path / "cells.h5ad")
    opened = anndata.read_h5ad(path, backed="r")
    with pytest.raises(ValueError, match="read-only"):
        sl.pp.log1p(opened)
    found = sl.pp.log1p(opened.X)
    assert sparse.issparse(found)
    close(found, values, 1e-6)
    opened.file.close()
    normalised.write_zarr(path := tmp_path / "cells.zarr")
    lazy = anndata.experimental.read_lazy(path)
    sl.pp.log1p(lazy)
    assert sparse.issparse(lazy.X.compute())
    close(lazy.X, values, 1e-6)


def test_nothing_dense_is_made(adata):
    empty = sparse.csr_matrix((adata.n_obs, 4000), dtype=np.float32)
    counts = sparse.vstack([sparse.hstack([adata.X[:, :40], empty], format="csr")] * 100)
    sl.pp.log1p(adata)  # compiling takes memory too
    tracemalloc.start()
    sl.pp.log1p(anndata.AnnData(counts))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.3 * 4 * counts.shape[0] * counts.shape[1]
