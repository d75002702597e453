"""Input that the model does not fit draws a warning, and ordinary input draws none."""

import re
import warnings
from contextlib import contextmanager

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy
from scipy import sparse

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from scanpy_lag._counts.advice.warnings import warn_of_misfit
from scanpy_lag._counts.find import find_counts
from scanpy_lag._store.stored import read_stored
from tests import data
from tests.checks import close, round_trip
from tests.speed import slow_except

SUMS_OF_LOGS = "sums of logged values"
CORRECTED = "corrected for depth"
SEVERAL_KINDS = "features of several kinds"
PAIRS = "come in pairs"
FITTED_APART = "fitted apart"
ANY_MISFIT = "|".join([SUMS_OF_LOGS, CORRECTED, SEVERAL_KINDS, PAIRS, FITTED_APART])


@contextmanager
def warns_once(cause):
    """Check that the block warns of this misfit and no other, or of none if `cause` is None."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    found = [match for each in caught for match in re.findall(ANY_MISFIT, str(each.message))]
    assert found == ([] if cause is None else [cause])


def with_antibodies(adata, mean_count=15, kind="Antibody Capture", key="feature_types"):
    """Add 20 features whose totals vary independently of the cells' depths."""
    rng = np.random.default_rng(0)
    extra = rng.poisson(mean_count * rng.lognormal(0, 0.6, (adata.n_obs, 1)), (adata.n_obs, 20))
    joined = anndata.AnnData(sparse.hstack([adata.X, extra], "csr", "float32"), adata.obs.copy())
    joined.var[key] = ["Gene Expression"] * adata.n_vars + [kind] * 20
    return joined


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
    with warns_once(SUMS_OF_LOGS):
        sl.pp.latent_log(adata, "nCount_RNA")


def test_sums_of_logs_are_recognised_after_genes_were_dropped(adata):
    sums = data.row_sums(data.log_normalised(adata).X)
    with warns_once(SUMS_OF_LOGS):
        sl.pp.latent_log(adata.X[:, :250], sums)


def test_sums_of_logs_under_a_usual_name_draw_a_warning_only_if_they_are_used(adata, expected):
    logged = data.log_normalised(adata)
    logged.obs["total_counts"] = data.row_sums(logged.X)
    with warns_once(None):  # whole counts are recovered without the column
        close(sl.pp.latent_log(logged, copy=True).layers["lag"], expected)
    fractional = data.ambient_corrected(adata)
    scanpy.pp.normalize_total(fractional, target_sum=1e4)
    fractional.obs["total_counts"] = data.row_sums(fractional.X.log1p())
    with warns_once(SUMS_OF_LOGS):
        sl.pp.latent_log(fractional)


def test_size_factors_that_leave_out_a_dominant_gene_are_not_sums_of_logs(adata):
    rng, library = np.random.default_rng(0), data.row_sums(adata.X)
    dominant = rng.poisson(library * rng.lognormal(0, 2, adata.n_obs))
    with warns_once(None):
        sl.pp.latent_log(sparse.hstack([adata.X, dominant[:, None]], "csr"), library * 1.001)


@pytest.mark.parametrize(("n_cells", "quantile"), [(300, 0), (300, 0.5), (300, 0.75), (12, 0)])
def test_original_library_sizes_beside_downsampled_counts(adata, n_cells, quantile):
    adata = adata[:n_cells]
    library = data.row_sums(adata.X)
    rng, cap = np.random.default_rng(0), int(np.quantile(library, quantile))
    rows = data.dense(adata.X).astype(int)
    counts = np.array([rng.multivariate_hypergeometric(row, min(cap, row.sum())) for row in rows])
    with warns_once(CORRECTED):
        sl.pp.latent_log(counts, library)
    with warns_once(None):
        sl.pp.latent_log(counts)


