"""`sl.pp.log1p(sparse=True)`: its values, and every container that it takes."""

import pickle
import tracemalloc

import anndata
import h5py
import mpmath
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import scanpy_lag as sl
from scanpy_lag._matrix import elementwise, local
from scanpy_lag._model.values.sparse_log1p import SparseLog1p
from scanpy_lag._store.fit_fields import read_prior
from scanpy_lag._store.fit_record import read_record
from tests import containers, data, metrics
from tests.checks import close, refused, round_trip, untouched


@pytest.fixture
def normalised(adata):
    sc.pp.normalize_total(adata)
    return adata


@pytest.fixture
def values(normalised):
    return sl.pp.log1p(normalised, sparse=True, copy=True).X


@pytest.fixture
def small_parts(monkeypatch):
    """Cut even the test data into many parts."""
    monkeypatch.setattr(elementwise, "_ENTRIES_PER_TASK", 1999)
    monkeypatch.setattr(elementwise, "_ENTRIES_PER_READ", 7001)


@pytest.mark.parametrize("target_sum", ["not normalised", None, 1e4])
def test_values_solve_the_equation_of_the_manual(adata, target_sum):
    adata = adata[:299].copy()  # an odd number, so that the median is one cell's
    depth = np.median(data.row_sums(adata.X))
    if target_sum != "not normalised":
        sc.pp.normalize_total(adata, target_sum=target_sum)
    given, one_count = data.dense(adata.X), 1e4 / depth if target_sum == 1e4 else 1
    assert sl.pp.log1p(adata, sparse=True, base=2) is None

    mu, sigma2, bias = adata.var[["lag_mu", "lag_sigma2", "lag_mu_bias"]].to_numpy().T
    mean = depth / 1e6 * np.exp(mu) * np.minimum(np.exp(sigma2 / 2 - bias), 1 + sigma2)
    damping = 1.5 * one_count**0.75 * ((1 / mean + mean**2) / sigma2) ** (1 / 6)
    y = data.dense(adata.X) * np.log(2)
    np.testing.assert_allclose(np.expm1(y) + damping * y, given, rtol=1e-5, atol=0)
    assert adata.uns["log1p"] == {"base": 2}


