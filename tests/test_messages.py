"""Where our warnings point."""

import pytest

import scanpy_lag as sl
from scanpy_lag._messages import messages_for_the_command, option


def test_a_warning_points_at_the_line_of_the_caller(adata):
    with pytest.warns(UserWarning, match="collapsed") as caught:
        sl.pp.latent_log(adata, method="icm")
    assert caught[0].filename == __file__


def test_an_option_is_named_as_its_user_types_it():
    def names():
        return option("depth_key"), option("layer", "raw counts")

    with messages_for_the_command():
        assert names() == ("--depth-key", "--layer 'raw counts'")
    assert names() == ("depth_key", 'layer="raw counts"')
