import pytest

import scanpy_lag.scanpy as sc


@pytest.fixture
def logged(adata):
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return adata
