"""The values of `sl.pp.log1p`, and what it writes beside them."""

import inspect

import anndata
import mpmath
import numpy as np
import pytest
import scanpy as sc

import scanpy_lag as sl
import scanpy_lag.scanpy as drop_in
from scanpy_lag._model.values.damped_log1p import DampedLog1p
from tests import data, metrics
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
    assert added == {"sparse": True, **of_scanpy_1_13}


@pytest.mark.parametrize("as_text", [True, False])
def test_use_and_out_name_the_matrices(adata, as_text):
    accessors = import_or_skip("anndata.acc")

    def place(text):
        return text if as_text else accessors.A.resolve(text, vec=False)

    counts, values = adata.X.copy(), sl.pp.log1p(adata.X, copy=True)
    adata.layers["mine"], adata.obsm["p"] = counts.copy(), counts.copy()
    with untouched(adata):
        close(sl.pp.log1p(adata, out=True), values, 0)
    sl.pp.log1p(adata, use=place("X"), out=place("layers.logged"))
    sl.pp.log1p(adata, use=place("obsm.p"), out=place("obsm.logged"))
    assert "log1p" not in adata.uns
    sl.pp.log1p(adata, use=place("layers.mine"))
    for each in (adata.layers["logged"], adata.obsm["logged"], adata.layers["mine"]):
        close(each, values, 0)
    for each in (adata.X, adata.obsm["p"], adata.layers["counts"]):
        close(each, counts, 0)
    sl.pp.log1p(adata, use=place("layers.counts"), out=place("X"))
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
        sl.pp.log1p(adata, **options)


def logged(adata, target_sum=1e4, log=sl.pp.log1p, **options):
    adata = adata.copy()
    sc.pp.normalize_total(adata, target_sum=target_sum)
    log(adata, **options)
    return adata


@pytest.mark.parametrize(("target_sum", "damping"), [(625, 1), (1e4, 8), (1e6, 127)])
def test_values_solve_the_equation_of_the_manual(adata, target_sum, damping, log):
    given = data.dense(logged(adata, target_sum, lambda _: None).X)
    result = logged(adata, target_sum, base=2)
    y = data.dense(result.X) * np.log(2)
    np.testing.assert_allclose(np.expm1(y) + damping * y, given, rtol=1e-5, atol=0)
    close(result.layers["counts"], adata.X, 0)
    assert (result.uns, list(result.var), log["warning"]) == ({"log1p": {"base": 2}}, [], [])


