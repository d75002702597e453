import pytest

import scanpy_lag as sl


@pytest.fixture(scope="session")
def expected(_types):
    """The layer for the raw counts of `adata`. Most tests here read it, so it is computed once."""
    layer = sl.pp.latent_log(_types.X)
    layer.flags.writeable = False
    return layer