def test_original_library_sizes_beside_counts_corrected_as_by_sctransform(adata):
    """The correction turns Pearson residuals back into counts at the median depth."""
    counts, library = data.dense(adata.X), data.row_sums(adata.X)
    share = counts.mean(axis=0) / library.mean() + 1e-9
    mean, median_mean = np.outer(library, share), np.median(library) * share
    residuals = (counts - mean) / np.sqrt(mean + mean**2 / 10)
    corrected = median_mean + residuals * np.sqrt(median_mean + median_mean**2 / 10)
    with warns_once(CORRECTED):
        sl.pp.latent_log(np.maximum(np.rint(corrected), 0), library)


# Features of several kinds


@pytest.mark.parametrize(
    ("key", "kind"),
    [
        ("feature_types", "Antibody Capture"),
        ("feature_types", "CRISPR Guide Capture"),
        ("feature_types-0", "Peaks"),
        ("feature_type", "ADT"),
        ("modality", "protein"),
    ],
)
def test_other_features_by_a_column_of_var(adata, key, kind):
    with pytest.warns(UserWarning, match=f'several kinds.* 20 whose var."{key}". is "{kind}"'):
        sl.pp.latent_log(with_antibodies(adata, kind=kind, key=key))


@pytest.mark.parametrize("name", ["CD{}_TotalSeqB", "ADT_CD{}", "chr1:{}00-9900"])
def test_other_features_by_their_names(adata, name):
    names = [*adata.var_names, *map(name.format, range(20))]
    with warns_once(SEVERAL_KINDS):
        sl.pp.latent_log(pd.DataFrame(data.dense(with_antibodies(adata).X), columns=names))


def test_other_features_that_do_not_distort_the_depths_draw_no_warning(adata):
    with warns_once(None):
        sl.pp.latent_log(with_antibodies(adata, mean_count=0.3))
        sl.pp.latent_log(with_antibodies(adata), depth_key=data.row_sums(adata.X))
        sl.pp.latent_log(with_antibodies(adata)[:, -20:].copy())
        for biotype in ("lncRNA", "protein_coding"):
            sl.pp.latent_log(with_antibodies(adata, kind=biotype, key="feature_type"))


def test_the_kinds_of_raw_are_read_from_raw(adata):
    adata.raw = with_antibodies(adata)
    with warns_once(SEVERAL_KINDS):
        sl.tl.rank_genes_groups(adata, "label", use_raw=True)


# Counts in pairs


@pytest.mark.parametrize("both_ends", [0.6, 0.95])
def test_pairs_draw_a_warning_and_its_remedy_ends_it(adata, both_ends):
    adata = in_pairs(adata, both_ends)
    with warns_once(PAIRS):
        sl.pp.latent_log(data.log_normalised(adata))
    with warns_once(None):
        sl.pp.latent_log(adata.X, values="reads")
        adata.X.data = np.ceil(adata.X.data / 2)
        sl.pp.latent_log(adata)


def test_counts_clipped_at_two_are_not_pairs(adata):
    with warns_once(None):
        sl.pp.latent_log(adata.X.minimum(2))


# Every entrance warns, and later steps do not repeat it


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [(with_antibodies, SEVERAL_KINDS), (in_pairs, PAIRS)],
    ids=["kinds", "pairs"],
)
class TestEntrances:
    @pytest.mark.parametrize(
        "first",
        slow_except([sl.pp.latent_log, sl.pp.highly_variable_genes], sl.pp.latent_log),
    )
    def test_only_the_first_call_warns(self, adata, spoil, cause, first):
        adata = spoil(adata)
        with warns_once(cause):
            first(adata)
        with warns_once(None):
            sl.pp.pca(adata, 3)
            sl.tl.rank_genes_groups(adata[:200].copy(), "label")

    def test_the_import_logs_it_once(self, adata, log, spoil, cause):
        adata = spoil(adata)
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
        sc.pp.highly_variable_genes(adata, n_top_genes=200, subset=True)
        sc.pp.pca(adata, 3)
        assert re.findall(ANY_MISFIT, " ".join(log["warning"])) == [cause]


# Values that were joined

MERGES = [None, "same", "unique", "first", "only"]


