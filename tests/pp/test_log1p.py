"""The one-line swap."""

import inspect

import numpy as np
import pytest
import scanpy as sc

import scanpy_lag as sl
from tests import data, metrics, reference
from tests.checks import close, import_or_skip, refused, untouched


def test_signature_is_scanpys():
    """All arguments but the first are passed by name, so their order is free."""
    ours, theirs = (
        {p.name: (p.kind, p.default) for p in inspect.signature(f).parameters.values()}
        for f in (sl.pp.log1p, sc.pp.log1p)
    )
    assert {name: ours.get(name) for name in theirs} == theirs
    assert next(iter(ours)) == next(iter(theirs))
    added = {name: default for name, (_, default) in ours.items() if name not in theirs}
    of_scanpy_1_13 = {} if "use" in theirs else {"use": None, "out": False}
    assert added == {"sparse": False, "prior": None, **of_scanpy_1_13}


@pytest.mark.parametrize("as_text", [True, False])
def test_use_and_out_name_the_matrices(adata, as_text):
    accessors = import_or_skip("anndata.acc")

    def place(text):
        return text if as_text else accessors.A.resolve(text, vec=False)

    counts, values = adata.X.copy(), sl.pp.log1p(adata.X, sparse=True, copy=True)
    adata.layers["mine"], adata.obsm["p"] = counts.copy(), counts.copy()
    with untouched(adata):
        close(sl.pp.log1p(adata, out=True, sparse=True), values, 0)
    sl.pp.log1p(adata, use=place("X"), out=place("layers.logged"), sparse=True)
    sl.pp.log1p(adata, use=place("obsm.p"), out=place("obsm.logged"), sparse=True)
    assert "log1p" not in adata.uns
    sl.pp.log1p(adata, use=place("layers.mine"), sparse=True)
    for each in (adata.layers["logged"], adata.obsm["logged"], adata.layers["mine"]):
        close(each, values, 0)
    for each in (adata.X, adata.obsm["p"], adata.layers["counts"]):
        close(each, counts, 0)
    sl.pp.log1p(adata, use=place("layers.counts"), out=place("X"), sparse=True)
    close(adata.X, values, 0)
    close(adata.layers["counts"], counts, 0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"use": "varm.p"}, "Cannot work with 'varm.p'"),
        ({"use": "X", "layer": "mine"}, "Both use and layer"),
        ({"out": "obsm.p"}, "Values from obsm go to obsm"),
        ({"out": "layers.counts"}, "is for counts"),
    ],
)
def test_places_that_are_refused(adata, options, cause):
    import_or_skip("anndata.acc")
    with refused(adata, cause):
        sl.pp.log1p(adata, sparse=True, **options)


@pytest.mark.parametrize("normalise", [False, True])
def test_values_are_log1p_of_the_latent_abundance(adata, normalise):
    adata = adata[:299].copy()  # an odd number, so that the median is one cell's
    counts, depth = adata.X.copy(), np.median(data.row_sums(adata.X))
    if normalise:
        sc.pp.normalize_total(adata, target_sum=1e4)
    given, unit = data.dense(adata.X), depth / 1e4 if normalise else 1
    assert sl.pp.log1p(adata, base=2) is None
    modes = reference.newton_modes(
        given * np.float64(unit), depth / 1e6, *adata.var[["lag_mu", "lag_sigma2"]].to_numpy().T
    )
    close(adata.X, np.log2(1 + np.exp(modes) * depth / 1e6 / unit))
    assert all(
        np.unique(values[zero]).size <= 1
        for values, zero in zip(adata.X.T, given.T == 0, strict=True)
    )
    close(adata.layers["counts"], counts, 0)
    close(adata.var["lag_mu"], sl.fit_prior(counts, data.row_sums(counts) / 1e6).mu)
    assert adata.uns["log1p"] == {"base": 2}


def test_shared_buffers_are_not_written(adata):
    counts = data.dense(adata.X)
    adata.X = adata.layers["counts"] = counts.copy()
    adata.raw = adata
    sl.pp.log1p(adata)
    close(adata.raw.X, counts, 0)
    close(adata.layers["counts"], counts, 0)
    assert "lag_counts" not in adata.layers


def test_another_counts_layer_is_not_overwritten(adata):
    counts = adata.X.copy()
    adata.layers["counts"] = 2 * counts
    with pytest.warns(UserWarning, match="lag_counts"):
        sl.pp.log1p(adata)
    close(adata.layers["counts"], 2 * counts, 0)
    close(adata.layers["lag_counts"], counts, 0)


