"""Lazy layers, Dask, backed files and limits on memory."""

import os
import sys

import anndata
import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import scanpy as sc
import zarr
from anndata.experimental import read_elem_lazy, read_lazy
from distributed import Client, LocalCluster
from scipy import sparse

import scanpy_lag as sl
from scanpy_lag._matrix.open import open_matrix
from tests import data
from tests.checks import close, round_trip


def analyse(adata, **options):
    sl.pp.latent_log(adata, uncertainty=True, **options)
    sl.pp.highly_variable_genes(adata, 150)
    sl.pp.pca(adata, 10)
    sl.tl.rank_genes_groups(adata, "label", pts=True)
    markers = sc.get.rank_genes_groups_df(adata, "type1").sort_values("names")
    return [
        adata.layers["lag"],
        adata.layers["lag_sd"],
        adata.obsm["X_pca"],
        markers["scores"],
        markers["pct_nz_group"],
    ]


def assert_same(ours, theirs):
    for actual, desired in zip(ours, theirs, strict=True):
        close(actual, desired, 1e-3)


def chunked(adata, chunks, container=sparse.csr_matrix):
    adata = adata.copy()
    array = da.from_array(data.dense(adata.X), chunks)
    adata.X = array.map_blocks(container, meta=container(np.zeros((0, 0), array.dtype)))
    return adata


@pytest.mark.parametrize(
    ("chunks", "container"),
    [
        ((-1, -1), sparse.csr_matrix),
        (((1, 0, 199, 100), -1), sparse.csr_matrix),
        ((64, 150), np.asarray),
        ((-1, 99), sparse.csc_matrix),
    ],
)
def test_any_chunking(adata, chunks, container):
    lazy = analyse(chunked(adata, chunks, container))
    assert isinstance(lazy[0], da.Array)
    assert_same(lazy, analyse(adata))


@pytest.mark.parametrize("covariates", [["label"], ["depth"]])
def test_covariates_on_dask(adata, covariates):
    assert_same(
        analyse(chunked(adata, (90, -1)), covariates=covariates),
        analyse(adata, covariates=covariates),
    )


def test_pca_of_many_genes_takes_few_passes():
    adata, reads = data.simulate_types(700, 4200, median_depth=3000), []
    lazy = chunked(adata, (250, -1))
    lazy.X = lazy.X.map_blocks(
        lambda x, block_id: reads.append(block_id[0]) or x, meta=lazy.X._meta
    )
    sl.pp.pca(lazy)
    close(lazy.obsm["X_pca"], sl.pp.pca(adata, copy=True).obsm["X_pca"], 1e-3)
    assert reads.count(2) == 13  # two of them for the fit


@pytest.mark.parametrize("container", [sparse.csr_matrix, sparse.csc_matrix, np.asarray])
@pytest.mark.parametrize("how", ["backed", "backed, lazy", "h5ad", "zarr", "element"])
@pytest.mark.filterwarnings("ignore:Did not read zarr as consolidated")
def test_from_disk(adata, tmp_path, how, container):
    adata.X = container(data.dense(adata.X))
    round_trip(adata, tmp_path, kind := "zarr" if how in ("zarr", "element") else "h5ad")
    path = tmp_path / f"stored.{kind}"
    if how == "element":
        stored = anndata.AnnData(
            read_elem_lazy(zarr.open(path)["X"]), adata.obs.copy(), adata.var.copy()
        )
    else:
        stored = anndata.read_h5ad(path, backed="r") if "backed" in how else read_lazy(path)
    assert_same(
        analyse(stored, depth_key="depth", lazy="lazy" in how), analyse(adata, depth_key="depth")
    )


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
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


def test_passes_over_the_data(adata):
    reads = []
    lazy = chunked(adata, (100, -1))
    lazy.X = lazy.X.map_blocks(
        lambda x, block_id: reads.append(block_id[0]) or x, meta=lazy.X._meta
    )
    for step, passes in (
        (sl.pp.latent_log, 2),
        (sl.pp.highly_variable_genes, 2),
        (sl.pp.pca, 4),
        (lambda a: sl.tl.rank_genes_groups(a, "label"), 3),
    ):
        reads.clear()
        step(lazy)
        assert reads.count(2) == passes


@pytest.mark.parametrize("container", [sparse.csr_matrix, np.asarray])
def test_log1p_on_backed_and_dask(adata, tmp_path, container):
    counts = adata.X.copy()
    sc.pp.normalize_total(adata)
    lazy = chunked(adata, (80, -1), container)
    adata.X = container(data.dense(adata.X))
    adata.write_h5ad(path := tmp_path / "backed.h5ad")
    sl.pp.log1p(adata)
    read_only = anndata.read_h5ad(path, backed="r")
    with pytest.raises(ValueError, match="read-only"):
        sl.pp.log1p(read_only, chunked=True)
    copied = sl.pp.log1p(read_only, copy=True)
    read_only.file.close()
    backed = anndata.read_h5ad(path, backed="r+")
    sl.pp.log1p(backed, chunked=True, chunk_size=70)
    sl.pp.pca(backed, 3)
    backed.file.close()
    sl.pp.log1p(lazy)
    for result in (anndata.read_h5ad(path), lazy, copied):
        close(result.X, adata.X)
        close(result.layers["counts"], counts, 0)


def die_once(block, marker, block_id):
    """Kill the worker when it reads the last block for the second time: that is the fit."""
    if block_id[0] == 5:
        with marker.open("a") as file:
            file.write("x")
        if marker.stat().st_size == 2:
            os._exit(1)
    return block


