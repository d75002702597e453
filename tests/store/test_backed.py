"""A backed file never loses data."""

import errno
import shutil
import subprocess
import sys
from itertools import count

import anndata
import h5py
import pytest
import zarr
from distributed import Client, LocalCluster

import scanpy_lag as sl
from tests import data
from tests.checks import close, untouched
from tests.speed import slow_except


@pytest.fixture
def path(adata, tmp_path):
    adata.raw = adata.copy()
    adata.uns["note"] = "mine"
    adata.write_h5ad(tmp_path / "cells.h5ad")
    return tmp_path / "cells.h5ad"


def read_after(path, change):
    opened = anndata.read_h5ad(path, backed="r+")
    try:
        change(opened)
    finally:
        opened.file.close()
    return anndata.read_h5ad(path)


def test_the_file_gets_every_field_and_keeps_its_own(adata, path):
    saved, expected = read_after(path, sl.pp.log1p), sl.pp.log1p(adata, copy=True)
    close(saved.X, expected.X)
    close(saved.raw.X, adata.X, 0)
    assert list(saved.obs) == list(expected.obs)
    assert saved.uns.keys() == {"note", "log1p"}
    close(*(sl.pp.pca(each, 3, copy=True).obsm["X_pca"] for each in (saved, expected)))


def test_counts_that_were_only_in_memory_reach_the_file(adata, path):
    def change(opened):
        opened.layers["counts"] = opened.X.to_memory()
        sl.pp.log1p(opened)

    close(read_after(path, change).layers["counts"], adata.X, 0)


def test_a_layer_that_is_only_in_the_file_survives(adata, path):
    def change(opened):
        del opened.layers["counts"]
        with pytest.warns(UserWarning, match="lag_counts"):
            sl.pp.log1p(opened)

    adata.layers["counts"] = 2 * adata.X
    adata.write_h5ad(path)
    saved = read_after(path, change)
    close(saved.layers["counts"], 2 * adata.X, 0)
    close(saved.layers["lag_counts"], adata.X, 0)


def compressions(path):
    """Give the compression and its level of every dataset in a file that is worth compressing."""
    found = set()

    def note(_, element):
        if isinstance(element, h5py.Dataset) and (element.size or 0) > 100:
            found.add((element.compression, element.compression_opts))

    with h5py.File(path) as file:
        file.visititems(note)
    return found


@pytest.mark.parametrize(
    "compression", slow_except([("gzip", 7), ("lzf", None), (None, None)], ("gzip", 7)), ids=str
)
@pytest.mark.containers("csr", "dense")
def test_the_file_keeps_its_compression(adata, container, compression, tmp_path):
    path, (name, level) = tmp_path / "cells.h5ad", compression
    container(adata).write_h5ad(path, compression=name, compression_opts=level)
    saved = read_after(path, sl.pp.log1p)
    assert compressions(path) == {compression}
    close(saved.X, sl.pp.log1p(adata, copy=True).X)
    close(saved.layers["counts"], adata.X, 0)


def fail_at(monkeypatch, number, error):
    """Raise `error` just after the write with this number."""
    calls = count()

    def failing(write):
        def call(*args, **kwargs):
            result = write(*args, **kwargs)
            if next(calls) == number:
                raise error
            return result

        return call

    for owner, name in (
        (h5py.Group, "move"),
        (h5py.Group, "create_group"),
        (h5py.Group, "create_dataset"),
        (h5py.Dataset, "__setitem__"),
        (h5py.File, "flush"),
    ):
        monkeypatch.setattr(owner, name, failing(getattr(owner, name)))


@pytest.mark.slow
@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_a_failure_at_any_write_leaves_all_or_nothing(tmp_path, error):
    adata = data.simulate_types(20, 30)
    sl.pp.latent_log(adata)
    adata.write_h5ad(original := tmp_path / "original.h5ad")
    expected, outcomes = sl.pp.log1p(adata, copy=True), []
    for number in count():
        path = shutil.copy(original, tmp_path / "copy.h5ad")
        opened, failed = anndata.read_h5ad(path, backed="r+"), False
        with pytest.MonkeyPatch.context() as patch:
            fail_at(patch, number, error)
            try:
                sl.pp.log1p(opened)
            except type(error):
                failed = True
        opened.file.close()
        saved = anndata.read_h5ad(path)
        right = expected if "log1p" in saved.uns else adata
        close(saved.X, right.X)
        for each in (saved, opened):
            assert ({*each.layers} - {None}, {*each.uns}) == (
                {*right.layers} - {None},
                {*right.uns},
            )
        outcomes.append(right is expected)
        if not failed:
            break
    assert outcomes.count(False) > 20
    assert outcomes == sorted(outcomes)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["Dataset.__setitem__", "Group.copy"])
