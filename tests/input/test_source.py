"""Every way to hold the same counts gives the same result, and is left as it was."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import scanpy_lag as sl
from tests import containers, data
from tests.checks import close, import_or_skip, untouched


def messy(counts):
    """Stored zeros, and every count split over two unsorted entries, with int64 indices."""
    csr = sparse.csr_matrix(counts)
    rows = np.repeat(np.arange(csr.shape[0]), np.diff(csr.indptr))
    order = np.argsort(np.tile(rows, 2), kind="stable")
    values = np.r_[np.ones_like(csr.data), csr.data - 1][order]
    matrix = sparse.csr_matrix((values, np.tile(csr.indices, 2)[order], 2 * csr.indptr), csr.shape)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


DTYPES = ["uint16", "int64", "float32", "float64"]


def layer_from_read_only(adata, matrix):
    adata.X = matrix
    for buffer in (
        (matrix.data, matrix.indices, matrix.indptr) if sparse.issparse(matrix) else [matrix]
    ):
        buffer.flags.writeable = False
    sl.pp.latent_log(adata)
    return adata.layers["lag"]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.containers("dense", *containers.SPARSE)
def test_read_only_containers(adata, expected, container, dtype):
    close(layer_from_read_only(adata, container.matrix(adata.X.astype(dtype))), expected, 1e-6)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("layout", [np.asfortranarray, messy])
def test_unusual_layouts_in_memory(adata, expected, layout, dtype):
    close(layer_from_read_only(adata, layout(data.dense(adata.X).astype(dtype))), expected, 1e-6)


def test_matrices_and_frames_return_values(adata, expected):
    frame = adata.to_df()
    result = sl.pp.latent_log(frame.astype("Int64"))
    pd.testing.assert_frame_equal(result, pd.DataFrame(expected, frame.index, frame.columns))
    close(sl.pp.latent_log(frame, frame.sum(axis=1).iloc[::-1]), expected)
    close(
        sl.pp.latent_log(sparse.coo_array(adata.X), 2 * data.row_sums(adata.X)),
        expected - np.log(2),
    )
    close(sl.pp.latent_log(frame.to_numpy(np.float16)), expected)


@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_views_and_duplicate_names(adata, expected):
    adata.obs_names, adata.var_names = ["c"] * adata.n_obs, ["g"] * adata.n_vars
    view = adata[:, :50]
    with untouched(adata):
        sl.pp.latent_log(view, data.row_sums(adata.X))
        sl.pp.highly_variable_genes(view, 20)
        sl.pp.pca(view, 5)
        sl.tl.rank_genes_groups(view, "label")
    close(view.layers["lag"], expected[:, :50])


def test_one_modality(adata, expected):
    multi = import_or_skip("mudata").MuData({"rna": adata})
    sl.pp.latent_log(multi["rna"])
    close(multi["rna"].layers["lag"], expected)
    with pytest.raises(TypeError, match="one modality"):
        sl.pp.latent_log(multi)


def test_unusable_matrices():
    with pytest.raises(ValueError, match="at least one"):
        sl.pp.latent_log(anndata.AnnData(np.zeros((0, 3))))
    with pytest.raises(TypeError, match="real numbers"):
        sl.pp.latent_log(np.ones((3, 3), complex))
    with pytest.raises(TypeError, match='"name"'):
        sl.pp.latent_log(pd.DataFrame({"name": ["a"], "gene": [1]}))
