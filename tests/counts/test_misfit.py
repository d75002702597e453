"""Input that the model would misread is refused, and ordinary input is not."""

import warnings

import anndata
import numpy as np
import pytest
import scanpy
from scipy import sparse

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from scanpy_lag._counts.find import find_counts
from scanpy_lag._counts.misfit import refuse_misfit
from scanpy_lag._store.stored import read_stored
from tests import data
from tests.checks import close, refused, round_trip
from tests.speed import slow_except

SUMS_OF_LOGS = "sums of logged values"
CORRECTED = "corrected for depth"
PAIRS = "come in pairs"
FITTED_APART = "fitted apart"


def in_pairs(adata, both_ends=0.85):
    """Count each molecule once, and a second time with this probability."""
    adata = adata.copy()
    adata.X.data += np.random.default_rng(0).binomial(adata.X.data.astype(int), both_ends)
    return adata


# Depths that do not belong to the matrix


@pytest.mark.parametrize("base", [None, 2])
@pytest.mark.parametrize("target_sum", slow_except([None, 1e4, 1e6], 1e4))
@pytest.mark.parametrize("matrix", ["raw", "logged"])
def test_sums_of_logs_as_depth_key(adata, matrix, target_sum, base):
    logged = data.log_normalised(adata, target_sum, base)
    adata = logged if matrix == "logged" else adata
    adata.obs["nCount_RNA"] = data.row_sums(logged.X)
    with refused(adata, f"nCount_RNA.*{SUMS_OF_LOGS}"):
        sl.pp.latent_log(adata, "nCount_RNA")


def test_sums_of_logs_are_recognised_after_genes_were_dropped(adata):
    sums = data.row_sums(data.log_normalised(adata).X)
    with pytest.raises(ValueError, match=SUMS_OF_LOGS):
        sl.pp.latent_log(adata.X[:, :250], sums)


def test_sums_of_logs_under_a_usual_name_are_refused_only_if_they_are_used(adata, expected):
    logged = data.log_normalised(adata)
    logged.obs["total_counts"] = data.row_sums(logged.X)
    # whole counts are recovered without the column
    close(sl.pp.latent_log(logged, copy=True).layers["lag"], expected)
    fractional = data.ambient_corrected(adata)
    scanpy.pp.normalize_total(fractional, target_sum=1e4)
    fractional.obs["total_counts"] = data.row_sums(fractional.X.log1p())
    with pytest.raises(ValueError, match=SUMS_OF_LOGS):
        sl.pp.latent_log(fractional)


def test_size_factors_that_leave_out_a_dominant_gene_are_not_sums_of_logs(adata):
    rng, library = np.random.default_rng(0), data.row_sums(adata.X)
    dominant = rng.poisson(library * rng.lognormal(0, 2, adata.n_obs))
    adata = anndata.AnnData(sparse.hstack([adata.X, dominant[:, None]], "csr"))
    sl.pp.latent_log(adata, library * 1.001)
    close(adata.obs["lag_depth"], library * 1.001)


@pytest.mark.parametrize(("n_cells", "quantile"), [(300, 0), (300, 0.5), (300, 0.75), (12, 0)])
def test_original_library_sizes_beside_downsampled_counts(adata, n_cells, quantile):
    adata = adata[:n_cells]
    library = data.row_sums(adata.X)
    rng, cap = np.random.default_rng(0), int(np.quantile(library, quantile))
    rows = data.dense(adata.X).astype(int)
    counts = np.array([rng.multivariate_hypergeometric(row, min(cap, row.sum())) for row in rows])
    with pytest.raises(ValueError, match=CORRECTED):
        sl.pp.latent_log(counts, library)
    close(sl.pp.latent_log(counts), sl.pp.latent_log(counts, counts.sum(axis=1)), 0)
    assert np.isfinite(sl.pp.latent_log(counts, library, values="counts")).all()


def test_original_library_sizes_beside_counts_corrected_as_by_sctransform(adata):
    """The correction turns Pearson residuals back into counts at the median depth."""
    counts, library = data.dense(adata.X), data.row_sums(adata.X)
    share = counts.mean(axis=0) / library.mean() + 1e-9
    mean, median_mean = np.outer(library, share), np.median(library) * share
    residuals = (counts - mean) / np.sqrt(mean + mean**2 / 10)
    corrected = median_mean + residuals * np.sqrt(median_mean + median_mean**2 / 10)
    with pytest.raises(ValueError, match=CORRECTED):
        sl.pp.latent_log(np.maximum(np.rint(corrected), 0), library)


# Counts in pairs


@pytest.mark.parametrize("both_ends", [0.6, 0.95])
def test_pairs_are_refused_until_they_are_halved(adata, both_ends):
    adata = in_pairs(adata, both_ends)
    with pytest.raises(ValueError, match=PAIRS):
        sl.pp.latent_log(data.log_normalised(adata))
    sl.pp.latent_log(adata.X, values="reads")
    adata.X.data = np.ceil(adata.X.data / 2)
    sl.pp.latent_log(adata)


def test_counts_clipped_at_two_are_not_pairs(adata):
    assert np.isfinite(sl.pp.latent_log(adata.X.minimum(2))).all()


def test_a_step_refuses_pairs_and_the_import_leaves_them_to_scanpy(adata):
    adata = data.log_normalised(in_pairs(adata))
    with refused(adata, PAIRS):
        sl.pp.pca(adata, 3)
    sc.pp.pca(adata, 3)
    close(adata.obsm["X_pca"], scanpy.pp.pca(adata.X, 3))


