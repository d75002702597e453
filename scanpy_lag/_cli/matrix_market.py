"""Read an .mtx file with the names beside it, as Cell Ranger, STARsolo and Parse Biosciences write.

scanpy's own reader takes an uncompressed features.tsv only from version 1.12 on.
"""

import io
import re
from pathlib import Path

import pandas as pd
from anndata import AnnData
from anndata.io import read_mtx

from .._messages import RefusalError, listing
from .._store.text_file import read_text
from .tables.orientation import FLAGS
from .tables.read import MAX_TABLE_BYTES

#: GEO puts the sample's name before each file's, as in GSM1_matrix.mtx.gz.
_MATRIX = re.compile(r"(?P<sample>.*?)(matrix|count_matrix|DGE)\.mtx(\.gz)?")
#: The names of the files of genes and of cells: those of 10x, and then those of Parse.
_GENES = ("features.tsv", "genes.tsv", "all_genes.csv", "genes.csv")
_CELLS = ("barcodes.tsv", "cell_metadata.csv")


def find_matrix(folder: Path) -> Path:
    """Give the matrix file of the folder's one sample."""
    by_sample: dict[str, Path] = {}  # a file and its .gz are one matrix
    for path in sorted(folder.iterdir()):
        found = _MATRIX.fullmatch(path.name)
        # macOS adds a hidden ._matrix.mtx to a copy.
        if found and not path.name.startswith(".") and _find_beside(path, _CELLS):
            by_sample.setdefault(found["sample"], path)
    matrices = list(by_sample.values())
    if not matrices:
        msg = (
            f"{folder} is no zarr store, and has no matrix.mtx with its barcodes.tsv. Give a file."
        )
        raise RefusalError(msg)
    if len(matrices) > 1:
        msg = (
            f"{folder} holds {len(matrices)} samples ({listing(each.name for each in matrices)}), "
            "and this command reads one. Give the path of one of those files."
        )
        raise RefusalError(msg)
    return matrices[0]


def read_matrix(path: Path, *, transpose: bool | None) -> AnnData:
    """Give cells × genes. `transpose` says that the rows are genes, if the names do not."""
    genes_file, cells_file = _find_beside(path, _GENES), _find_beside(path, _CELLS)
    if genes_file is None or cells_file is None:
        if transpose is None:
            lacking = _GENES[0] if genes_file is None else _CELLS[0]
            msg = f"{path} has no {lacking} beside it to show which way round it is. {FLAGS}."
            raise RefusalError(msg)
        return read_mtx(path).T if transpose else read_mtx(path)

    obs, var, matrix = _read_cells(cells_file), _read_genes(genes_file), read_mtx(path).X
    if sorted(matrix.shape) != sorted([len(obs), len(var)]):
        msg = (
            f"{path} is {matrix.shape[0]:,} × {matrix.shape[1]:,}, but {genes_file.name} names "
            f"{len(var):,} genes and {cells_file.name} {len(obs):,} cells. Keep only the matrix's "
            "own files beside it."
        )
        raise RefusalError(msg)
    if len(obs) != len(var):
        transpose = matrix.shape[0] == len(var)
    elif transpose is None:
        transpose = not _is_of_parse(genes_file)
    print(f"Read {path.name} with the names in {genes_file.name} and {cells_file.name}.")
    return AnnData((matrix.T if transpose else matrix).tocsr(), obs, var)


def _find_beside(matrix: Path, names: tuple[str, ...]) -> Path | None:
    """Find the file of the same sample that has one of these names, compressed or not."""
    found = _MATRIX.fullmatch(matrix.name)
    sample = found["sample"] if found else ""
    paths = (matrix.with_name(sample + name + end) for name in names for end in (".gz", ""))
    return next(filter(Path.is_file, paths), None)


def _read_cells(path: Path) -> pd.DataFrame:
    """The first column has the barcodes. Parse adds each cell's sample and more."""
    table = _read_names(path)
    obs = table.iloc[:, 1:] if _is_of_parse(path) else table.iloc[:, :0]
    return obs.set_axis(table.iloc[:, 0].astype(str).tolist())


def _read_genes(path: Path) -> pd.DataFrame:
    """A feature has an id, then usually a symbol, and since Cell Ranger 3 a type."""
    table = _read_names(path).astype(str)
    ids = table.iloc[:, 0]
    if table.shape[1] == 1 and ids.str.contains("[,;\t]").all():
        msg = f"The columns of {path} must be separated by tabs in a .tsv, and commas in a .csv."
        raise RefusalError(msg)
    symbols = table.iloc[:, 1] if table.shape[1] > 1 else ids
    var = pd.DataFrame(
        {"gene_ids": ids.to_numpy(object)}, symbols.where(symbols != "", ids).tolist()
    )
    if table.shape[1] > 2 and not _is_of_parse(path):
        var["feature_types"] = table.iloc[:, 2].to_numpy(object)
    return var


def _read_names(path: Path) -> pd.DataFrame:
    try:
        text = io.StringIO(read_text(path, MAX_TABLE_BYTES))
    except RefusalError as error:
        msg = f"Cannot read {path}: {error}."
        raise RefusalError(msg) from error
    if _is_of_parse(path):
        return pd.read_csv(text, na_filter=False, converters={0: str})
    table = pd.read_csv(text, sep="\t", header=None, dtype=object, na_filter=False)
    return table.map(lambda cell: " ".join(cell.split()))


def _is_of_parse(path: Path) -> bool:
    return path.name.removesuffix(".gz").endswith(".csv")
