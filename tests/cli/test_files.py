"""The formats that the command reads."""

import gzip
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.checks import close
from tests.cli.inputs import WRITERS, read_input, result, write_10x_h5
from tests.speed import slow_except


@pytest.mark.filterwarnings("always::FutureWarning")
@pytest.mark.parametrize(
    "name", slow_except(WRITERS, "outs", "in.h5ad", "in.zarr", "in.h5", "in.csv")
)
def test_every_format_gives_the_same_values(adata, expected, name, capsys):
    WRITERS[name](adata, name)
    saved = result(name)
    close(saved.layers["lag"], expected)
    assert (saved.obs_names[1], saved.var_names[2]) == ("cell1", "gene2")
    assert "warning" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "raw", "cause"),
    [
        ("in.csv", b",A,B\nx,1,n/a\ny,2,3", '"B" on line 2 is "n/a"'),
        ("in.csv", b",A,B\nx,1,2\ny,2\nz,1,1", "line 3 has 2 cells"),
        ("in.csv", b";A;B\nx;1.200;2\ny;2;3", "thousands separator"),
        ("in.csv", b"x,1,1,2\ny,2,3,0", "no names"),
        ("in.csv", b",A,\xe9\nx,1,2", "UTF-8"),
        ("in.csv", b"", "no columns of numbers"),
        ("in.h5ad", b"text", "damaged"),
        ("in.rds", b"text", "no known format"),
    ],
)
def test_unreadable_files_name_the_cause(error, name, raw, cause):
    Path(name).write_bytes(raw)
    assert cause in error(name, "--no-transpose")


@pytest.mark.parametrize("name", ["quant.sf", "a.genes.results", "a.counts.gz"])
def test_the_names_that_tools_give_their_tables(name):
    raw = b"cell\tA\tB\nx\t1\t2\n"
    Path(name).write_bytes(gzip.compress(raw) if name.endswith(".gz") else raw)
    close(read_input(name).X, [[1, 2]], 0)


@pytest.mark.filterwarnings("always::FutureWarning")
@pytest.mark.parametrize(("n_antibodies", "n_kept"), [(30, 50), (80, 80)])
def test_antibodies_of_an_h5_are_dropped_unless_they_are_all(adata, n_antibodies, n_kept):
    write_10x_h5(adata, "in.h5")
    with h5py.File("in.h5", "r+") as file:
        del file["matrix/features/feature_type"]
        kinds = [b"Gene Expression"] * (80 - n_antibodies) + [b"Antibody Capture"] * n_antibodies
        file["matrix/features/feature_type"] = np.array(kinds)
    close(read_input("in.h5").X, adata.X[:, :n_kept], 0)


def test_the_flags_for_tables_are_not_ignored_elsewhere(adata, error):
    adata.write_h5ad("in.h5ad")
    assert "are for tables" in error("in.h5ad", "--samples", "cell0")
    assert "are for tables" in error("--annotations", "LYZ")
