"""Read a table from its text."""

import pytest

from scanpy_lag._cli.tables.choice import Choice
from scanpy_lag._cli.tables.read import read_count_table


@pytest.fixture
def read(tmp_path):
    def from_text(text, **flags):
        (tmp_path / "table.txt").write_text(text)
        return read_count_table(tmp_path / "table.txt", Choice(**flags))

    return from_text
