"""From the arguments of `compare_conditions` to its table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._counts.counts import Counts
from ..._input.labels import read_groups
from ..._input.source import obs_column
from ..._messages import RefusalError, WrongTypeError, listing, warn
from ..._model.types import Ints
from ..._store.stored import Stored
from .baseline import choose_baseline, features_of_one_kind
from .comparisons import Comparisons, choose_comparisons
from .design import DesignError
from .discounted import log_discounted, samples_per_gene
from .record import adjust_p_values, p_values
from .samples import LEAST_CELLS, SampleComparison, SampleTest, Study

# A gene needs this many counts in the two conditions together, as in edgeR's filterByExpr. With
# fewer it can hardly be a discovery, and would only make the correction of the others stricter.
_LEAST_TOTAL_COUNT = 15
_ALL_ROWS = "all"  # the name of the one group that there is without `groupby`


class StudyLabels(NamedTuple):
    """What the columns of obs say is to be compared, and within which cell types."""

    plan: Comparisons
    cell_types: pd.Categorical
    sample_key: str | None
    covariates: Sequence[str]


def read_study_labels(
    adata: AnnData,
    condition_key: str,
    reference: str,
    *,
    groupby: str | None,
    sample_key: str | None,
    covariates: Sequence[str],
) -> StudyLabels:
    """Check the arguments that name columns of obs. No counts are read."""
    optional = {"sample_key": sample_key, "groupby": groupby}
    given = {argument: key for argument, key in optional.items() if key is not None}
    _require_distinct_columns(adata, {"condition_key": condition_key} | given)
    conditions = read_groups(adata.obs, condition_key, "condition_key")
    plan = choose_comparisons(
        conditions,
        "all",
        None if reference == "rest" and "rest" not in conditions.categories else reference,
        f'adata.obs["{condition_key}"]',
        with_unlabelled=False,
    )
    if groupby is None:
        cell_types = pd.Categorical.from_codes(np.zeros(adata.n_obs, int), [_ALL_ROWS])
    else:
        cell_types = read_groups(adata.obs, groupby, "groupby")
    if not (cell_types.notna() & conditions.notna()).any():
        msg = (
            f'No cell has a label in both adata.obs["{groupby}"] and adata.obs["{condition_key}"]. '
            "Fill in the labels, or name other columns."
        )
        raise RefusalError(msg)
    if sample_key is None:
        _require_few_rows(plan, cell_types)
    return StudyLabels(plan, cell_types, sample_key, covariates)


def table_of_study(
    counts: Counts, stored: Stored, labels: StudyLabels, genes: Ints
) -> pd.DataFrame:
    """Test each condition in each cell type, and report the genes at the positions `genes`."""
    genes = features_of_one_kind(counts, genes)
    baseline = choose_baseline(counts, stored, genes)
    type_names = list(labels.cell_types.categories)
    cell_type = labels.cell_types.codes.astype(np.int64)
    study = Study.read(
        baseline.counts, stored.obs, labels.plan, labels.sample_key, labels.covariates, cell_type
    )
    comparisons = _possible_comparisons(study, type_names)
    tests, _ = study.test(comparisons, correct_composition=baseline.corrects_composition)

    names = pd.Series(pd.Index(counts.gene_names)[genes], index=baseline.positions[genes])
    tables = []
    for comparison, test in zip(comparisons, tests, strict=True):
        type_name = type_names[comparison.cell_type]
        title = f'"{comparison.name}"{_in_cell_type(type_name, type_names)}'
        # Counts that were recovered from normalised values may fall just short of whole numbers.
        kept = names[np.rint(test.total_counts[names.index]) >= _LEAST_TOTAL_COUNT]
        if kept.empty:
            warn(
                f"The table has no rows for {title}, where no gene has {_LEAST_TOTAL_COUNT} "
                "counts. Merge rare cell types, or report more genes."
            )
        log_discounted(test, kept.index.to_numpy(), title)
        tables.append(_table_of_test(test, kept, type_name, comparison.name))
    table = pd.concat(tables, ignore_index=True)
    for column, order in (("group", type_names), ("condition", labels.plan.tested)):
        table[column] = pd.Categorical(table[column], order).remove_unused_categories()
    return table


def _require_distinct_columns(adata: AnnData, keys: dict[str, str]) -> None:
    """`keys` has the column of obs that each argument names."""
    argument_of: dict[str, str] = {}
    for argument, key in keys.items():
        if not pd.api.types.is_scalar(key):
            msg = f"{argument} is a {type(key).__name__}. Give the name of one column of adata.obs."
            raise WrongTypeError(msg)
        obs_column(adata.obs, key, argument)
        if key in argument_of:
            msg = (
                f'{argument_of[key]} and {argument} both name adata.obs["{key}"]. The conditions, '
                "the samples and the cell types each need a column of their own."
            )
            raise RefusalError(msg)
        argument_of[key] = argument


def _require_few_rows(plan: Comparisons, cell_types: pd.Categorical) -> None:
    """Refuse to take rows for samples if there are so many that they may be cells."""
    codes = range(len(cell_types.categories))
    n_rows = max(plan.most_rows(cell_types.codes == code) for code in codes)
    if n_rows >= LEAST_CELLS:
        msg = (
            f"A comparison has {n_rows:,} rows, which may be cells, and cells are no replicates of "
            "a condition. Pass sample_key, the column of adata.obs that names each row's donor. If "
            'each row is a sample of its own, set adata.obs["sample"] = adata.obs_names and pass '
            'sample_key="sample".'
        )
        raise RefusalError(msg)


def _possible_comparisons(study: Study, type_names: list[str]) -> list[SampleComparison]:
    """Skip with a warning the comparisons that the samples do not allow, unless that is all."""
    comparisons, skipped = [], []
    for cell_type, type_name in enumerate(type_names):
        for condition in study.plan.tested:
            try:
                comparisons.append(study.set_up(condition, cell_type))
            except DesignError as error:
                skipped.append((type_name, error))
    if not comparisons:
        type_name, first = skipped[0]
        if len(type_names) == 1:
            raise first
        msg = f'None of the cell types ({listing(type_names)}) can be tested. In "{type_name}": '
        raise RefusalError(msg + str(first))
    for type_name, reason in skipped:
        warn(f"Skipped a comparison{_in_cell_type(type_name, type_names)}. {reason}")
    return comparisons


def _in_cell_type(name: str, type_names: list[str]) -> str:
    """Name the cell type in a message, if the user has named any."""
    return "" if type_names == [_ALL_ROWS] else f' in the cell type "{name}"'


def _table_of_test(test: SampleTest, names: pd.Series, group: str, condition: str) -> pd.DataFrame:
    """`names` has the genes to report, and is indexed by their positions in the test."""
    genes = names.index.to_numpy()
    pvals = p_values(test.score[genes])
    table = pd.DataFrame(
        {
            "group": group,
            "condition": condition,
            "names": names.to_numpy(),
            "scores": test.score[genes],
            "logfoldchanges": test.log2_fold_change[genes],
            "logfoldchanges_se": test.standard_error[genes],
            "pvals": pvals,
            "pvals_adj": adjust_p_values(pvals, "benjamini-hochberg"),
            "mean_cpm": 1e6 * test.total_counts[genes] / test.total_depth,
            "n_samples": test.n_samples,
            "n_cells": test.n_cells,
            "discounted": samples_per_gene(test, genes).to_numpy(),
        }
    )
    return table.sort_values("scores", ascending=False, kind="stable")
