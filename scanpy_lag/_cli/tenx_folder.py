"""Read a folder in the layout of Cell Ranger or STARsolo, whether compressed or not.

scanpy's own reader takes an uncompressed features.tsv only from version 1.12 on.
"""

import io
from pathlib import Path

import pandas as pd
from anndata import AnnData
from anndata.io import read_mtx

from .._messages import RefusalError, listing
from .tables.text import read_text

_EXPRESSION = "Gene Expression"
_MATRIX = "matrix.mtx"


def find_10x_matrix(folder: Path) -> Path | None:
    """Give the matrix file of the folder's one sample, or None if it has no matrix.

    GEO puts the sample's name before each file's, as in GSM1_matrix.mtx.gz. Hidden files, such as
    the ._matrix.mtx that macOS adds to a copy, are ignored.
    """
    by_prefix: dict[str, Path] = {}
    for path in sorted(folder.glob(f"*{_MATRIX}*")):
        if not path.name.startswith("."):
            by_prefix.setdefault(_prefix(path), path)  # a file and its .gz are one matrix
    matrices = list(by_prefix.values())
    if len(matrices) > 1:
        return _only_one_with_barcodes(matrices, folder)
    return matrices[0] if matrices else None


def _only_one_with_barcodes(matrices: list[Path], folder: Path) -> Path:
    samples = [path for path in matrices if _find_beside(path, "barcodes")]
    if len(samples) != 1:
        msg = (
            f"{folder} holds {len(matrices)} samples ({listing(each.name for each in matrices)}), "
            "and this command reads one. Move each sample's matrix, barcodes and features into a "
            "folder of its own, and give that folder."
        )
        raise RefusalError(msg)
    others = [path.name for path in matrices if path not in samples]
    print(f"Read {samples[0].name}, and not {listing(others)}, for which there are no barcodes.")
    return samples[0]


def read_10x_folder(matrix: Path) -> AnnData:
    """Read a matrix file with the barcodes and features beside it, and keep only the genes."""
    features = _read_beside(matrix, "features", "genes")
    barcodes = _read_beside(matrix, "barcodes")
    if features.shape[1] == 1 and features[0].str.contains("[,;]").all():
        msg = "its features are separated by commas or semicolons, and must be by tabs"
        raise RefusalError(msg)
    adata = read_mtx(matrix).T
    if adata.shape != (len(barcodes), len(features)):
        msg = (
            f"{matrix.name} has {adata.n_vars:,} genes and {adata.n_obs:,} cells, but "
            f"{len(features):,} and {len(barcodes):,} are named"
        )
        raise RefusalError(msg)

    # A feature has an id, then usually a symbol, and since Cell Ranger 3 a type.
    ids = features[0]
    adata.X = adata.X.tocsr()
    adata.obs_names = barcodes[0].tolist()
    adata.var_names = features.get(1, ids).tolist()
    adata.var["gene_ids"] = ids.to_numpy()
    if 2 not in features:
        return adata
    adata.var["feature_types"] = features[2].to_numpy()
    return _only_genes(adata)


def _only_genes(adata: AnnData) -> AnnData:
    """Drop antibodies, guides and the like, unless there is nothing else."""
    is_gene = (adata.var["feature_types"].str.lower() == _EXPRESSION.lower()).to_numpy()
    if is_gene.all() or not is_gene.any():
        return adata
    print(f'Dropped {(~is_gene).sum():,} features whose type is not "{_EXPRESSION}".')
    return adata[:, is_gene].copy()


def _prefix(matrix: Path) -> str:
    return matrix.name.partition(_MATRIX)[0]


def _find_beside(matrix: Path, *names: str) -> Path | None:
    """Find the table of the same sample that has one of these names."""
    for name in names:
        for suffix in (".tsv.gz", ".tsv"):
            path = matrix.with_name(_prefix(matrix) + name + suffix)
            if path.is_file():
                return path
    return None


def _read_beside(matrix: Path, *names: str) -> pd.DataFrame:
    path = _find_beside(matrix, *names)
    if path is None:
        msg = f"it has no {_prefix(matrix)}{names[0]}.tsv"
        raise RefusalError(msg)
    text = io.StringIO(read_text(path))
    table = pd.read_csv(text, sep="\t", header=None, dtype=object, na_filter=False)
    return table.map(lambda cell: " ".join(cell.split())).astype(object)