def test_cluster_with_a_killed_worker(adata, tmp_path):
    lazy, marker = chunked(adata, (50, -1)), tmp_path / "reads"
    lazy.X = lazy.X.map_blocks(die_once, marker, meta=lazy.X._meta)
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **options) as cluster,
        Client(cluster) as client,
    ):
        workers = set(client.nthreads())
        assert_same(analyse(lazy), analyse(adata))
        assert len(workers - set(client.nthreads())) == 1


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


@pytest.mark.filterwarnings("ignore:.*row sums flattens")
def test_rows_that_start_beyond_non_zero_2_to_the_31(tmp_path):
    """The part of the file before them is never written, and takes no space."""
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        group = file.create_group("X")
        group.attrs.update(
            {"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": (2, 3)}
        )
        group["indptr"] = 2**31 + np.array([0, 2, 3])
        for name, values in (("indices", [0, 2, 1]), ("data", [4, 1, 7])):
            group.create_dataset(name, (2**31 + 3,), np.int32, chunks=(1024,))[2**31 :] = values
        close(
            sl.pp.latent_log(anndata.io.sparse_dataset(group)),
            sl.pp.latent_log([[4, 0, 1], [0, 7, 0]]),
        )


def test_blocks_of_more_than_2_to_the_31_non_zeros(tmp_path):
    """Every row is in one block, and no block overflows its 32-bit indices."""
    n_cells, per_cell = 1_500_000, 2000
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        group = file.create_group("X")
        group.attrs.update(
            {"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": (n_cells, 30_000)}
        )
        indptr = group["indptr"] = np.arange(n_cells + 1) * per_cell
        assert indptr[-1] > 2**31
        for name, values in (("indices", np.arange(per_cell)), ("data", 7)):
            stored = group.create_dataset(name, (indptr[-1],), np.int32, chunks=(2**16,))
            stored[-per_cell:] = values
        counts = open_matrix(anndata.io.sparse_dataset(group), "X")
        assert [rows.start for rows in counts.rows] == [0] + [r.stop for r in counts.rows[:-1]]
        assert max(indptr[rows.stop] - indptr[rows.start] for rows in counts.rows) < 2**21
        last = counts.read(len(counts.rows) - 1)
    assert (counts.rows[-1].stop, last[[-1]].nnz, last.sum()) == (n_cells, per_cell, 7 * per_cell)


def test_unknown_chunk_sizes(adata):
    array, keep = da.from_array(data.dense(adata.X), (70, -1)), np.arange(300) % 3 > 0
    filtered = array[da.from_array(keep, 70)]
    close(sl.pp.latent_log(filtered), sl.pp.latent_log(adata.X[keep]))
    close(sl.nlag(filtered[:, 3], 1), sl.nlag(data.dense(adata.X)[keep, 3], 1))


def test_pure_delayed(adata):
    with dask.config.set(delayed_pure=True):
        assert_same(analyse(chunked(adata, (100, -1))), analyse(adata, lazy=True))


@pytest.mark.parametrize("lazy", [False, True])
def test_plain_zarr_and_hdf5_arrays(adata, expected, tmp_path, lazy):
    zarr.save_array(str(tmp_path / "x.zarr"), data.dense(adata.X))
    close(sl.pp.latent_log(zarr.open(tmp_path / "x.zarr"), lazy=lazy), expected)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"] = data.dense(adata.X)
    with h5py.File(tmp_path / "x.h5") as file:
        close(sl.pp.latent_log(file["x"], lazy=lazy), expected)


def test_no_task_joins_whole_column_chunks(adata, expected, monkeypatch):
    heights, join = [], np.hstack
    monkeypatch.setattr("scanpy_lag._matrix.dask_matrix._MAX_DENSE_ENTRIES", 400 * 60)
    monkeypatch.setattr(
        np, "hstack", lambda parts: heights.append(np.shape(parts[0])[0]) or join(parts)
    )
    close(sl.pp.latent_log(da.from_array(data.dense(adata.X), (-1, 100))), expected)
    assert max(heights) == 60


def test_graph_has_as_many_layers_for_any_number_of_chunks(adata):
    """Dask's time to pick out one gene grows with the square of the number of layers."""
    few, many = (sl.pp.latent_log(chunked(adata, (rows, -1)).X) for rows in (150, 3))
    assert len(few.dask.layers) == len(many.dask.layers)
    close(many[:, 5], few[:, 5])


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
@pytest.mark.filterwarnings("ignore:Did not read zarr as consolidated")
def test_records_that_were_opened_lazily(adata, tmp_path, kind):
    sl.pp.latent_log(adata, covariates=["label", "depth"], base=2)
    sl.pp.pca(adata, 5)
    sc.tl.dendrogram(adata, "label", use_rep="X_pca")
    round_trip(adata, tmp_path, kind)
    stored = read_lazy(tmp_path / f"stored.{kind}")
    query = sl.pp.latent_log(adata, prior=stored, base=2, copy=True)
    sl.pp.pca(query, reference=stored)
    close(query.layers["lag"], adata.layers["lag"])
    close(round_trip(query, tmp_path / "..", kind).obsm["X_pca"], adata.obsm["X_pca"], 1e-3)
    close(
        *(
            sl.pl.depth_dependence(a, 3, show=False).containers[1].datavalues
            for a in (stored, adata)
        )
    )
    ours, theirs = (
        sl.pl.dotplot(a, ["gene1", "gene3"], "label", dendrogram=True, return_fig=True)
        for a in (stored, adata)
    )
    assert list(ours.categories_order) == list(theirs.categories_order)
    sl.pp.pca(stored, 5)
    close(stored.obsm["X_pca"], adata.obsm["X_pca"], 1e-3)


def test_missing_dask_is_explained(adata, monkeypatch):
    monkeypatch.setitem(sys.modules, "dask.array", None)
    with pytest.raises(ImportError, match=r"\[dask\]"):
        sl.pp.latent_log(adata, lazy=True)