def test_a_killed_process_leaves_a_file_that_opens(adata, path, method):
    code = f"""if True:
        import os, anndata, h5py, scanpy_lag as sl
        adata = anndata.read_h5ad({str(path)!r}, backed="r+")
        h5py.{method} = lambda self, *_: (self.file.flush(), os._exit(9))
        sl.pp.log1p(adata)
    """
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 9
    close(anndata.read_h5ad(path).X, adata.X, 0)


def test_a_disk_that_is_too_small_is_refused(adata, path, monkeypatch):
    usage = shutil.disk_usage(path.parent)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1000))
    before = path.read_bytes()
    with pytest.raises(OSError, match="Make room"):
        read_after(path, sl.pp.log1p)
    assert path.read_bytes() == before


@pytest.mark.slow
def test_a_lazy_layer_outlives_the_x_of_a_writable_file(path, expected, tmp_path):
    opened = anndata.read_h5ad(path, backed="r+")
    sl.pp.latent_log(opened, lazy=True, key_added="before")
    sl.pp.log1p(opened)
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "local_directory": str(tmp_path),
    }
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster):
        close(opened.layers["before"], expected)
    opened.file.close()


@pytest.mark.containers("csr", "dense")
def test_a_lazy_layer_notices_that_its_file_has_changed(adata, path, expected, container):
    adata.X = container.matrix(adata.X)
    adata.write_h5ad(path)
    opened = anndata.read_h5ad(path, backed="r")
    with untouched(adata):
        layer = sl.pp.latent_log(opened.X, lazy=True)
    opened.file.close()
    close(layer, expected)
    read_after(path, sl.pp.log1p)
    with pytest.raises(ValueError, match="have changed there"):
        layer.compute()


@pytest.fixture
def namesake(adata, path, monkeypatch):
    """Another file of the same name and shape, in a folder below the working directory."""
    monkeypatch.chdir(path.parent)
    (path.parent / "other").mkdir()
    adata[::-1].copy().write_h5ad(path.parent / "other" / path.name)
    return path.parent / "other" / path.name


@pytest.mark.parametrize("event", ["chdir", "chdir to no file", "moved", "replaced"])
def test_only_the_open_file_is_ever_replaced(path, namesake, monkeypatch, event):
    opened = anndata.read_h5ad(path.name, backed="r+")
    if event.startswith("chdir"):
        monkeypatch.chdir(namesake.parent if event == "chdir" else path.parent.parent)
    else:
        path.rename("moved.h5ad")
    if event == "replaced":
        shutil.copy(namesake, path)
    before = {each: each.read_bytes() for each in path.parent.rglob("*.h5ad")}
    with pytest.raises(ValueError, match="no longer leads to it"):
        sl.pp.log1p(opened)
    assert {each: each.read_bytes() for each in path.parent.rglob("*.h5ad")} == before
    assert "log1p" not in opened.uns
    opened.file.close()


@pytest.mark.parametrize("when", ["before", "after"])
def test_a_lazy_layer_survives_a_change_of_folder(path, namesake, expected, monkeypatch, when):
    opened = anndata.read_h5ad(path.name, backed="r")
    if when == "before":
        monkeypatch.chdir(namesake.parent)
    sl.pp.latent_log(opened, lazy=True)
    monkeypatch.chdir(namesake.parent)
    close(opened.layers["lag"], expected)
    opened.file.close()


@pytest.mark.parametrize("is_sparse", slow_except([True, False], True))
def test_a_lazy_layer_of_zarr_survives_it_too(adata, namesake, expected, monkeypatch, is_sparse):
    if not is_sparse:
        adata.X = data.dense(adata.X)
    adata.write_zarr("cells.zarr")
    counts = zarr.open("cells.zarr", mode="r")["X"]
    layer = sl.pp.latent_log(anndata.io.sparse_dataset(counts) if is_sparse else counts, lazy=True)
    monkeypatch.chdir(namesake.parent)
    close(layer, expected)
