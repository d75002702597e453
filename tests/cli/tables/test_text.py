"""Tables as spreadsheets, R and pandas save them."""

import gzip
from pathlib import Path

import pytest

from scanpy_lag._cli.tables.choice import Choice
from scanpy_lag._cli.tables.read import read_count_table
from tests.checks import close


@pytest.mark.parametrize(
    "raw",
    [
        b"\xef\xbb\xbfcell,A,B,C\r\nx,1,0,2.5\r\ny,0,3,1\r\n",
        b"Counts, run 7;;;\n\ncell;A;B;C\nx;1;0;2,5\n;;;\ny;0;3;1\n;;;\n",
        b'"A" "B" "C"\n"x" 1 0 2.5\n"y" 0 3 1\n',
        b"sep=;\n;A;B;C;\nx; 1;0;2,5;\ny;0;3 ;1;\n",
        "\tA\tB\tC\nx\t1\t0\t2.5\ny\t0\t3\t1".encode("utf-16"),
    ],
)
def test_tables_as_spreadsheets_save_them(raw):
    Path("in.csv.gz").write_bytes(gzip.compress(raw))
    table = read_count_table(Path("in.csv.gz"), Choice(transpose=False)).to_df()
    assert (list(table.index), list(table)) == (["x", "y"], ["A", "B", "C"])
    close(table, [[1, 0, 2.5], [0, 3, 1]], 0)