def halves(adata):
    """Split the cells, and drop other genes from each half, as filtering each sample would."""
    return adata[::2, 30:].copy(), adata[1::2, :-30].copy()


@pytest.mark.parametrize("merge", slow_except(MERGES, None, "first"))
def test_a_layer_joined_from_samples_fitted_apart(adata, merge):
    parts = [sl.pp.latent_log(half, copy=True) for half in halves(adata)]
    joined = anndata.concat(parts, merge=merge, uns_merge=merge)
    with warns_once(FITTED_APART):
        sl.pp.pca(joined, 3)
    with warns_once(None):
        sl.pp.pca(joined[: parts[0].n_obs].copy(), 3)
        sl.pp.latent_log(joined)
        sl.pp.pca(joined, 3)


@pytest.mark.parametrize(
    "options",
    slow_except([{"n_factors": 3}, {"covariates": "label"}, {"output": "lag"}], {"output": "lag"}),
)
def test_a_join_is_judged_with_any_options_and_after_saving(adata, tmp_path, options):
    apart = anndata.concat([sl.pp.latent_log(half, copy=True, **options) for half in halves(adata)])
    with warns_once(FITTED_APART):
        sl.pp.pca(round_trip(apart, tmp_path, "h5ad"), 3)
    pieces = anndata.concat(halves(sl.pp.latent_log(adata, copy=True, **options)))
    with warns_once(None):
        sl.pp.pca(pieces, 3)


@pytest.mark.parametrize("merge", slow_except(MERGES, None, "first"))
def test_samples_that_shared_a_prior_may_be_joined(adata, tmp_path, merge):
    reference, query = halves(adata)
    sl.pp.latent_log(reference)
    sl.Prior.from_anndata(reference).save(tmp_path / "prior.csv")
    with warnings.catch_warnings(action="ignore"):  # of the genes that the prior lacks
        sl.pp.latent_log(query, prior=sl.Prior.load(tmp_path / "prior.csv"))
    with warns_once(None):
        sl.pp.pca(anndata.concat([reference, query], merge=merge, uns_merge=merge), 3)


def test_genes_that_a_shared_prior_lacks_do_not_count_as_fitted_apart(adata):
    prior = sl.pp.latent_log(adata, copy=True)[:, 100:200]
    with warnings.catch_warnings(action="ignore"):
        parts = [sl.pp.latent_log(half, prior=prior, copy=True) for half in halves(adata)]
    with warns_once(None):
        sl.pp.pca(anndata.concat(parts), 3)


def test_a_join_draws_no_warning_once_the_layer_is_gone(adata, log):
    joined = anndata.concat([sl.pp.latent_log(half, copy=True) for half in halves(adata)])
    sc.pp.pca(data.log_normalised(joined), 3)
    assert re.findall(ANY_MISFIT, " ".join(log["warning"])) == [FITTED_APART]
    del joined.layers["lag"]
    with warns_once(None):
        sl.pp.pca(joined, 3)


# Ordinary data


@pytest.mark.parametrize("name", sorted(path.stem for path in data.DATA.glob("*.h5ad")))
def test_public_data_draws_none_of_these_warnings(public, name):
    """To be quick, this runs the checks without the fit that would follow them."""
    raw = public(name)
    raw = raw[np.sort(np.random.default_rng(0).permutation(raw.n_obs)[:400])].copy()
    raw.obs["library"] = raw.obs.get("total_counts", data.row_sums(raw.X))
    with warns_once(None):
        logged = data.log_normalised(raw)
        n_top_genes = min(2000, raw.n_vars // 3)
        variable = scanpy.pp.highly_variable_genes(logged, n_top_genes=n_top_genes, inplace=False)
        for whole in (raw, logged):
            for adata in (whole, whole[:, variable["highly_variable"].to_numpy()].copy()):
                for depth_key in (None, "library"):
                    stored = read_stored(adata)
                    counts = find_counts(stored, stored.x, depth_key=depth_key)
                    warn_of_misfit(counts, counts.sample())