@pytest.mark.parametrize("damping", [1e-6, 0.3, 4.0, 1e5])
def test_the_function_is_exact_at_any_size(damping):
    inputs = 10.0 ** np.arange(-20, 12, 0.5)
    DampedLog1p(damping, None, np.float64)(inputs, found := np.empty(inputs.size))
    with mpmath.workdps(80):
        b = mpmath.mpf(damping)
        sums = [(mpmath.mpf(x) + 1) / b for x in inputs]
        exact = [float(s - mpmath.lambertw(mpmath.exp(s) / b)) for s in sums]
    np.testing.assert_allclose(found, exact, rtol=1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_values_keep_their_order_and_their_ties(adata, dtype):
    sc.pp.normalize_total(adata)
    adata.X = adata.X.astype(dtype)
    before, after = data.dense(adata.X).ravel(), data.dense(sl.pp.log1p(adata.X)).ravel()
    rises, our_rises = (np.diff(values[np.argsort(before)]) for values in (before, after))
    assert after.dtype == dtype
    assert (our_rises[rises == 0] == 0).all()
    assert (our_rises >= 0).all()
    assert np.array_equal(after == 0, before == 0)


def test_samples_with_one_target_sum_can_be_logged_apart(adata):
    uneven = data.split(adata, 150, 0.4, np.random.default_rng(0))
    parts = [uneven[uneven.obs["side"] == side] for side in "ab"]
    apart = anndata.concat([logged(part, 3000) for part in parts])
    close(apart.X, logged(anndata.concat(parts), 3000).X, 0)


@pytest.mark.parametrize("name", ["pbmc3k", "starmap_mpfc", "rnamix_celseq2", "pollen"])
@pytest.mark.parametrize("share", [0.9, 0.5])
def test_samples_at_their_own_medians_differ_no_more_than_after_log1p(public, name, share):
    counts = public(name, 10)[:2000]
    uneven = data.split(counts, counts.n_obs // 2, share, np.random.default_rng(0))
    parts = [uneven[(uneven.obs["side"] == side) & (uneven.X.getnnz(1) > 0)] for side in "ab"]
    ours, theirs = (
        metrics.discoveries(anndata.concat([logged(p, None, log) for p in parts]), method="t-test")
        for log in (sl.pp.log1p, sc.pp.log1p)
    )
    assert ours <= theirs


@pytest.mark.parametrize("target_sum", [1e6, "rows of unequal sums"])
@pytest.mark.parametrize("base", [None, 2])
def test_values_whose_counts_are_unknown_get_scanpys_log(adata, target_sum, base):
    adata.X = adata.X.multiply(np.random.default_rng(0).uniform(0.2, 20, 400)).tocsr()
    if target_sum == 1e6:
        sc.pp.normalize_total(adata, target_sum=target_sum)
    expected = sc.pp.log1p(adata.X.copy(), base=base)
    sl.pp.log1p(adata, base=base)
    close(adata.X, expected, 0)
    assert "counts" not in adata.layers


@pytest.mark.parametrize("first", [sl.pp.log1p, sl.pp.latent_log])
@pytest.mark.parametrize("second", [sl.pp.log1p, sl.pp.latent_log, drop_in.pp.log1p])
@pytest.mark.parametrize("layer", [None, "normalised"])
def test_our_logs_are_not_logged_again(adata, first, second, layer):
    sc.pp.normalize_total(adata)
    adata.layers["normalised"] = adata.X.copy()
    first(adata, layer=layer)
    before = adata.to_df(layer).to_numpy().copy()
    second(adata, layer=layer)
    close(adata.to_df(layer), before, 0)
    assert before.max() < 7


def test_refusals(adata):
    with refused(adata, r'layers\["lag"\]'):
        sl.pp.log1p(adata, sparse=False)
    with refused(by_scanpy := logged(adata, log=sc.pp.log1p), "already log"):
        sl.pp.log1p(by_scanpy)
    for second in (sl.pp.log1p, drop_in.pp.log1p):
        with refused(by_us := logged(adata), "give its base to the first call"):
            second(by_us, base=2)
    close(logged(adata, sparse=True).X, logged(adata).X, 0)


@pytest.mark.parametrize("controls", [0.1, 0.3])
def test_very_shallow_cells_whose_totals_include_control_probes(adata, controls):
    rng = np.random.default_rng(0)
    adata = data.thin(adata[:, np.argsort(-data.row_sums(adata.X.T))[:8]], 0.04, rng)
    adata = adata[data.row_sums(adata.X) > 0].copy()
    adata.obs["total_counts"] = data.row_sums(adata.X) + rng.poisson(controls, adata.n_obs)
    wrong = data.row_sums(abs(logged(adata, None).layers["counts"] - adata.X)) > 0
    share_a_divisor = np.gcd.reduce(data.dense(adata.X).astype(int), axis=1) > 1
    assert share_a_divisor.sum() > 5
    assert not wrong[share_a_divisor].all()
    assert wrong.mean() < 0.1 * controls + 0.005


def test_logging_proteins_leaves_the_note_about_x_alone(adata):
    adata.obsm["protein"] = data.dense(adata.X[:, :50])
    sl.pp.log1p(adata := logged(adata), obsm="protein", base=2)
    assert adata.uns["log1p"] == {"base": None}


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
        close(sl.pp.log1p(adata.X, copy=True), expected)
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
