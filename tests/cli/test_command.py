"""The command line."""

import gzip
import subprocess
import sys
from contextlib import redirect_stdout
from io import BytesIO, TextIOWrapper
from pathlib import Path

import anndata
import h5py
import numpy as np
import pytest
import scanpy as sc
from matplotlib.image import imread
from scipy import io, sparse

from scanpy_lag._cli.command import main
from scanpy_lag._cli.destination import check_destination
from scanpy_lag._cli.files import read_counts
from scanpy_lag._cli.tables.read import read_count_table
from tests.checks import close


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def error(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit, match="1"):
            main(list(arguments))
        return capsys.readouterr().err

    return run


def result(*arguments):
    main([*arguments, "--out", "out.h5ad"])
    return anndata.read_h5ad("out.h5ad")


def test_the_shipped_cells(capsys):
    main([])
    assert "LYZ" in capsys.readouterr().out
    assert imread("scanpy_lag.png").std() > 0


def write_10x_h5(adata, name):
    genes, cells = (np.array(names, "S") for names in (adata.var_names, adata.obs_names))
    with h5py.File(name, "w") as file:
        for key in ("data", "indices", "indptr"):
            file[f"matrix/{key}"] = getattr(adata.X, key).astype(np.int32)
        file["matrix/shape"], file["matrix/barcodes"] = adata.shape[::-1], cells
        file["matrix/features/id"] = file["matrix/features/name"] = genes
        file["matrix/features/feature_type"] = np.full(genes.size, b"Gene Expression")
        file["matrix/features/genome"] = np.full(genes.size, b"none")


def write_10x_folder(adata, name):
    Path(name).mkdir()
    io.mmwrite(f"{name}/matrix.mtx", sparse.coo_matrix(adata.X.T))
    Path(name, "genes.tsv").write_text("".join(f"{g}\t{g}\n" for g in adata.var_names))
    Path(name, "barcodes.tsv").write_text("\n".join(adata.obs_names))


def write_starsolo_folder(adata, name):
    write_10x_folder(adata, name)
    Path(name, "genes.tsv").unlink()
    Path(name, "features.tsv").write_text(
        "".join(f"id\t{g}\tGene Expression\n" for g in adata.var_names)
    )


