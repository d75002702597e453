"""Every way to hold the same counts gives the same result, and is left as it was."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import scanpy_lag as sl
from tests import data
from tests.checks import close, import_or_skip, refused, round_trip, untouched


def messy(counts):
    """Stored zeros, and every count split over two unsorted entries, with int64 indices."""
    csr = sparse.csr_matrix(counts)
    rows = np.repeat(np.arange(csr.shape[0]), np.diff(csr.indptr))
    order = np.argsort(np.tile(rows, 2), kind="stable")
    values = np.r_[np.ones_like(csr.data), csr.data - 1][order]
    matrix = sparse.csr_matrix((values, np.tile(csr.indices, 2)[order], 2 * csr.indptr), csr.shape)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


CONTAINERS = [
    np.array,
    np.asfortranarray,
    sparse.csr_matrix,
    sparse.csc_matrix,
    sparse.csr_array,
    sparse.csc_array,
    messy,
]


@pytest.mark.parametrize("dtype", ["uint16", "int64", "float32", "float64"])
@pytest.mark.parametrize("container", CONTAINERS)
def test_read_only_containers(adata, expected, container, dtype):
    adata.X = matrix = container(data.dense(adata.X).astype(dtype))
    for buffer in (
        (matrix.data, matrix.indices, matrix.indptr) if sparse.issparse(matrix) else [matrix]
    ):
        buffer.flags.writeable = False
    sl.pp.latent_log(adata)
    close(adata.layers["lag"], expected, 1e-6)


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


def test_layer_key_and_copy(adata, expected):
    adata.layers["umis"], adata.X = adata.X, -adata.X
    with untouched(adata):
        result = sl.pp.latent_log(adata, layer="umis", key_added="z", copy=True)
    close(result.layers["z"], expected)
    assert {"z_mu", "z_sigma2", "z_converged"} <= set(result.var)
    sl.pp.pca(result, 3, lag_key="z")
    with refused(result, 'Name one of "z"'):
        sl.pp.pca(result)
    with refused(adata, "overwrite the input"):
        sl.pp.latent_log(adata, layer="umis", key_added="umis")


def test_one_modality(adata, expected):
    multi = import_or_skip("mudata").MuData({"rna": adata})
    sl.pp.latent_log(multi["rna"])
    close(multi["rna"].layers["lag"], expected)
    with pytest.raises(TypeError, match="one modality"):
        sl.pp.latent_log(multi)


def test_second_call_replaces_the_first(adata):
    clean = sl.pp.latent_log(adata, copy=True)
    sl.pp.latent_log(adata, covariates="label", uncertainty=True, base=2)
    with untouched(clean):
        sl.pp.latent_log(adata)
    pd.testing.assert_frame_equal(adata.var, clean.var)
    assert (set(adata.layers), set(adata.varm), adata.uns) == (set(clean.layers), set(), clean.uns)


@pytest.mark.parametrize("function", [sl.pp.latent_log, sl.pp.log1p])
@pytest.mark.parametrize("where", ["_model.fit.prior.fit_marginal", "_store.commit._apply"])
def test_interrupt_changes_nothing(adata, monkeypatch, function, where):
    def interrupt(*_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    sl.pp.latent_log(adata, key_added="other")
    monkeypatch.setattr(f"scanpy_lag.{where}", interrupt)
    with refused(adata, None, KeyboardInterrupt):
        function(adata)


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_results_survive_storage_and_subsetting(fitted, tmp_path, kind):
    sl.pp.highly_variable_genes(fitted, 100)
    sl.pp.pca(fitted, 5)
    sl.tl.rank_genes_groups(fitted, "label", pts=True)
    part = round_trip(fitted, tmp_path, kind)[::2, ::3].copy()
    close(
        sl.pp.latent_log(part.X, part.obs["lag_depth"], prior=sl.Prior.from_anndata(part)),
        part.layers["lag"],
    )
    close(part.obs["lag_depth"], data.row_sums(fitted.X)[::2])


@pytest.mark.parametrize(
    "options",
    [
        {"method": "em"},
        {"output": "log"},
        {"values": "tpm"},
        {"target_sum": 0},
        {"base": 1},
        {"dtype": int},
        {"n_jobs": 0},
        {"hyperprior": (0, -1)},
        {"key_added": "a/b"},
        {"layer": "none"},
        {"remove_covariates": True},
    ],
)
def test_bad_options_are_named(adata, options):
    with refused(adata, next(iter(options))):
        sl.pp.latent_log(adata, **options)


def test_unusable_matrices():
    with pytest.raises(ValueError, match="at least one"):
        sl.pp.latent_log(anndata.AnnData(np.zeros((0, 3))))
    with pytest.raises(TypeError, match="real numbers"):
        sl.pp.latent_log(np.ones((3, 3), complex))
    with pytest.raises(TypeError, match='"name"'):
        sl.pp.latent_log(pd.DataFrame({"name": ["a"], "gene": [1]}))
