"""Read the command's input: a table, or one of the formats that scanpy reads."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import anndata
import h5py
import scanpy as sc
from anndata import AnnData

from .._messages import RefusalError
from .tables.choice import Choice
from .tables.read import describe_rows, read_count_table
from .tenx_folder import find_10x_matrix, read_10x_folder

#: salmon writes quant.sf, RSEM writes .results, and HTSeq's output is often named .counts.
_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".sf", ".results", ".counts")
#: A zarr store has one of these files, depending on its version.
ZARR_MARKS = (".zgroup", "zarr.json")
_FORMATS = "an .h5ad, a .zarr, a 10x .h5, a 10x folder with matrix.mtx, or a .csv or .tsv"


def read_counts(
    path: Path, choice: Choice, *, transpose: bool, raw: bool, depth_key: str | None
) -> AnnData:
    """Give cells × genes, from whichever format `path` has."""
    if not path.exists():
        msg = f"There is no file or folder {path}. Give the path of {_FORMATS}."
        raise FileNotFoundError(msg)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    is_table = suffix in _TABLE_SUFFIXES and path.is_file() and not h5py.is_hdf5(path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(Variable|Observation) names are not unique")
        if is_table:
            adata = read_count_table(path, transpose=transpose, choice=choice, depth_key=depth_key)
            adata = _with_depths_in_obs(adata, depth_key)
        else:
            refuse_choice(choice, path)
            adata = _read_matrix_format(path, suffix)
    if raw:
        adata = _raw_of(adata, path)
    if transpose and not is_table:
        adata = adata.T
    if suffix == ".mtx":
        print(describe_rows(adata, rows_are_genes=transpose))
    return adata


def refuse_choice(choice: Choice, name: Path | str) -> None:
    """Refuse the flags for tables, rather than ignore them, if the input is no table."""
    if choice.samples or choice.annotations:
        msg = f"--samples and --annotations are for tables, and {name} is none. Omit them."
        raise RefusalError(msg)


def _with_depths_in_obs(adata: AnnData, depth_key: str | None) -> AnnData:
    """Move library sizes out of the counts. A table has no other place for them."""
    if depth_key not in adata.var_names:
        return adata
    adata.obs[depth_key] = sc.get.obs_df(adata, [depth_key])[depth_key]
    return adata[:, adata.var_names != depth_key].copy()


def _raw_of(adata: AnnData, path: Path) -> AnnData:
    if adata.raw is None:
        msg = f"{path} has no .raw. Omit --raw."
        raise RefusalError(msg)
    return adata.raw.to_adata()


def _read_matrix_format(path: Path, suffix: str) -> AnnData:
    read = _choose_reader(path, suffix)
    try:
        return read()
    except MemoryError:
        raise
    except Exception as error:  # the readers raise every kind, a bare Exception included
        msg = f"Cannot read {path}: {error}. Give {_FORMATS}, whole and with all its files."
        raise RefusalError(msg) from error


def _choose_reader(path: Path, suffix: str) -> Callable[[], AnnData]:
    if path.is_dir():
        if any((path / name).exists() for name in ZARR_MARKS):
            return partial(anndata.read_zarr, path)
        matrix = find_10x_matrix(path)
        if matrix is not None:
            return partial(read_10x_folder, matrix)
    elif h5py.is_hdf5(path):
        return partial(_read_hdf5, path, suffix)
    elif suffix == ".mtx":
        return partial(anndata.io.read_mtx, path)
    cause = "is damaged or no HDF5 file" if suffix in (".h5", ".h5ad") else "is of no known format"
    msg = f"{path} {cause}. Give {_FORMATS}."
    raise RefusalError(msg)


def _read_hdf5(path: Path, suffix: str) -> AnnData:
    with h5py.File(path) as file:
        is_anndata = "obs" in file
    if is_anndata:
        return anndata.read_h5ad(path)
    readers = getattr(sc, "io", sc)  # scanpy 1.13 moved its readers
    if suffix != ".loom":
        return readers.read_10x_h5(path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning)  # anndata is retiring loom
        return readers.read(path)
