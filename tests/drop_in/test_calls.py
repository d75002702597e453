"""The tables cover scanpy's arguments, and a call that is handed back says so."""

import inspect
import pkgutil

import pytest
import scanpy

import scanpy_lag as sl
import scanpy_lag.scanpy as sc
from scanpy_lag._drop_in.calls import tables
from scanpy_lag._drop_in.calls.call import replaces

TABLES = [each for each in vars(tables).values() if isinstance(each, tables.Table)]


@pytest.mark.parametrize("table", TABLES, ids=lambda table: table.name)
def test_the_table_classifies_each_of_scanpys_arguments_once(table):
    groups = table.obeyed, table.newer, table.ignored, table.handed_back_unless, table.only_ours
    assert sum(map(len, groups)) == len(table.names)
    assert set(table.formerly_positional) <= table.names
    try:
        original = pkgutil.resolve_name(f"scanpy.{table.name}")
    except AttributeError:
        pytest.skip(f"this scanpy has no {table.name}")
    _, *parameters = inspect.signature(original).parameters.values()
    names = {each.name for each in parameters if each.kind != each.VAR_KEYWORD}
    assert names - table.names == set()
    assert pkgutil.resolve_name(f"scanpy_lag.scanpy.{table.name}").__wrapped__ is original


NAMED = {
    "min_mean=0.0125": lambda adata: sc.pp.highly_variable_genes(adata, min_mean=0.0125),
    "zero_center=False": lambda adata: sc.pp.pca(adata, 4, zero_center=False),
    "method='t-test'": lambda adata: sc.tl.rank_genes_groups(adata, "label", method="t-test"),
}


@pytest.mark.parametrize("argument", NAMED)
def test_a_step_that_is_handed_back_says_so_once(logged, log, argument):
    for _ in range(2):
        NAMED[argument](logged)
    (note,) = log["warning"]
    assert argument in note
    assert f"omit {argument.partition('=')[0]}" in note


def test_following_the_note_gives_our_step(logged, log):
    options = {"flavor": "seurat", "n_bins": 10, "n_top_genes": 50}
    sc.pp.highly_variable_genes(logged, **options)
    omitted = log["warning"][0].partition("omit ")[2].partition(".")[0].split(" and ")
    sc.pp.highly_variable_genes(logged, **{k: v for k, v in options.items() if k not in omitted})
    assert logged.uns["hvg"]["params"] == {"backend": "scanpy_lag"}


def test_the_setting_silences_the_notes_but_not_the_record(logged, log, monkeypatch):
    monkeypatch.setattr(sl.settings, "notes", False)
    sc.pp.pca(logged, 4, zero_center=False)
    assert log["warning"] == []
    assert logged.uns["pca"]["params"]["reason"] == "the call has zero_center=False"


def test_a_note_that_the_verbosity_hid_is_shown_later(logged, log):
    verbosity, scanpy.settings.verbosity = scanpy.settings.verbosity, 0
    try:
        sc.pp.pca(logged, 4, zero_center=False)
    finally:
        scanpy.settings.verbosity = verbosity
    log["warning"].clear()
    sc.pp.pca(logged, 4, zero_center=False)
    assert len(log["warning"]) == 1


def test_a_harmless_value_keeps_our_step(logged, log):
    sc.tl.rank_genes_groups(logged, "label", method=None, tie_correct=False, n_jobs=1)
    assert logged.uns["rank_genes_groups"]["params"]["backend"] == "scanpy_lag"
    assert log["warning"] == []


def future_function(adata, *, elsewhere=None, **others):
    """Stands for a later scanpy, in which a new argument says where to write."""
    adata.uns[elsewhere or "pca"] = {"others": others}
    return "scanpy's result"


def test_an_unknown_argument_goes_to_scanpy_and_leaves_our_record_alone(logged, log):
    def wrapped(call):
        return call.run(lambda: pytest.fail("our step ran"), "pca", call.in_scanpy)

    sc.pp.pca(logged, 4)
    assert (
        replaces(future_function, tables.PCA)(wrapped)(logged, elsewhere="x") == "scanpy's result"
    )
    assert (logged.uns["x"], logged.uns["pca"]["params"]["backend"]) == (
        {"others": {}},
        "scanpy_lag",
    )
    assert "does not know elsewhere" in log["warning"][0]


def test_a_new_argument_of_scanpys_is_not_taken_for_one_of_a_library(logged, log):
    wrapper = replaces(future_function, tables.LEIDEN)(lambda call: call.passed_on)
    assert wrapper(logged, beta=0.1) == {"beta": 0.1}
    assert log["warning"] == []
    assert wrapper(logged, elsewhere="x") == "scanpy's result"
    assert "does not know elsewhere" in log["warning"][0]


def test_an_argument_that_scanpy_lacks_too_gets_its_error(logged):
    for function in (sc.pp.scale, sc.pp.pca, sc.pp.neighbors):
        with pytest.raises(TypeError, match="no_such_option"):
            function(logged, no_such_option=1)


def test_copy_leaves_the_object_alone_however_it_is_passed(logged):
    for copy in (sc.pp.neighbors(logged, 8, copy=True), sc.pp.neighbors(adata=logged, copy=True)):
        assert ("X_pca" in copy.obsm, "distances" in copy.obsp) == (True, True)
    assert (list(logged.obsm), list(logged.obsp)) == ([], [])
