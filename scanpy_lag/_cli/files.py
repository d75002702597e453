"""Read the command's input: a table, a Matrix Market file, or a format that scanpy reads."""

import warnings
from pathlib import Path

import anndata
import h5py
import scanpy as sc
from anndata import AnnData

from .._messages import RefusalError
from .matrix_market import find_matrix, read_matrix
from .tables.choice import Choice
from .tables.read import read_count_table

#: salmon writes quant.sf, RSEM writes .results, and HTSeq's output is often named .counts.
_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".sf", ".results", ".counts")
#: A zarr store has one of these files, depending on its version.
ZARR_MARKS = (".zgroup", "zarr.json")
_FORMATS = "an .h5ad, a .zarr, a 10x .h5, a folder with matrix.mtx, or a .csv or .tsv"
_EXPRESSION = "Gene Expression"


def read_counts(path: Path, choice: Choice, *, raw: bool = False) -> AnnData:
    """Give cells × genes, from whichever format `path` has."""
    if not path.exists():
        msg = f"There is no file or folder {path}. Give the path of {_FORMATS}."
        raise FileNotFoundError(msg)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(Variable|Observation) names are not unique")
        if suffix in _TABLE_SUFFIXES and path.is_file() and not h5py.is_hdf5(path):
            return _counts_of(read_count_table(path, choice), path, raw=raw)
        refuse_choice(choice, path)
        try:
            return _read_other_format(path, suffix, raw=raw, transpose=choice.transpose)
        except (MemoryError, RefusalError):
            raise
        except Exception as error:  # the readers raise every kind, a bare Exception included
            msg = f"Cannot read {path}: {error}. Give {_FORMATS}, whole and with all its files."
            raise RefusalError(msg) from error


def refuse_choice(choice: Choice, name: Path | str) -> None:
    """Refuse the flags for tables, rather than ignore them, if the input is no table."""
    if choice.samples or choice.annotations or choice.counts:
        msg = (
            f"--samples, --annotations and --counts are for tables, and {name} is none. Omit them."
        )
        raise RefusalError(msg)


def _read_other_format(path: Path, suffix: str, *, raw: bool, transpose: bool | None) -> AnnData:
    if any((path / name).exists() for name in ZARR_MARKS):
        adata = anndata.read_zarr(path)
    elif path.is_dir() or suffix == ".mtx":
        adata = read_matrix(find_matrix(path) if path.is_dir() else path, transpose=transpose)
        return _counts_of(_only_genes(adata), path, raw=raw)
    elif h5py.is_hdf5(path):
        adata = _read_hdf5(path, suffix)
    else:
        is_damaged = suffix in (".h5", ".h5ad")
        cause = "is damaged or no HDF5 file" if is_damaged else "is of no known format"
        msg = f"{path} {cause}. Give {_FORMATS}."
        raise RefusalError(msg)
    adata = _counts_of(adata, path, raw=raw)
    return adata.T if transpose else adata


def _counts_of(adata: AnnData, path: Path, *, raw: bool) -> AnnData:
    if not raw:
        return adata
    if adata.raw is None:
        msg = f"{path} has no .raw. Omit --raw."
        raise RefusalError(msg)
    return adata.raw.to_adata()


def _read_hdf5(path: Path, suffix: str) -> AnnData:
    with h5py.File(path) as file:
        is_anndata = "obs" in file
    if is_anndata:
        return anndata.read_h5ad(path)
    readers = getattr(sc, "io", sc)  # scanpy 1.13 moved its readers
    if suffix != ".loom":
        return _only_genes(readers.read_10x_h5(path, gex_only=False))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning)  # anndata is retiring loom
        return readers.read(path)


def _only_genes(adata: AnnData) -> AnnData:
    """Drop Cell Ranger's antibodies, guides and the like, unless there is nothing else."""
    if "feature_types" not in adata.var:
        return adata
    is_gene = (adata.var["feature_types"].str.lower() == _EXPRESSION.lower()).to_numpy()
    if is_gene.all() or not is_gene.any():
        return adata
    print(f'Dropped {(~is_gene).sum():,} features whose type is not "{_EXPRESSION}".')
    return adata[:, is_gene].copy()
