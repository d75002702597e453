"""Read a folder in the layout of Cell Ranger or STARsolo, whether compressed or not."""

import gzip
import io
from pathlib import Path

import pandas as pd
import scanpy as sc
from anndata import AnnData

from .._store.prior_cells import decode

_EXPRESSION = "Gene Expression"


def read_10x_folder(matrix: Path) -> AnnData:
    """scanpy's own reader takes uncompressed features only from version 1.12 on."""
    features, barcodes = _table(matrix, "features", "genes"), _table(matrix, "barcodes")
    if features.shape[1] == 1 and features[0].str.contains("[,;]").all():
        msg = "its features are separated by commas or semicolons, and must be by tabs"
        raise ValueError(msg)
    adata = sc.read_mtx(matrix).T
    if adata.shape != (len(barcodes), len(features)):
        msg = (
            f"{matrix.name} has {adata.n_vars:,} genes and {adata.n_obs:,} cells, but "
            f"{len(features):,} and {len(barcodes):,} are named"
        )
        raise ValueError(msg)
    adata.X = adata.X.tocsr()
    adata.obs_names = barcodes[0].tolist()
    adata.var_names = features[min(1, features.shape[1] - 1)].tolist()
    adata.var["gene_ids"] = features[0].to_numpy()
    if features.shape[1] > 2:
        adata.var["feature_types"] = features[2].to_numpy()
        genes = (features[2].str.lower() == _EXPRESSION.lower()).to_numpy()
        if 0 < genes.sum() < genes.size:
            print(f'Dropped {(~genes).sum():,} features whose type is not "{_EXPRESSION}".')
            return adata[:, genes].copy()
    return adata


def _table(matrix: Path, *names: str) -> pd.DataFrame:
    prefix = matrix.name.partition("matrix.mtx")[0]
    for name in names:
        for suffix, unpack in ((".tsv.gz", gzip.decompress), (".tsv", bytes)):
            if (path := matrix.with_name(prefix + name + suffix)).is_file():
                text = io.StringIO(decode(unpack(path.read_bytes())))
                table = pd.read_csv(text, sep="\t", header=None, dtype=object, na_filter=False)
                return table.map(lambda cell: " ".join(cell.split())).astype(object)
    msg = f"it has no {prefix}{names[0]}.tsv"
    raise ValueError(msg)
