import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

import scanpy_lag as sl
from tests.checks import close


@pytest.fixture
def table():
    one_type = pd.DataFrame(
        {
            "names": ["up", "$down_$", "weak", "flat"],
            "logfoldchanges": [3, -2, 1, 0.1],
            "pvals": [1e-9, 1e-6, 0.01, 0.5],
            "pvals_adj": [1e-8, 1e-5, 0.08, 0.5],
            "condition": "stim",
        }
    )
    other_type = one_type.assign(logfoldchanges=[-3, -2, -1, 0])
    return pd.concat([one_type.assign(group="T"), other_type.assign(group="B")])


def titles(axes):
    return [ax.get_title().split("\n")[0] for ax in axes]


def test_each_type_has_a_panel_with_its_genes(table):
    before = table.copy()
    first, second = sl.pl.volcano(table, n_genes=2, show=False)
    assert (first.get_title(), second.get_title()) == ("T\n1 down, 1 up", "B\n2 down, 0 up")
    other, down, up = (points.get_offsets() for points in first.collections)
    close(other, [[1, 2], [0.1, np.log10(2)]])
    close([down, up], [[[-2, 6]], [[3, 9]]])
    assert {text.get_text(): text.xy for text in first.texts} == {"up": (3, 9), "$down_$": (-2, 6)}
    first.figure.canvas.draw()  # the name with dollar signs is no formula
    pd.testing.assert_frame_equal(table, before)


def test_options(table):
    ax = sl.pl.volcano(table, groups="T", pval_cutoff=0.1, n_genes=0, show=False)
    assert (ax.get_title(), len(ax.texts)) == ("T\n1 down, 2 up", 0)
    axes = sl.pl.volcano(table, groups=["B", "T"], ncols=1, show=False)
    assert titles(axes) == ["B", "T"]
    assert axes[0].get_gridspec().get_geometry() == (2, 1)


def test_a_numbered_group_is_found_as_it_is_typed(table):
    table["group"] = np.where(table["group"] == "T", 0.0, 2.0)
    assert titles([sl.pl.volcano(table, groups=0, show=False)]) == ["0.0"]
    assert titles(sl.pl.volcano(table, groups=["2", 0], show=False)) == ["2.0", "0.0"]


def test_names_with_dollar_signs_stay_text(table):
    odd = "$x^{$"
    table = pd.concat([table, table.assign(condition=odd)]).assign(group=odd, names=odd)
    axes = sl.pl.volcano(table, groups=odd, show=False)
    axes[0].figure.canvas.draw()  # as a formula, the name is a syntax error
    assert titles(axes) == [f"{odd}: stim", f"{odd}: {odd}"]


def test_each_condition_has_its_own_panels(table):
    table = pd.concat([table, table[table["group"] == "T"].assign(condition="drug")])
    assert titles(sl.pl.volcano(table, show=False)) == ["T: stim", "T: drug", "B: stim"]


def test_scanpys_table_of_one_group_with_extreme_values(table):
    table = table[:4].drop(columns=["group", "condition"])
    table = table.assign(pvals=[0, 1e-6, np.nan, 0.5], logfoldchanges=[3, -2, 1, np.inf])
    ax = sl.pl.volcano(table, show=False)
    close(np.vstack([points.get_offsets() for points in ax.collections]), [[-2, 6], [3, 300]])


def test_axes_and_showing_follow_scanpy(table, monkeypatch):
    _, grid = plt.subplots(2, 1, squeeze=False)
    assert sl.pl.volcano(table, ax=grid, show=False) == list(grid.flat)
    figure, ax = plt.subplots()
    assert sl.pl.volcano(table, groups="B", ax=ax, show=False) is ax
    assert [each.figure for each in sl.pl.volcano(table, ax=ax, show=False)] == [figure] * 2
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(True))
    assert sl.pl.volcano(table) is None
    assert shown == [True]


def test_bad_arguments_open_no_figure(table, adata):
    for given, options, match in (
        (adata, {}, "not AnnData.*compare_conditions"),
        (table.drop(columns="pvals"), {}, 'lacks the columns "pvals"'),
        (table[:0], {}, "no rows"),
        (table, {"groups": "t"}, 'Did you mean "T"'),
        (table, {"groups": []}, "groups is empty"),
        (table, {"pval_cutoff": 5}, "pval_cutoff is 5"),
        (table, {"n_genes": -1}, "n_genes"),
        (table, {"ncols": 0}, "ncols"),
    ):
        with pytest.raises(ValueError, match=match):
            sl.pl.volcano(given, **options)
    assert not plt.get_fignums()
