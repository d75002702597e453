"""Counts in a Dask array give the same results for any chunks, in few passes."""

import dask.array as da
import numpy as np
import pytest

import scanpy_lag as sl
from tests import containers, data
from tests.checks import close
from tests.matrix.analysis import analyse, assert_same

CHUNKS = {
    "dask": [(64, 150)],
    "dask_csr": [(-1, -1), ((1, 0, 199, 100), -1)],
    "dask_csc": [(-1, 99)],
}


@pytest.mark.containers(*containers.DASK)
def test_any_chunking(adata, container):
    in_memory = analyse(adata.copy())
    for chunks in CHUNKS[container.name]:
        lazy = analyse(container(adata, chunks=chunks))
        assert isinstance(lazy[0], da.Array)
        assert_same(lazy, in_memory)


@pytest.mark.parametrize("covariates", [["label"], ["depth"]])
@pytest.mark.containers("dask_csr")
def test_covariates_on_dask(adata, covariates, container):
    assert_same(
        analyse(container(adata, chunks=(90, -1)), covariates=covariates),
        analyse(adata, covariates=covariates),
    )


@pytest.mark.slow
@pytest.mark.containers("dask_csr")
def test_pca_of_many_genes_takes_few_passes(container):
    adata, reads = data.simulate_types(700, 4200, median_depth=3000), []
    lazy = container(adata, chunks=(250, -1))
    lazy.X = lazy.X.map_blocks(
        lambda x, block_id: reads.append(block_id[0]) or x, meta=lazy.X._meta
    )
    sl.pp.pca(lazy)
    close(lazy.obsm["X_pca"], sl.pp.pca(adata, copy=True).obsm["X_pca"], 1e-3)
    assert reads.count(2) == 10  # two of them for the fit


@pytest.mark.containers("dask_csr")
def test_passes_over_the_data(adata, container):
    reads = []
    lazy = container(adata, chunks=(100, -1))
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


def test_unknown_chunk_sizes(adata):
    array, keep = da.from_array(data.dense(adata.X), (70, -1)), np.arange(300) % 3 > 0
    filtered = array[da.from_array(keep, 70)]
    close(sl.pp.latent_log(filtered), sl.pp.latent_log(adata.X[keep]))
    close(sl.nlag(filtered[:, 3], 1), sl.nlag(data.dense(adata.X)[keep, 3], 1))


def test_no_task_joins_whole_column_chunks(adata, expected, monkeypatch):
    heights, join = [], np.hstack
    monkeypatch.setattr("scanpy_lag._matrix.dask_matrix._MAX_DENSE_ENTRIES", 400 * 60)
    monkeypatch.setattr(
        np, "hstack", lambda parts: heights.append(np.shape(parts[0])[0]) or join(parts)
    )
    close(sl.pp.latent_log(da.from_array(data.dense(adata.X), (-1, 100))), expected)
    assert max(heights) == 60
