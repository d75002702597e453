"""Input past a limit, and a full disk."""

import gzip
import re
import subprocess
import sys
from pathlib import Path

import anndata
import pytest

from scanpy_lag._cli.command import main
from scanpy_lag._cli.tables import read
from tests.speed import slow_except

resource = pytest.importorskip("resource")
MODULES = [
    *(f"_cli.tables.{path.stem}" for path in Path(read.__file__).parent.glob("[a-z]*.py")),
    "_cli.matrix_market",
]


def under_caps(code, *, memory=None, seconds=120):
    """Run code in a process of its own, with caps on its processor time and its further memory."""
    lines = [
        "import psutil, resource; from scanpy_lag._cli.command import main",
        f"resource.setrlimit(resource.RLIMIT_CPU, ({seconds}, {seconds}))",
    ]
    if memory:
        lines.append(f"cap = psutil.Process().memory_info().vms + {memory}")
        lines.append("resource.setrlimit(resource.RLIMIT_AS, (cap, cap))")
    command = [sys.executable, "-c", "\n".join([*lines, code])]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on memory")
@pytest.mark.parametrize("fault", slow_except(["line longer", "would take"], "line longer"))
def test_a_small_file_that_unpacks_to_a_huge_one(fault):
    piece = b"0000" if fault == "line longer" else b"0,0\n"
    Path("in.csv.gz").write_bytes(gzip.compress(piece * 2**22) * 1000)
    done = under_caps("main(['in.csv.gz'])", memory=500_000_000)
    assert done.returncode == 1
    assert re.fullmatch(rf"error: (?=.*in\.csv\.gz).*{fault}.*\n", done.stderr)


def test_a_table_larger_than_the_limit(error, monkeypatch):
    monkeypatch.setattr(read, "MAX_TABLE_BYTES", 1000)
    Path("in.csv").write_text("1,2\n" * 300)
    assert "in.csv: its text is larger than the limit" in error("in.csv")


def test_lines_of_megabytes_are_read():
    names = [f"{'a long name ' * 50}cell{k}" for k in range(4000)]
    Path("in.csv").write_text(",".join(["gene", *names]) + "\nLYZ" + ",1" * len(names))
    assert read.read_count_table(Path("in.csv"), read.Choice()).shape == (4000, 1)


@pytest.mark.slow
def test_no_pattern_takes_quadratic_time():
    """On a cell of this length, one that did would take minutes."""
    code = f"""
import importlib, re
from scanpy_lag import _prior
modules = [importlib.import_module("scanpy_lag." + name) for name in {MODULES}]
modules += [m for name, m in importlib.sys.modules.items() if ".prior_" in name]
values = [each for module in modules for each in vars(module).values()]
values += [each for value in values if type(value) is tuple for each in value]
for pattern in {{each for each in values if isinstance(each, re.Pattern)}}:
    for run in ("1", " ", "a", "A", "_", "id", "cell ", "a ", "1.", '"', "#", "mar"):
        for start in ("", "gene", "CD1", "n_count"):
            pattern.fullmatch(start + run * 100_000 + "\\0§é")
"""
    assert under_caps(code, seconds=60).returncode == 0


def test_a_long_cell_is_cut_short_in_the_message(error):
    Path("in.csv").write_text("cell,a,b\nx,1," + "1" * 300_000 + "x\ny,1,2\n")
    assert re.fullmatch(r'error: .*"b" on line 2 is "1{120}…", not a plain.*\n', error("in.csv"))


@pytest.mark.parametrize("name", ["out.h5ad", "picture.png"])
@pytest.mark.usefixtures("picture")
def test_a_full_disk_leaves_the_old_file_and_nothing_else(adata, error, name):
    adata.write_h5ad("in.h5ad", compression="gzip")
    main(arguments := ["in.h5ad", "--out", "out.h5ad", "--picture", "picture.png"])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, usual[1]))
    try:
        with pytest.MonkeyPatch.context() as patch:
            if name == "out.h5ad":
                patch.setattr("scanpy_lag._cli.command.write_picture", lambda *_: None)
            message = error(*arguments)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert re.fullmatch(f"error: Cannot write {name}: File too large.*\n", message)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("name", slow_except(["out.zarr", "out.h5ad"], "out.h5ad"))
def test_a_full_disk_does_not_crash_python_or_leave_a_folder(adata, name):
    """HDF5 crashes when Python exits, and zarr writes from threads, so this needs a process."""
    getattr(adata, f"write_{name[4:]}")(name)
    done = under_caps(f"""
import anndata, numpy, pathlib, sys
from scanpy_lag._cli.write import write_result
resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))
adata, out = anndata.AnnData(numpy.random.rand(2000, 2000)), pathlib.Path({name!r})
try:
    write_result(adata, out, pathlib.Path("compressed.gz"))
except OSError as error:
    sys.exit(str(error))
""")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
    assert [path.name for path in Path().iterdir()] == [name]
    assert getattr(anndata, f"read_{name[4:]}")(name).shape == adata.shape
