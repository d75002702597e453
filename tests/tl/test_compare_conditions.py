"""One table for a whole study: that of the test on samples, run on each cell type alone."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import stats

import scanpy_lag as sl
from scanpy_lag._model.kernels import parallel
from tests import data, studies
from tests.checks import close, refused, untouched
from tests.studies import EFFECT, N_GENES, bulk, study

OF_THE_TEST = ["scores", "logfoldchanges", "pvals"]


@pytest.fixture(scope="module")
def _cells():
    """Type "T" is paired and "B" is unpaired, and their genes change in opposite directions."""
    types = {
        "T": study(["ab"] * 4, EFFECT, n_cells=12),
        "B": study("aaabbb", -EFFECT, n_cells=9, seed=1),
    }
    cells = anndata.concat(types, label="type", index_unique="-")
    return cells[np.random.default_rng(0).permutation(cells.n_obs)].copy()


@pytest.fixture
def cells(_cells):
    return _cells.copy()


@pytest.fixture(scope="module")
def expected(_cells):
    return compare(_cells)


def compare(adata, **options):
    usual = {"reference": "b", "sample_key": "donor", "groupby": "type"}
    return sl.tl.compare_conditions(adata, "side", **usual | options)


def assert_same(table, expected, atol=1e-3):
    keys = ["group", "condition", "names"]
    table, expected = (each.sort_values(keys, ignore_index=True) for each in (table, expected))
    pd.testing.assert_frame_equal(table, expected, atol=atol, rtol=1e-4)


@pytest.mark.parametrize(("name", "n_samples", "n_cells"), [("T", 4, 96), ("B", 6, 54)])
def test_each_type_has_the_test_of_its_cells_alone(cells, expected, name, n_samples, n_cells):
    rows, alone = expected[expected["group"] == name], cells[cells.obs["type"] == name].copy()
    totals = pd.Series(data.row_sums(alone.X.T), alone.var_names)
    assert set(rows["names"]) == set(totals.index[totals >= 15]) != set(totals.index)
    close(rows[OF_THE_TEST], studies.table(alone).loc[rows["names"], OF_THE_TEST], 1e-5)
    close(rows["pvals_adj"], stats.false_discovery_control(rows["pvals"]), 1e-12)
    close(rows["mean_cpm"], 1e6 * totals[rows["names"]] / totals.sum(), 1e-6)
    assert rows["scores"].is_monotonic_decreasing
    constants = rows[["condition", "n_samples", "n_cells"]].drop_duplicates()
    assert constants.to_numpy().tolist() == [["a", n_samples, n_cells]]


def test_the_table_has_scanpys_columns_and_the_object_is_unchanged(cells):
    cells.obs["side"] = cells.obs["side"].astype(str)
    with untouched(cells):
        table = compare(cells)
    sl.tl.rank_genes_groups(cells, "side")
    assert set(sc.get.rank_genes_groups_df(cells, None)) < set(table)


@pytest.mark.parametrize(
    "sides", ["aabb", "ab" * 6, ["ab"] * 3, ["ab"] * 3 + list("aabb")], ids=str
)
def test_95_percent_intervals_cover_the_truth(sides):
    of_all_genes, of_changed_genes = studies.coverage(sides)
    assert 0.93 < of_all_genes < 0.975
    assert of_changed_genes > 0.91


def test_an_interval_just_reaches_zero_where_the_p_value_is_5_percent():
    """With two against two the variances are uncertain, and both must allow for that alike."""
    donor_sd = np.random.default_rng(0).lognormal(np.log(0.3), 0.7, N_GENES)
    table = compare(study("aabb", EFFECT, n_cells=40, donor_sd=donor_sd), groupby=None)
    near = table.query("0.04 < pvals < 0.06 and mean_cpm > 500")
    close((near["logfoldchanges"] / near["logfoldchanges_se"]).abs().median(), 1.96, 0.1)


def test_containers_and_logged_values_agree(cells, expected, container):
    assert_same(compare(container(data.log_normalised(cells))), expected)


def test_threads_change_nothing(cells):
    pd.testing.assert_frame_equal(compare(cells, n_jobs=1), compare(cells, n_jobs=3))


def test_layers_raw_and_masks(cells, expected):
    some = expected[expected["names"].isin(cells.var_names[::3])].drop(columns="pvals_adj")
    masked = compare(cells, mask_var=np.arange(N_GENES) % 3 == 0)
    assert_same(masked.drop(columns="pvals_adj"), some)

    cells.layers["counts"] = cells.X.copy()
    cells = data.log_normalised(cells)
    assert_same(compare(cells, layer="counts"), expected)
    cells.raw = cells
    part = cells[:, ::3].copy()
    del part.layers["counts"]
    assert_same(compare(part, use_raw=True), expected)
    with pytest.warns(UserWarning, match="Pass use_raw=True"):
        assert_same(compare(part), masked)


def test_several_conditions_and_the_rest():
    adata = study(["abc"] * 3, EFFECT, n_cells=8)
    for reference, tested in (("b", ["a", "c"]), ("rest", ["a", "b", "c"])):
        table = compare(adata, groupby=None, reference=reference)
        assert list(table["condition"].unique()) == tested
        sl.tl.rank_genes_groups(adata, "side", sample_key="donor", reference=reference)
        ranked = sc.get.rank_genes_groups_df(adata, None).set_index(["group", "names"])
        rows = pd.MultiIndex.from_frame(table[["condition", "names"]])
        close(table[OF_THE_TEST], ranked.loc[rows, OF_THE_TEST], 1e-5)


def test_covariates_are_adjusted_for():
    adata = studies.study_in_runs(studies.DESIGNS_IN_RUNS["pairs"], EFFECT, n_cells=8)
    table = compare(adata, groupby=None, covariates="run")
    ranked = studies.table(adata, covariates="run")
    close(table[OF_THE_TEST], ranked.loc[table["names"], OF_THE_TEST], 1e-5)


def test_bulk_rows_are_samples_by_themselves():
    rows = bulk(study("aaabbb", EFFECT, n_cells=10))
    table = compare(rows, groupby=None, sample_key=None)
    assert_same(table, compare(rows, groupby=None))
    assert table[["group", "n_samples", "n_cells"]].iloc[0].tolist() == ["all", 6, 6]


@pytest.mark.parametrize(("tested", "reference"), [(1, 0), (True, False), ("a/b $", "rest")])
def test_odd_labels(cells, expected, tested, reference):
    cells.obs["side"] = np.where(cells.obs["side"] == "a", tested, reference)
    cells.obs["type"] = pd.Categorical(np.where(cells.obs["type"] == "T", 2, 10), [2, 7, 10])
    cells.obs["donor"] = cells.obs["donor"].astype(int)
    table = compare(cells, reference=reference)
    assert list(table["group"].cat.categories) == ["2", "10"]
    assert list(table["condition"].cat.categories) == [str(tested)]
    close(table["scores"], expected["scores"], 1e-6)


@pytest.mark.parametrize(
    ("levels", "typed"),
    [
        ([2.5, 0.0], [0, "0", 0.0]),
        (np.float32([0.3, 0.1]), [0.1, "0.10", np.float32(0.1)]),
        ([20240102, 20240101], [20240101.0, "20240101"]),
        (["1", "0"], [0, 0.0]),
        ([True, False], [0, "false"]),
        (pd.to_datetime(["2024-02-01", "2024-01-01"]), ["2024-01-01"]),
    ],
    ids=str,
)
def test_a_level_is_found_as_it_is_typed(levels, typed):
    adata = study("aabb", EFFECT, n_cells=3)[:, -100:].copy()
    expected = compare(adata, groupby=None)["scores"]
    adata.obs["side"] = np.asarray(levels)[adata.obs["side"].cat.codes]
    for reference in typed:
        close(compare(adata, groupby=None, reference=reference)["scores"], expected, 1e-9)


def test_rank_genes_groups_stores_the_levels_under_their_own_names():
    adata = study("aabb", EFFECT, n_cells=10)[:, -100:].copy()
    adata.obs["dose"] = np.where(adata.obs["side"] == "a", 10.0, 0.0)
    sl.tl.rank_genes_groups(adata, "dose", groups=10, reference=0)
    result = adata.uns["rank_genes_groups"]
    assert (result["names"].dtype.names, result["params"]["reference"]) == (("10.0",), "0.0")


def test_cells_without_a_type_or_condition_are_left_out(cells):
    cells.obs.loc[cells.obs_names[:9], ["type", "donor"]] = np.nan
    cells.obs.loc[cells.obs_names[9:18], ["side", "donor"]] = np.nan
    assert_same(compare(cells), compare(cells[18:].copy()), 1e-9)


def test_a_type_with_too_few_samples_is_skipped(cells, expected):
    few = cells[(cells.obs["type"] == "T") | cells.obs["donor"].isin(list("0345"))].copy()
    with pytest.warns(UserWarning, match='Skipped.*cell type "B".*"a".*1 sample'):
        table = compare(few)
    assert list(table["group"].cat.categories) == ["T"]
    close(table["scores"], expected.query("group == 'T'")["scores"], 1e-9)


def test_a_type_whose_covariate_is_confounded_is_skipped(cells):
    cells.obs["site"] = cells.obs["donor"].astype(int) < 3
    with pytest.warns(UserWarning, match='cell type "B".*"site" is confounded'):
        assert set(compare(cells, covariates="site")["group"]) == {"T"}


def test_a_type_without_enough_counts_is_named(cells):
    rare = data.row_sums(cells[cells.obs["type"] == "B"].X.T) < 15
    with pytest.warns(UserWarning, match='no rows for "a" in the cell type "B"'):
        table = compare(cells, mask_var=rare)
    assert set(table["group"]) == {"T"}
    assert table["n_cells"].dtype == int


def test_discounted_samples_are_named(cells, log):
    wild = (cells.obs["type"] == "T") & (cells.obs["donor"] == "2") & (cells.obs["side"] == "b")
    genes = np.flatnonzero(EFFECT == 0)[-25:]
    table = compare(studies.with_wild_sample(cells, wild, genes, 30))
    named = table[table["discounted"] == "2"].query("group == 'T'")
    assert set(named["names"]) == set(cells.var_names[genes])
    assert (table["discounted"] != "").sum() < 30
    assert 'cell type "T"' in log["warning"][0]


def test_progress_counts_the_comparisons(cells, monkeypatch, capsys):
    monkeypatch.setattr(parallel, "PROGRESS_DELAY", 0)
    monkeypatch.setattr(parallel, "_is_watched", lambda: True)
    compare(cells)
    assert any("Comparing" in bar and "0/2" in bar for bar in capsys.readouterr().err.split("\r"))


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"reference": "B"}, 'reference: there is no "B".*Did you mean "b"'),
        ({"sample_key": "Donor"}, 'sample_key: there is no "Donor"'),
        ({"groupby": "Type"}, 'groupby: there is no "Type"'),
        ({"groupby": ["type"]}, "groupby is a list"),
        ({"groupby": "side"}, "condition_key and groupby both name"),
        ({"groupby": "donor"}, "sample_key and groupby both name"),
        ({"groupby": "unknown"}, "No cell has a label in both"),
        ({"sample_key": None}, "96 rows, which may be cells.*Pass sample_key"),
        ({"sample_key": "unknown"}, '"unknown"] is missing'),
        ({"sample_key": "treated"}, 'None of the cell types \\("T", "B"\\).*each needs two'),
        ({"covariates": "depth"}, '"depth" varies within a sample'),
        ({"covariates": "treated", "groupby": None}, '^Covariate "treated" is confounded'),
    ],
)
def test_bad_arguments(cells, options, match):
    cells.obs = cells.obs.assign(treated=cells.obs["side"] == "a", unknown=np.nan)
    with refused(cells, match):
        compare(cells, **options)


def test_leaving_out_rare_genes_finds_more_in_b_cells(public):
    cells = public("kang_donors")
    cells = cells[cells.obs["label"] == "B"].copy()
    cells.obs["side"] = cells.obs["condition"].map({"stim": "a", "ctrl": "b"})
    filtered, of_all_genes = compare(cells, groupby=None), studies.table(cells)
    assert (filtered["pvals_adj"] < 0.05).sum() > 1.15 * (of_all_genes["pvals_adj"] < 0.05).sum()