def test_steps_accept_the_counts_that_the_user_has_vouched_for(adata):
    adata = in_pairs(adata)
    sl.pp.latent_log(adata, values="counts")
    sl.pp.pca(adata, 3, correct=False)
    expected = scanpy.pp.pca(adata.layers["lag"], 3)
    close(np.abs(adata.obsm["X_pca"]), np.abs(expected), 0.02)


# Fractional values


def test_fractional_counts_are_recognised(adata):
    """Ambient RNA was subtracted from the first. The second shares some reads among two genes."""
    shared = adata.copy()
    shared.X.data[::3] *= np.random.default_rng(0).uniform(0.2, 1, shared.X.data[::3].size)
    for given in (data.ambient_corrected(adata), shared):
        close(sl.pp.latent_log(given.X), sl.pp.latent_log(given.X, values="counts"), 0)


@pytest.mark.parametrize("unit", [1e3, 1e4, 1e6])
def test_rates_without_a_common_sum_are_refused(adata, unit):
    rng = np.random.default_rng(0)
    length, size_factor = rng.lognormal(0, 0.5, adata.n_vars), rng.lognormal(0, 0.4, adata.n_obs)
    depth = data.row_sums(adata.X) * size_factor
    adata.X = data.dense(adata.X) / length / depth[:, None] * unit
    with refused(adata, 'does not behave like counts.*values="rates".*values="counts"'):
        sl.pp.latent_log(adata)


# Values that were joined

MERGES = [None, "same", "unique", "first", "only"]


def halves(adata):
    """Split the cells, and drop other genes from each half, as filtering each sample would."""
    return adata[::2, 30:].copy(), adata[1::2, :-30].copy()


@pytest.mark.parametrize("merge", slow_except(MERGES, None, "first"))
def test_a_layer_joined_from_samples_fitted_apart(adata, merge):
    parts = [sl.pp.latent_log(half, copy=True) for half in halves(adata)]
    joined = anndata.concat(parts, merge=merge, uns_merge=merge)
    with pytest.warns(UserWarning, match=FITTED_APART):
        sl.pp.pca(joined, 3)
    sl.pp.pca(joined[: parts[0].n_obs].copy(), 3)
    sl.pp.latent_log(joined)
    sl.pp.pca(joined, 3)


@pytest.mark.parametrize(
    "options",
    slow_except([{"n_factors": 3}, {"covariates": "label"}, {"output": "lag"}], {"output": "lag"}),
)
def test_a_join_is_judged_with_any_options_and_after_saving(adata, tmp_path, options):
    apart = anndata.concat([sl.pp.latent_log(half, copy=True, **options) for half in halves(adata)])
    with pytest.warns(UserWarning, match=FITTED_APART):
        sl.pp.pca(round_trip(apart, tmp_path, "h5ad"), 3)
    pieces = anndata.concat(halves(sl.pp.latent_log(adata, copy=True, **options)))
    sl.pp.pca(pieces, 3)


@pytest.mark.parametrize("merge", slow_except(MERGES, None, "first"))
def test_samples_that_shared_a_prior_may_be_joined(adata, tmp_path, merge):
    reference, query = halves(adata)
    sl.pp.latent_log(reference)
    sl.Prior.from_anndata(reference).save(tmp_path / "prior.csv")
    with warnings.catch_warnings(action="ignore"):  # of the genes that the prior lacks
        sl.pp.latent_log(query, prior=sl.Prior.load(tmp_path / "prior.csv"))
    sl.pp.pca(anndata.concat([reference, query], merge=merge, uns_merge=merge), 3)


def test_genes_that_a_shared_prior_lacks_do_not_count_as_fitted_apart(adata):
    prior = sl.pp.latent_log(adata, copy=True)[:, 100:200]
    with warnings.catch_warnings(action="ignore"):
        parts = [sl.pp.latent_log(half, prior=prior, copy=True) for half in halves(adata)]
    sl.pp.pca(anndata.concat(parts), 3)


def test_a_join_draws_no_warning_once_the_layer_is_gone(adata, log):
    joined = anndata.concat([sl.pp.latent_log(half, copy=True) for half in halves(adata)])
    sc.pp.pca(data.log_normalised(joined), 3)
    assert [FITTED_APART in line for line in log["warning"]] == [True]
    del joined.layers["lag"]
    sl.pp.pca(joined, 3)


# Ordinary data


@pytest.mark.filterwarnings("ignore")  # scanpy's, of empty cells and the like
@pytest.mark.parametrize("name", sorted(path.stem for path in data.DATA.glob("*.h5ad")))
def test_public_data_is_not_refused(public, name):
    """To be quick, this runs the checks without the fit that would follow them."""
    raw = public(name)
    raw = raw[np.sort(np.random.default_rng(0).permutation(raw.n_obs)[:400])].copy()
    raw.obs["library"] = raw.obs.get("total_counts", data.row_sums(raw.X))
    logged = data.log_normalised(raw)
    n_top_genes = min(2000, raw.n_vars // 3)
    variable = scanpy.pp.highly_variable_genes(logged, n_top_genes=n_top_genes, inplace=False)
    label = raw.obs.get("label", raw.obs["library"] > 0)
    of_one_type, selected = label == label.mode()[0], variable["highly_variable"].to_numpy()
    for whole in (raw, logged):
        for adata in (whole, whole[of_one_type].copy(), whole[:, selected].copy()):
            for depth_key in (None, "library"):
                stored = read_stored(adata)
                counts = find_counts(stored, stored.x, depth_key=depth_key)
                refuse_misfit(counts)
                assert not counts.other_kinds
