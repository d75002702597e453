"""Where our warnings point."""

import pytest

import scanpy_lag as sl


def test_a_warning_points_at_the_line_of_the_caller(adata):
    with pytest.warns(UserWarning, match="collapsed") as caught:
        sl.pp.latent_log(adata, method="icm")
    assert caught[0].filename == __file__
