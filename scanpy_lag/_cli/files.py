"""Read the formats that scanpy reads, and check and write the command's own files."""

import os
import warnings
from pathlib import Path

import anndata
import h5py
import scanpy as sc
from anndata import AnnData
from matplotlib.backend_bases import FigureCanvasBase

from .count_table import read_count_table

_TABLES = (".csv", ".tsv", ".tab", ".txt")
_OTHERS = (".loom", ".mtx")
_FORMATS = "an .h5ad, a .zarr, a 10x .h5, a 10x folder with matrix.mtx, or a .csv or .tsv"


def read_counts(path: Path, *, transpose: bool, raw: bool, depth_key: str | None) -> AnnData:
    if not path.exists():
        msg = f"There is no file or folder {path}. Give the path of {_FORMATS}."
        raise FileNotFoundError(msg)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    is_table = suffix in _TABLES and path.is_file()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")  # they are made so
        adata = read_count_table(path) if is_table else _read_with_scanpy(path, suffix)
    if raw:
        if adata.raw is None:
            msg = f"{path} has no .raw. Omit --raw."
            raise ValueError(msg)
        adata = adata.raw.to_adata()
    if transpose:
        adata = adata.T
    if is_table or suffix == ".mtx":
        rows, remedy = ("genes", "omit") if transpose else ("cells", "pass")
        print(
            f'Read the rows as {rows}: the first cell is "{adata.obs_names[0]}" and the first gene '
            f'"{adata.var_names[0]}". If that is the wrong way round, {remedy} --transpose.'
        )
        if depth_key in adata.var_names:  # a table has no other place for library sizes
            adata.obs[depth_key] = sc.get.obs_df(adata, [depth_key])[depth_key]
            adata = adata[:, adata.var_names != depth_key].copy()
    return adata


def _read_with_scanpy(path: Path, suffix: str) -> AnnData:
    try:
        if path.is_dir():
            if any((path / name).exists() for name in (".zgroup", "zarr.json")):
                return anndata.read_zarr(path)
            if found := sorted(path.glob("*matrix.mtx*")):
                return sc.read_10x_mtx(path, prefix=found[0].name.partition("matrix.mtx")[0])
        elif suffix in _OTHERS:
            return sc.read(path)
        elif h5py.is_hdf5(path):
            with h5py.File(path) as file:
                is_anndata = "obs" in file
            return anndata.read_h5ad(path) if is_anndata else sc.read_10x_h5(path)
    except MemoryError:
        raise
    except Exception as error:  # the readers raise every kind, a bare Exception included
        msg = f"Cannot read {path}: {error}. Give {_FORMATS}, whole and with all its files."
        raise ValueError(msg) from error
    cause = "is damaged or no HDF5 file" if suffix in (".h5", ".h5ad") else "is of no known format"
    msg = f"{path} {cause}. Give {_FORMATS}."
    raise ValueError(msg)


def check_destination(out: Path, source: Path | None) -> None:
    if out.suffix not in (".h5ad", ".zarr"):
        msg = f"--out is {out}. Give a name that ends in .h5ad or .zarr."
    elif source is not None and out.exists() and source.exists() and out.samefile(source):
        msg = f"--out is the input, {out}. Give another name."
    elif out.exists() and out.is_dir() != (out.suffix == ".zarr"):
        msg = f"--out is {out}, which exists and is no {out.suffix}. Give another name."
    else:
        _require_folder(out, "--out")
        return
    raise ValueError(msg)


def check_picture(picture: Path) -> None:
    if picture.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        msg = f"--picture is {picture}. Give a name that ends in .png, .pdf or .svg."
        raise ValueError(msg)
    _require_folder(picture, "--picture")


def _require_folder(path: Path, flag: str) -> None:
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        msg = f"{flag} is {path}, and its folder is missing or read-only. Make it, or name another."
        raise OSError(msg)


def write_result(adata: AnnData, out: Path) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*[Zz]arr")  # notes on zarr's own versions
        (adata.write_zarr if out.suffix == ".zarr" else adata.write_h5ad)(out)
