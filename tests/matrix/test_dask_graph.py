"""The task graphs stay small, and run under any of Dask's settings and schedulers."""

import os

import dask
import pytest
from distributed import Client, LocalCluster

import scanpy_lag as sl
from tests.checks import close
from tests.matrix.analysis import analyse, assert_same


@pytest.mark.containers("dask_csr")
def test_pure_delayed(adata, container):
    with dask.config.set(delayed_pure=True):
        assert_same(analyse(container(adata, chunks=(100, -1))), analyse(adata, lazy=True))


@pytest.mark.containers("dask_csr")
def test_graph_has_as_many_layers_for_any_number_of_chunks(adata, container):
    """Dask's time to pick out one gene grows with the square of the number of layers."""
    few, many = (sl.pp.latent_log(container(adata, chunks=(rows, -1)).X) for rows in (150, 3))
    assert len(few.dask.layers) == len(many.dask.layers)
    close(many[:, 5], few[:, 5])


def die_once(block, marker, block_id):
    """Kill the worker when it reads the last block for the second time: that is the fit."""
    if block_id[0] == 5:
        with marker.open("a") as file:
            file.write("x")
        if marker.stat().st_size == 2:
            os._exit(1)
    return block


@pytest.mark.slow
@pytest.mark.containers("dask_csr")
def test_cluster_with_a_killed_worker(adata, tmp_path, container):
    lazy, marker = container(adata, chunks=(50, -1)), tmp_path / "reads"
    lazy.X = lazy.X.map_blocks(die_once, marker, meta=lazy.X._meta)
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **options) as cluster,
        Client(cluster) as client,
    ):
        workers = set(client.nthreads())
        assert_same(analyse(lazy), analyse(adata))
        assert len(workers - set(client.nthreads())) == 1