def write_cell_ranger_folder(adata, name):
    write_starsolo_folder(adata, name)
    for path in list(Path(name).iterdir()):
        Path(f"{path}.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()


WRITERS = {
    "solo": write_starsolo_folder,
    "outs": write_cell_ranger_folder,
    "in.h5ad": anndata.AnnData.write_h5ad,
    "in.zarr": anndata.AnnData.write_zarr,
    "in.h5": write_10x_h5,
    "folder": write_10x_folder,
    "in.csv": lambda adata, name: adata.to_df().to_csv(name),
    "in.tsv.gz": lambda adata, name: adata.to_df().to_csv(name, sep="\t"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_values(adata, expected, name):
    WRITERS[name](adata, name)
    saved = result(name)
    close(saved.layers["lag"], expected)
    assert (saved.obs_names[1], saved.var_names[2]) == ("cell1", "gene2")


def test_genes_in_rows_and_a_row_of_depths(adata, expected, capsys):
    table = adata.to_df()
    table.assign(library=2 * table.sum(axis=1)).T.to_csv("in.csv")
    main(["in.csv", "--transpose", "--depth-key", "library", "--out", "out.zarr"])
    assert 'rows as genes: the first cell is "cell0"' in capsys.readouterr().out
    close(anndata.read_zarr("out.zarr").layers["lag"], expected - np.log(2))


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
    table = read_count_table(Path("in.csv.gz")).to_df()
    assert (list(table.index), list(table)) == (["x", "y"], ["A", "B", "C"])
    close(table, [[1, 0, 2.5], [0, 3, 1]], 0)


@pytest.mark.parametrize(
    ("name", "raw", "cause"),
    [
        ("in.csv", b",A,B\nx,1,n/a\ny,2,3", '"B" on line 2 is "n/a"'),
        ("in.csv", b",A,B\nx,1,2\ny,2\nz,1,1", "line 3 has 2 cells"),
        ("in.csv", b";A;B\nx;1.200;2\ny;2;3", "thousands separator"),
        ("in.csv", b",A,B\nx,1,2\ny,2,3\nTotal,3,5", '"Total" holds sums'),
        ("in.csv", b"x,1,1,2\ny,2,3,0", "no names"),
        ("in.csv", b",A,\xe9\nx,1,2", "UTF-8"),
        ("in.csv", b"", "no columns of numbers"),
        ("in.h5ad", b"text", "damaged"),
        ("in.rds", b"text", "no known format"),
    ],
)
def test_unreadable_files_name_the_cause(error, name, raw, cause):
    Path(name).write_bytes(raw)
    assert cause in error(name)


@pytest.mark.parametrize("out", ["out.csv", "missing/out.h5ad", "in.h5ad"])
def test_out_is_checked_before_any_work(error, out):
    Path("in.h5ad").touch()
    assert error("in.h5ad", "--out", out).startswith("error: --out is")


@pytest.mark.parametrize("out", ["in.h5ad", "out.h5", "result"])
def test_command_lines_of_the_first_release(adata, expected, out):
    adata.write_h5ad("in.h5ad")
    main(["in.h5ad", "--out", out, "--picture", "picture"])
    saved = anndata.read_h5ad(out)
    close(saved.layers["lag"], expected)
    close(saved.X, adata.X, 0)
    assert {path.name for path in Path().iterdir()} == {"in.h5ad", out, "picture.png"}


@pytest.mark.parametrize(
    "arguments",
    [
        ["s.zarr/tables/table", "--out", "s.zarr"],
        ["s.zarr/tables/table", "--out", "s.zarr/tables/../../s.zarr"],
        ["in.h5ad", "--out", "s.zarr"],
        ["in.h5ad", "--out", "10x.h5"],
        ["in.h5ad", "--raw", "--out", "in.h5ad"],
        ["one.zarr", "--out", "one.zarr"],
    ],
)
def test_out_replaces_nothing_but_an_earlier_result(adata, error, arguments):
    for name in ("s.zarr/tables/table", "one.zarr"):
        adata.write_zarr(name)
    adata.write_h5ad("in.h5ad")
    write_10x_h5(adata, "10x.h5")
    assert error(*arguments).startswith("error: --out is")


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_a_failed_write_leaves_the_earlier_result(adata, error, monkeypatch, kind):
    def fail(_, path):
        Path(path).write_text("half")
        raise OSError("No space left")

    adata.write_h5ad("in.h5ad")
    for _ in range(2):
        main(["in.h5ad", "--out", f"out.{kind}"])
    monkeypatch.setattr(anndata.AnnData, f"write_{kind}", fail)
    assert "No space" in error("in.h5ad", "--out", f"out.{kind}")
    assert "lag" in getattr(anndata, f"read_{kind}")(f"out.{kind}").layers
    assert len(list(Path().iterdir())) == 3


@pytest.mark.filterwarnings("ignore:.*densif")
def test_advice_names_flags_that_work(adata, expected, error):
    adata.raw = adata.copy()
    sc.pp.scale(adata)
    adata.write_h5ad("in.h5ad")
    assert "pass --raw" in error("in.h5ad")
    close(result("in.h5ad", "--raw").layers["lag"], expected)
    adata.layers["umis"] = adata.raw.X
    adata.write_h5ad("in.h5ad")
    assert "pass --layer umis" in error("in.h5ad")
    close(result("in.h5ad", "--layer", "umis").layers["lag"], expected)
    assert '--depth-key: there is no "dept"' in error("in.h5ad", "--depth-key", "dept")
    assert "--values rates needs --depth-key" in error("in.h5ad", "--raw", "--values", "rates")


@pytest.mark.parametrize("name", ["counts.RData", "notes", "old.h5", "script.py"])
def test_out_spares_any_other_file(error, name):
    Path(name).write_text("my work")
    assert "something other than one AnnData" in error("--out", name)
    assert Path(name).read_text() == "my work"


def test_out_spares_other_hdf5_content_whatever_its_name(adata, error):
    write_10x_h5(adata, "10x.h5ad")
    assert "something other than one AnnData" in error("--out", "10x.h5ad")


def test_out_may_replace_an_anndata_an_empty_file_or_a_damaged_h5ad(adata, error):
    adata.write_h5ad("earlier.h5")
    Path("empty.dat").touch()
    Path("empty.zarr").mkdir()
    for name in ("cut.h5ad", "cut.h5"):
        Path(name).write_bytes(Path("earlier.h5").read_bytes()[:3000])
    with h5py.File("begun.h5ad", "w") as file:
        file["X"] = [1]
    for name in ("earlier.h5", "empty.dat", "empty.zarr", "begun.h5ad"):
        check_destination(Path(name), None, keeps_whole_input=True)
    assert "something other" in error("--out", "cut.h5")
    main(["earlier.h5", "--out", "cut.h5ad"])
    assert "lag" in anndata.read_h5ad("cut.h5ad").layers


def test_a_file_that_another_program_is_writing_is_not_taken_for_damaged(adata, error, monkeypatch):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    adata.write_h5ad("busy.h5ad")
    code = "import h5py; file = h5py.File('busy.h5ad', 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as writer:
        writer.stdout.readline()
        message = error("--out", "busy.h5ad")
        writer.communicate(b"\n")
    assert "Close any program" in message


def read(name):
    return read_counts(Path(name), transpose=False, raw=False, depth_key=None)


def test_a_10x_folder_with_two_samples_is_refused(adata, error):
    write_10x_folder(adata, "raw")
    for path in list(Path("raw").iterdir()):
        path.with_name(f"GSM2_{path.name}").write_bytes(path.read_bytes())
        path.rename(path.with_name(f"GSM1_{path.name}"))
    assert '2 samples ("GSM1_matrix.mtx", "GSM2_matrix.mtx")' in error("raw")


def test_files_that_are_no_second_sample(adata, capsys):
    write_10x_folder(adata, "raw")
    for name in ("._matrix.mtx", "._barcodes.tsv", "._genes.tsv", "matrix.mtx.gz"):
        Path("raw", name).write_bytes(b"\0\5\26\7")
    close(read("raw").X, adata.X, 0)
    Path("raw", "log_matrix.mtx").touch()
    close(read("raw").X, adata.X, 0)
    assert 'and not "log_matrix.mtx"' in capsys.readouterr().out


@pytest.mark.parametrize("name", ["quant.sf", "a.genes.results", "a.counts.gz"])
def test_the_names_that_tools_give_their_tables(name):
    raw = b"gene\tA\tB\nx\t1\t2\n"
    Path(name).write_bytes(gzip.compress(raw) if name.endswith(".gz") else raw)
    close(read(name).X, [[1, 2]], 0)


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_output_in_a_code_page_that_lacks_a_letter(adata, encoding):
    adata.to_df().rename(columns={"gene0": "IL-1β"}).to_csv("in.csv")
    with redirect_stdout(TextIOWrapper(BytesIO(), encoding, write_through=True)) as output:
        assert result("in.csv").var_names[0] == "IL-1β"
    assert rb"IL-1\u03b2" in output.buffer.getvalue()
