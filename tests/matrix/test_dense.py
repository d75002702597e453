"""A dense result is the same in memory, in a backed file and as a Dask array."""

import anndata
import pytest
import scanpy as sc

import scanpy_lag as sl
from tests.checks import close


@pytest.fixture
def normalised(adata):
    return sc.pp.normalize_total(adata, copy=True)


@pytest.mark.containers("backed", "backed_dense")
def test_log1p_on_a_backed_file(adata, normalised, container):
    read_only = container(normalised)
    with pytest.raises(ValueError, match="read-only"):
        sl.pp.log1p(read_only, chunked=True)
    copied = sl.pp.log1p(read_only, copy=True)
    backed = container(normalised, mode="r+")
    sl.pp.log1p(backed, chunked=True, chunk_size=70)
    sl.pp.pca(backed, 3)
    backed.file.close()
    sl.pp.log1p(normalised)
    for result in (anndata.read_h5ad(backed.filename), copied):
        close(result.X, normalised.X)
        close(result.layers["counts"], adata.X, 0)


@pytest.mark.containers("dask", "dask_csr")
def test_log1p_on_dask(adata, normalised, container):
    lazy = container(normalised)
    sl.pp.log1p(lazy)
    sl.pp.log1p(normalised)
    close(lazy.X, normalised.X)
    close(lazy.layers["counts"], adata.X, 0)