def test_other_targets(adata):
    counts = data.dense(adata.X)
    with untouched(adata):
        expected = sl.pp.log1p(adata, copy=True, chunked=True, chunk_size=70).X
        close(sl.pp.log1p(adata.X), expected)
    adata.layers["mine"], adata.obsm["protein"] = counts.copy(), adata.to_df()
    sl.pp.log1p(adata, layer="mine")
    sl.pp.log1p(adata, obsm="protein")
    for values, desired in (
        (adata.layers["mine"], expected),
        (adata.obsm["protein"], expected),
        (adata.X, counts),
        (adata.obsm["protein_counts"], counts),
    ):
        close(values, desired)
    assert sl.pp.log1p(counts, copy=True) is not counts
    assert sl.pp.log1p(counts) is counts
    close(counts, expected)


def test_an_earlier_layer_stays_only_if_its_prior_does(adata):
    same, other = (sl.pp.latent_log(adata, key, copy=True) for key in (None, "depth"))
    sl.pp.log1p(same)
    with pytest.warns(UserWarning, match="removed"):
        sl.pp.log1p(other)
    assert ("lag" in same.layers, "lag" in other.layers) == (True, False)


def test_model_steps_agree_after_either_transform(adata):
    swapped = adata.copy()
    sl.pp.latent_log(adata)
    sc.pp.normalize_total(swapped)
    sl.pp.log1p(swapped)
    for each in (adata, swapped):
        sl.pp.highly_variable_genes(each, 100, subset=True)
        sl.pp.pca(each, 5)
        sl.tl.rank_genes_groups(each, "label")
    close(swapped.obsm["X_pca"], adata.obsm["X_pca"])
    close(*(each.uns["rank_genes_groups"]["scores"]["type0"] for each in (swapped, adata)))


@pytest.mark.filterwarnings("ignore")
def test_the_clustering_tutorial(public):
    adata = public("pbmc3k", 3)
    adata = adata[adata.obs["label"].notna()].copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sl.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, min_mean=0.0125, max_mean=3, min_disp=0.5)
    adata.raw = adata
    adata = adata[:, adata.var["highly_variable"]].copy()
    sc.pp.scale(adata, max_value=10)
    sc.pp.pca(adata, 30)
    assert metrics.purity(adata.obsm["X_pca"], adata.obs["label"]) > 75
    for method in ("t-test", "wilcoxon"):
        sc.tl.rank_genes_groups(adata, "label", method=method, n_genes=50)
        changes = sc.get.rank_genes_groups_df(adata, None)["logfoldchanges"]
        assert (np.isfinite(changes) & (changes > 0)).all()


@pytest.mark.parametrize("target_sum", [None, 1e4])
def test_stock_tests_under_the_depth_null(public, target_sum):
    null = data.split(public("pbmc3k", 30), 1350, 0.5, np.random.default_rng(0))
    sc.pp.normalize_total(null, target_sum=target_sum)
    theirs, ours = (log(null, copy=True) for log in (sc.pp.log1p, sl.pp.log1p))
    assert metrics.discoveries(ours, method="wilcoxon") <= 1.02 * metrics.discoveries(
        theirs, method="wilcoxon"
    )
    assert metrics.discoveries(ours, method="t-test") < 0.2 * metrics.discoveries(
        theirs, method="t-test"
    )


@pytest.mark.containers("dense", "csr")
def test_the_matrix_of_a_view(adata, container):
    adata.X = container.matrix(adata.X)
    expected = sl.pp.log1p(adata[:100].copy().X)
    with untouched(adata):
        close(sl.pp.log1p(adata[:100].X), expected)


def test_one_line_in_the_log_names_the_sparse_form_and_the_import(adata, log):
    sl.pp.log1p(adata)
    (line,) = log["warning"]
    assert "sparse=True" in line
    assert "import scanpy_lag.scanpy as sc" in line


def test_a_warning_where_it_flattens(adata):
    with pytest.warns(UserWarning, match="single feature"):
        sl.pp.log1p(adata.X[:, 3])
    droplets = data.thin(adata, np.where(np.arange(300) < 50, 1, 0.005), np.random.default_rng(0))
    with pytest.warns(UserWarning, match="nearly empty.*filter_cells"):
        sl.pp.log1p(droplets)
