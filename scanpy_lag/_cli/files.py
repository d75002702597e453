"""Read the formats that scanpy reads, and tables."""

import warnings
from pathlib import Path

import anndata
import h5py
import scanpy as sc
from anndata import AnnData

from .count_table import describe_rows, read_count_table
from .tenx_folder import read_10x_folder

_TABLES = (".csv", ".tsv", ".tab", ".txt")
_FORMATS = "an .h5ad, a .zarr, a 10x .h5, a 10x folder with matrix.mtx, or a .csv or .tsv"


def read_counts(path: Path, *, transpose: bool, raw: bool, depth_key: str | None) -> AnnData:
    if not path.exists():
        msg = f"There is no file or folder {path}. Give the path of {_FORMATS}."
        raise FileNotFoundError(msg)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    is_table = suffix in _TABLES and path.is_file() and not h5py.is_hdf5(path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(Variable|Observation) names are not unique")
        adata = (
            read_count_table(path, transpose=transpose)
            if is_table
            else _read_with_scanpy(path, suffix)
        )
    if raw:
        if adata.raw is None:
            msg = f"{path} has no .raw. Omit --raw."
            raise ValueError(msg)
        adata = adata.raw.to_adata()
    if transpose and not is_table:
        adata = adata.T
    if suffix == ".mtx":
        print(describe_rows(adata, transposed=transpose))
    if is_table and depth_key in adata.var_names:  # a table has no other place for library sizes
        adata.obs[depth_key] = sc.get.obs_df(adata, [depth_key])[depth_key]
        adata = adata[:, adata.var_names != depth_key].copy()
    return adata


def _read_with_scanpy(path: Path, suffix: str) -> AnnData:
    try:
        if path.is_dir():
            if any((path / name).exists() for name in (".zgroup", "zarr.json")):
                return anndata.read_zarr(path)
            if found := sorted(path.glob("*matrix.mtx*")):
                return read_10x_folder(found[0])
        elif h5py.is_hdf5(path):
            with h5py.File(path) as file:
                is_anndata = "obs" in file
            if is_anndata:
                return anndata.read_h5ad(path)
            return sc.read(path) if suffix == ".loom" else sc.read_10x_h5(path)
        elif suffix == ".mtx":
            return sc.read(path)
    except MemoryError:
        raise
    except Exception as error:  # the readers raise every kind, a bare Exception included
        msg = f"Cannot read {path}: {error}. Give {_FORMATS}, whole and with all its files."
        raise ValueError(msg) from error
    cause = "is damaged or no HDF5 file" if suffix in (".h5", ".h5ad") else "is of no known format"
    msg = f"{path} {cause}. Give {_FORMATS}."
    raise ValueError(msg)
