"""Read an .mtx file with the names beside it, as Cell Ranger, STARsolo and Parse Biosciences write.

scanpy's own reader takes an uncompressed features.tsv only from version 1.12 on.
"""

import re
from contextlib import suppress
from pathlib import Path

import pandas as pd
from anndata import AnnData
from anndata.io import read_mtx

from .._messages import RefusalError, listing
from .._store.text_file import lines_of, read_text, split_rows
from .tables.orientation import FLAGS
from .tables.read import MAX_TABLE_BYTES
from .tables.text import filled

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
            "own files beside it, with one line for each name."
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
    """Give obs. 10x has only the barcodes, and Parse adds each cell's sample and more."""
    if not _is_of_parse(path):
        return pd.DataFrame(index=_read_names(path, "\t")[0].tolist())
    obs = _read_names(path)
    obs.index = obs.pop("bc_wells" if "bc_wells" in obs else obs.columns[0]).tolist()
    for name, cells in obs.items():
        with suppress(ValueError):
            obs[name] = pd.to_numeric(cells)
    return obs


def _read_genes(path: Path) -> pd.DataFrame:
    """Give var. A feature of 10x has an id, then usually a symbol, and since version 3 a type."""
    table = _read_names(path).rename(columns={0: "gene_id", 1: "gene_name", 2: "feature_types"})
    ids = table.get("gene_id", table.iloc[:, 0])
    symbols = table.get("gene_name", ids)
    var = table.assign(gene_ids=ids).filter(["gene_ids", "feature_types"])
    return var.set_axis(symbols.where(symbols != "", ids).tolist())


def _read_names(path: Path, delimiters: str = "\t;,") -> pd.DataFrame:
    """Read a file of names as text. Only those of Parse have a header."""
    try:
        text = read_text(path, MAX_TABLE_BYTES)
        first_line = next(lines_of(text.lstrip()))
        delimiter = next((each for each in delimiters if each in first_line), "\t")
        rows = split_rows(lines_of(text), delimiter)
    except RefusalError as error:
        msg = f"Cannot read {path}: {error}."
        raise RefusalError(msg) from error
    cells = [[" ".join(cell.split()) for cell in filled(row)] for _, row in rows]
    table = pd.DataFrame(cells or {0: []}, dtype=object).map(lambda cell: cell or "")
    return table[1:].set_axis(table.iloc[0].tolist(), axis=1) if _is_of_parse(path) else table


def _is_of_parse(path: Path) -> bool:
    return path.name.removesuffix(".gz").endswith(".csv")
