"""Counts on disk give the same results, however the file was opened."""

import anndata
import h5py
import pytest
import scanpy as sc
import zarr
from anndata.experimental import read_elem_lazy, read_lazy

import scanpy_lag as sl
from tests import containers, data
from tests.checks import STORES, close, round_trip
from tests.matrix.analysis import analyse, assert_same


@pytest.mark.containers(*containers.IN_MEMORY)
@pytest.mark.parametrize("how", ["backed", "backed, lazy", *STORES, "element"])
@pytest.mark.filterwarnings("ignore:Did not read zarr as consolidated")
def test_from_disk(adata, tmp_path, how, container):
    adata = container(adata)
    round_trip(adata, tmp_path, kind := "zarr" if how in ("zarr", "element") else "h5ad")
    path = tmp_path / f"stored.{kind}"
    if how == "element":
        stored = anndata.AnnData(
            read_elem_lazy(zarr.open(path)["X"]), adata.obs.copy(), adata.var.copy()
        )
    else:
        stored = anndata.read_h5ad(path, backed="r") if "backed" in how else read_lazy(path)
    assert_same(
        analyse(stored, depth_key="depth", lazy="lazy" in how), analyse(adata, depth_key="depth")
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_plain_zarr_and_hdf5_arrays(adata, expected, tmp_path, lazy):
    zarr.save_array(str(tmp_path / "x.zarr"), data.dense(adata.X))
    close(sl.pp.latent_log(zarr.open(tmp_path / "x.zarr"), lazy=lazy), expected)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"] = data.dense(adata.X)
    with h5py.File(tmp_path / "x.h5") as file:
        close(sl.pp.latent_log(file["x"], lazy=lazy), expected)


@pytest.mark.parametrize("kind", STORES)
@pytest.mark.filterwarnings("ignore:Did not read zarr as consolidated")
def test_records_that_were_opened_lazily(adata, tmp_path, kind):
    sl.pp.latent_log(adata, covariates=["label", "depth"], base=2)
    sl.pp.pca(adata, 5)
    sc.tl.dendrogram(adata, "label", use_rep="X_pca")
    round_trip(adata, tmp_path, kind)
    stored = read_lazy(tmp_path / f"stored.{kind}")
    query = sl.pp.latent_log(adata, prior=stored, base=2, copy=True)
    sl.pp.pca(query, reference=stored)
    close(query.layers["lag"], adata.layers["lag"])
    close(round_trip(query, tmp_path / "..", kind).obsm["X_pca"], adata.obsm["X_pca"], 1e-3)
    close(
        *(
            sl.pl.depth_dependence(a, 3, show=False).containers[1].datavalues
            for a in (stored, adata)
        )
    )
    ours, theirs = (
        sl.pl.dotplot(a, ["gene1", "gene3"], "label", dendrogram=True, return_fig=True)
        for a in (stored, adata)
    )
    assert list(ours.categories_order) == list(theirs.categories_order)
    sl.pp.pca(stored, 5)
    close(stored.obsm["X_pca"], adata.obsm["X_pca"], 1e-3)