@pytest.mark.parametrize("damping", [1e-6, 0.3, 4.0, 1e5])
def test_the_function_is_exact_at_any_size(damping):
    inputs = 10.0 ** np.arange(-20, 12, 0.5)
    found = SparseLog1p(np.array([damping]), 1.0).forward(inputs[:, None]).ravel()
    with mpmath.workdps(80):
        b = mpmath.mpf(damping)
        sums = [(mpmath.mpf(x) + 1) / b for x in inputs]
        exact = [float(s - mpmath.lambertw(mpmath.exp(s) / b)) for s in sums]
    np.testing.assert_allclose(found, exact, rtol=1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_gene_keeps_its_order_and_its_ties(normalised, dtype):
    normalised.X = normalised.X.astype(dtype)
    before, after = data.dense(normalised.X), data.dense(sl.pp.log1p(normalised.X, sparse=True))
    order = np.argsort(before, axis=0)
    rises, our_rises = (np.diff(np.take_along_axis(v, order, 0), axis=0) for v in (before, after))
    assert after.dtype == dtype
    assert (our_rises[rises == 0] == 0).all()
    assert (our_rises >= 0).all()
    assert (our_rises[rises > 1e-6 * before.max(axis=0)] > 0).all()
    assert np.array_equal(after == 0, before == 0)


@pytest.mark.parametrize("form", ["dense", "sparse"])
@pytest.mark.parametrize("kind", ["h5ad", pytest.param("zarr", marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:.*zarr")
def test_the_stored_fields_give_the_counts_back(adata, tmp_path, form, kind):
    counts = adata.X.copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    given = data.dense(adata.X)
    sl.pp.log1p(adata, sparse=form == "sparse", base=10)
    adata = round_trip(adata, tmp_path, kind)[::2, 5:]
    record = read_record(adata, "lag").log1p
    transform = record.transform(read_prior(adata, "lag").parameters)
    assert record.form == form
    close(transform.forward(given[::2, 5:]), adata.X, 1e-5)
    divisor = adata.obs["lag_log1p_divisor"].to_numpy()[:, None]
    close(transform.inverse(data.dense(adata.X)) * divisor, counts[::2, 5:], 2e-3)


@pytest.mark.containers(*containers.SPARSE, "dense")
def test_the_format_is_kept(normalised, values, container, small_parts):
    given = normalised.X = container.matrix(normalised.X)
    before = given.copy()
    sl.pp.log1p(normalised, sparse=True, chunked=True, chunk_size=70)
    assert type(normalised.X) is type(given)
    close(normalised.X, values, 1e-6)
    close(given, before, 0)  # it may be shared with `.raw` or a layer


def test_an_array_in_fortran_order(normalised, values, small_parts):
    given = np.asfortranarray(data.dense(normalised.X))
    close(sl.pp.log1p(given, sparse=True, copy=True, chunk_size=70), values, 1e-6)
    close(given, normalised.X, 0)


@pytest.mark.containers(*containers.SPARSE, "dense")
def test_a_bare_matrix_is_overwritten_as_in_scanpy(normalised, values, container):
    given = container.matrix(normalised.X)
    close(sl.pp.log1p(given, sparse=True, copy=True), values, 1e-6)
    close(given, normalised.X, 0)
    assert sl.pp.log1p(given, sparse=True) is given
    close(given, values, 1e-6)


@pytest.mark.parametrize("matrix_type", [sparse.coo_matrix, sparse.lil_array, sparse.csr_matrix])
def test_integers_and_other_formats(adata, matrix_type):
    given = matrix_type(adata.X.astype(np.int32))
    found = sl.pp.log1p(given, sparse=True)
    assert (type(found), found.dtype) == (type(given), np.float32)
    close(found, sl.pp.log1p(adata.X, sparse=True, copy=True), 1e-6)
    close(given, adata.X, 0)


def in_halves(matrix):
    """Store each entry of a CSR matrix as two that add up to it."""
    arrays = np.repeat(matrix.data / 2, 2), np.repeat(matrix.indices, 2), 2 * matrix.indptr
    return sparse.csr_matrix(arrays, shape=matrix.shape)


def test_duplicates_are_added_first_and_stored_zeros_stay_zero(adata):
    adata.X.data[::50] = 0
    expected = sl.pp.log1p(data.dense(adata.X), sparse=True)
    close(sl.pp.log1p(in_halves(adata.X), sparse=True), expected, 1e-6)


def test_the_counts_are_kept_without_stored_zeros(adata, monkeypatch):
    monkeypatch.setattr(local, "_BLOCK_NON_ZEROS", 5000)  # many blocks, each with a gap after it
    adata.X.data[::50] = 0
    counts = adata.X.copy()
    sc.pp.normalize_total(adata)
    sl.pp.log1p(adata, sparse=True)
    close(adata.layers["counts"], counts, 0)
    assert adata.layers["counts"].nnz == counts.count_nonzero()


def test_a_layer_an_obsm_and_a_frame(normalised, values):
    given = normalised.X.copy()
    normalised.layers["mine"], normalised.obsm["other"] = given.tocsc(), given.copy()
    frame = sl.pp.log1p(normalised.to_df(), sparse=True)
    sl.pp.log1p(normalised, sparse=True, layer="mine")
    sl.pp.log1p(normalised, sparse=True, obsm="other")
    assert (normalised.layers["mine"].format, normalised.obsm["other"].format) == ("csc", "csr")
    pd.testing.assert_index_equal(frame.columns, normalised.var_names)
    for found in (normalised.layers["mine"], normalised.obsm["other"], frame):
        close(found, values, 1e-6)
    close(normalised.X, given, 0)


def test_a_view_leaves_its_parent_alone(normalised):
    expected = sl.pp.log1p(normalised[:100].copy(), sparse=True, copy=True).X
    with untouched(normalised):
        view = normalised[:100]
        of_matrix = sl.pp.log1p(view.X, sparse=True)
        sl.pp.log1p(view, sparse=True)
    for found in (view.X, of_matrix):
        assert type(found) is sparse.csr_matrix
        close(found, expected, 1e-6)


@pytest.mark.containers(*containers.DASK)
def test_dask_keeps_its_chunks_and_their_kind(normalised, values, container):
    given = normalised.X = container.matrix(normalised.X, chunks=(110, 150))
    sl.pp.log1p(normalised, sparse=True)
    found = pickle.loads(pickle.dumps(normalised.X))
    assert found.chunks == given.chunks
    assert type(found._meta) is type(found.blocks[1, 2].compute()) is type(given._meta)
    close(found, values, 1e-6)


@pytest.mark.parametrize("convert", [sparse.csr_matrix, sparse.csc_matrix, data.dense, in_halves])
def test_a_backed_file_keeps_its_format(normalised, values, convert, tmp_path, small_parts):
    normalised.X = convert(normalised.X)
    normalised.write_h5ad(path := tmp_path / "cells.h5ad", compression="gzip")
    opened = anndata.read_h5ad(path, backed="r+")
    copied = sl.pp.log1p(opened, sparse=True, copy=True)
    sl.pp.log1p(opened, sparse=True, chunk_size=70)
    close(opened.X[:], values, 1e-6)
    opened.file.close()
    for each in (anndata.read_h5ad(path), copied):
        assert type(each.X) is type(normalised.X)
        close(each.X, values, 1e-6)
        assert each.uns["lag"]["log1p"]["form"] == "sparse"
    if convert is not data.dense:
        with h5py.File(path) as file:
            assert (file["X/data"].size, file["X/data"].compression) == (values.nnz, "gzip")


def test_a_file_that_is_only_read(normalised, values, tmp_path):
    normalised.write_h5ad(path := tmp_path / "cells.h5ad")
    opened = anndata.read_h5ad(path, backed="r")
    with pytest.raises(ValueError, match="read-only"):
        sl.pp.log1p(opened, sparse=True)
    found = sl.pp.log1p(opened.X, sparse=True)
    assert sparse.issparse(found)
    close(found, values, 1e-6)
    opened.file.close()
    normalised.write_zarr(path := tmp_path / "cells.zarr")
    lazy = anndata.experimental.read_lazy(path)
    sl.pp.log1p(lazy, sparse=True)
    assert sparse.issparse(lazy.X.compute())
    close(lazy.X, values, 1e-6)


def test_nothing_dense_is_made(adata):
    empty = sparse.csr_matrix((adata.n_obs, 4000), dtype=np.float32)
    counts = sparse.vstack([sparse.hstack([adata.X[:, :40], empty], format="csr")] * 100)
    sl.pp.log1p(adata, sparse=True)  # compiling takes memory too
    tracemalloc.start()
    sl.pp.log1p(anndata.AnnData(counts), sparse=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.3 * 4 * counts.shape[0] * counts.shape[1]


@pytest.mark.parametrize("again", [True, False])
def test_it_is_not_logged_twice(normalised, again):
    sl.pp.log1p(normalised, sparse=True)
    with refused(normalised, "already log"):
        sl.pp.log1p(normalised, sparse=again)


def test_it_gives_no_caveat(adata, log):
    sl.pp.log1p(adata, sparse=True)
    assert log["warning"] == []


@pytest.mark.parametrize("target_sum", [None, 1e4])
def test_the_t_test_finds_few_false_markers(public, target_sum):
    null = data.split(public("pbmc3k", 30), 1350, 0.25, np.random.default_rng(0))
    sc.pp.normalize_total(null, target_sum=target_sum)
    theirs, ours = sc.pp.log1p(null, copy=True), sl.pp.log1p(null, sparse=True, copy=True)
    found = [metrics.discoveries(each, method="t-test") for each in (ours, theirs)]
    assert found[0] < found[1] / 10
