"""What --out and --picture may replace, and how the result is written."""

import os
import subprocess
import sys
from pathlib import Path

import anndata
import h5py
import pytest

from scanpy_lag._cli.command import main
from scanpy_lag._cli.destination import check_destination
from scanpy_lag._cli.write import write_result
from tests.checks import close
from tests.cli.inputs import WRITERS, result, write_10x_h5
from tests.speed import slow_except


@pytest.mark.parametrize("out", ["out.csv", "missing/out.h5ad", "in.h5ad"])
def test_out_is_checked_before_any_work(error, out):
    Path("in.h5ad").touch()
    assert error("in.h5ad", "--out", out).startswith("error: --out is")


@pytest.mark.parametrize(
    "arguments",
    slow_except(
        [
            ["s.zarr/tables/table", "--out", "s.zarr"],
            ["s.zarr/tables/table", "--out", "s.zarr/tables/../../s.zarr"],
            ["in.h5ad", "--out", "s.zarr"],
            ["in.h5ad", "--out", "10x.h5"],
            ["in.h5ad", "--raw", "--out", "in.h5ad"],
            ["one.zarr", "--out", "one.zarr"],
        ],
        ["s.zarr/tables/table", "--out", "s.zarr"],
        ["in.h5ad", "--raw", "--out", "in.h5ad"],
    ),
)
def test_out_replaces_nothing_but_an_earlier_result(adata, error, arguments):
    for name in ("s.zarr/tables/table", "one.zarr"):
        adata.write_zarr(name)
    adata.write_h5ad("in.h5ad")
    write_10x_h5(adata, "10x.h5")
    assert error(*arguments).startswith("error: --out is")


def test_the_result_is_what_anndata_would_write(adata):
    def contents(name):
        with h5py.File(name) as file:
            names = ["/"]
            file.visit(names.append)
            return {each: str(dict(file[each].attrs)) for each in names}

    adata.obs["kind"] = "B cell"
    write_result(adata, Path("ours.h5ad"), None)
    adata.write_h5ad("theirs.h5ad")
    assert contents("ours.h5ad") == contents("theirs.h5ad")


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


@pytest.mark.slow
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


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize("target", ["counts.RData", "notes", "counts.csv"])
def test_a_link_is_judged_by_the_file_that_it_points_to(error, link, target):
    Path(target).write_text("my work")
    link(target, "latest.h5ad")
    assert error("--out", "latest.h5ad").startswith("error: --out is")
    assert Path(target).read_text() == Path("latest.h5ad").read_text() == "my work"


@pytest.mark.parametrize("target", ["new.csv", "new.zarr", "missing/new.h5ad", "latest.h5ad"])
def test_a_link_that_points_to_nothing_is_checked_too(error, target):
    os.symlink(target, "latest.h5ad")
    assert error("--out", "latest.h5ad").startswith("error: --out is")


def test_a_link_to_a_zarr_input_or_to_another_folder(adata, error):
    adata.write_zarr("in.zarr")
    Path("work").mkdir()
    Path("work/notes").write_text("my work")
    os.symlink("in.zarr", "input.zarr")
    os.symlink("work", "work.zarr")
    assert "holds the input" in error("in.zarr", "--out", "input.zarr")
    assert "holds the input" in error("input.zarr", "--out", "in.zarr")
    assert "something other" in error("in.zarr", "--out", "work.zarr")


def test_a_link_to_an_earlier_result_stays_a_link(adata):
    adata.write_h5ad("in.h5ad")
    adata.write_h5ad("earlier.h5ad")
    os.symlink("earlier.h5ad", "out.h5ad")
    assert "lag" in result("in.h5ad").layers
    assert Path("out.h5ad").is_symlink()


def test_a_picture_is_not_written_through_a_link_to_another_kind_of_file(error, picture):
    Path("in.h5ad").write_text("my work")
    picture.symlink_to("in.h5ad")
    assert "a link to in.h5ad" in error("in.h5ad")


def compression_of(name):
    with h5py.File(name) as file:
        arrays = (file["X/data"], file["layers/lag"])
        (found,) = {(each.compression, each.compression_opts) for each in arrays}
    return found


@pytest.mark.parametrize("out", slow_except(["in.h5ad", "out.h5ad"], "out.h5ad"))
@pytest.mark.parametrize(("method", "level"), [(None, None), ("gzip", 1), ("lzf", None)])
def test_the_result_is_compressed_as_the_input_is(adata, out, method, level):
    adata.write_h5ad("in.h5ad", compression=method, compression_opts=level)
    main(["in.h5ad", "--out", out])
    assert compression_of(out) == (method, level)


@pytest.mark.parametrize(
    ("name", "method"),
    [("in.tsv.gz", "gzip"), ("outs", "gzip"), ("in.zarr", "gzip"), ("solo", None)],
)
def test_other_compressed_input_gives_gzip(adata, name, method):
    WRITERS[name](adata, name)
    result(name)
    assert compression_of("out.h5ad")[0] == method


def test_a_lazy_layer_is_compressed_too(adata, expected, monkeypatch):
    monkeypatch.setattr("scanpy_lag._cli.command.available_memory", lambda: 0)
    adata.write_h5ad("in.h5ad", compression="gzip")
    close(result("in.h5ad").layers["lag"], expected)
    assert compression_of("out.h5ad")[0] == "gzip"
