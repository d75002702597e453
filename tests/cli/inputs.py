"""Write each format that the command reads, and run the command."""

import gzip
from pathlib import Path

import anndata
import h5py
import numpy as np
from scipy import io, sparse

from scanpy_lag._cli.command import main
from scanpy_lag._cli.files import read_counts
from scanpy_lag._cli.tables.choice import Choice


def result(*arguments):
    main([*arguments, "--out", "out.h5ad"])
    return anndata.read_h5ad("out.h5ad")


def read_input(name, **flags):
    return read_counts(Path(name), Choice(**flags))


def write_10x_h5(adata, name):
    genes, cells = (np.array(names, "S") for names in (adata.var_names, adata.obs_names))
    with h5py.File(name, "w") as file:
        for key in ("data", "indices", "indptr"):
            file[f"matrix/{key}"] = getattr(adata.X, key).astype(np.int32)
        file["matrix/shape"], file["matrix/barcodes"] = adata.shape[::-1], cells
        file["matrix/features/id"] = file["matrix/features/name"] = genes
        file["matrix/features/feature_type"] = np.full(genes.size, b"Gene Expression")
        file["matrix/features/genome"] = np.full(genes.size, b"none")


def write_10x_folder(adata, name):
    Path(name).mkdir()
    io.mmwrite(f"{name}/matrix.mtx", sparse.coo_matrix(adata.X.T))
    Path(name, "genes.tsv").write_text("".join(f"{g}\t{g}\n" for g in adata.var_names))
    Path(name, "barcodes.tsv").write_text("\n".join(adata.obs_names))


def write_starsolo_folder(adata, name):
    write_10x_folder(adata, name)
    Path(name, "genes.tsv").unlink()
    Path(name, "features.tsv").write_text(
        "".join(f"id\t{g}\tGene Expression\n" for g in adata.var_names)
    )


def write_cell_ranger_folder(adata, name):
    write_starsolo_folder(adata, name)
    for path in list(Path(name).iterdir()):
        Path(f"{path}.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()


WRITERS = {
    "solo": write_starsolo_folder,
    "outs": write_cell_ranger_folder,
    "in.h5ad": anndata.AnnData.write_h5ad,
    "in.zarr": anndata.AnnData.write_zarr,
    "in.h5": write_10x_h5,
    "folder": write_10x_folder,
    "in.csv": lambda adata, name: adata.to_df().to_csv(name),
    "in.tsv.gz": lambda adata, name: adata.to_df().to_csv(name, sep="\t"),
}
