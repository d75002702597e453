"""Read a table of counts into an AnnData, and print what was taken for what."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._messages import RefusalError, listing, warn
from ..._model.types import Floats, Mask
from .cells import as_annotation, as_numbers, require_clear_marks
from .choice import NAMES_LISTED, Choice, annotations_flag
from .layout import Reading, decide_reading
from .names import Table, name_rows_and_columns
from .odd_counts import find_odd_genes, find_odd_samples
from .text import find_table, read_text

_TOTALS = ("total", "totals", "sum", "grand total")
_TOTALS_TOLERANCE = 0.01  # the parts may have been rounded after they were summed
#: Up to this many samples are all printed. Of more, the first and last are, since annotations
#: usually stand there.
_FEW_SAMPLES = 50
_NO_CHOICE = Choice()


def read_count_table(
    path: Path,
    *,
    transpose: bool = False,
    choice: Choice = _NO_CHOICE,
    depth_key: str | None = None,
) -> AnnData:
    """Give cells × genes. `transpose` says that the rows are genes.

    `depth_key` names a row or column of library sizes, which is expected not to look like counts.
    """
    try:
        table = name_rows_and_columns(find_table(read_text(path)))
        reading = decide_reading(table, choice, transpose=transpose)
        counts = _read_counts(table, reading, choice, depth_key)
    except (ValueError, EOFError, csv.Error) as error:
        msg = f"Cannot read the table in {path}: {error}."
        raise RefusalError(msg) from error
    adata = _with_annotations(counts, table, reading)
    if reading.rows_are_genes:
        adata = adata.T
    for where, frame in (("obs", adata.obs), ("var", adata.var)):
        if frame.shape[1]:
            print(f"Put {listing(frame, NAMES_LISTED)} in {where}.")
    print(describe_rows(adata, rows_are_genes=reading.rows_are_genes, certain=reading.is_certain))
    print(f"Samples ({adata.n_obs:,}): {_all_or_both_ends(adata.obs_names)}")
    if not reading.rows_are_genes:  # a column of annotations would then be among the genes
        print(f"Genes ({adata.n_vars:,}): {_all_or_both_ends(adata.var_names)}")
    return adata


def describe_rows(adata: AnnData, *, rows_are_genes: bool, certain: bool = False) -> str:
    """Say which way round a file was read, and unless that is certain, how to turn it."""
    rows, remedy = ("genes", "omit") if rows_are_genes else ("cells", "pass")
    description = (
        f'Read the rows as {rows}: the first cell is "{adata.obs_names[0]}" and the first gene '
        f'"{adata.var_names[0]}".'
    )
    if certain:
        return description
    return f"{description} If that is the wrong way round, {remedy} --transpose."


def _all_or_both_ends(names: pd.Index) -> str:
    if len(names) <= _FEW_SAMPLES:
        return listing(names, _FEW_SAMPLES)
    n = NAMES_LISTED // 2
    return f"{listing(names, n)}, {listing(names[-n:], n)}"


def _read_counts(
    table: Table, reading: Reading, choice: Choice, depth_key: str | None
) -> pd.DataFrame:
    """Convert the cells that hold counts, and refuse or name whatever does not look like counts."""
    rows, columns = reading.rows, reading.columns
    cells = table.cells.loc[rows.is_counts, columns.is_counts]
    cells = cells.set_axis(columns.names[columns.is_counts], axis=1)
    lines = np.array(table.lines)[rows.is_counts].tolist()
    counts = pd.DataFrame(as_numbers(cells), cells.index, cells.columns, copy=False)

    odd = _find_odd(counts, reading, choice)
    odd = {name: reason for name, reason in odd.items() if name != depth_key}
    _require_numbers(counts, cells, lines, list(odd))
    require_clear_marks(cells, lines, odd, has_decimals=reading.has_decimals)
    _refuse_totals(counts.to_numpy(), counts.index)
    _refuse_totals(counts.to_numpy().T, counts.columns)
    if odd:
        _warn_of_odd(odd)
    return counts


def _find_odd(counts: pd.DataFrame, reading: Reading, choice: Choice) -> dict[str, str]:
    """Give the names that may be annotations, with the reasons. Chosen samples are not doubted."""
    by_sample = counts if reading.rows_are_genes else counts.T
    odd: dict[str, str] = {}
    if not reading.rows_are_genes:
        genes = find_odd_genes(counts.to_numpy(), list(counts.columns))
        odd |= {counts.columns[k]: reason for k, reason in genes.items()}
        by_sample = by_sample.drop(index=list(odd)) if odd else by_sample
    if not choice.samples and by_sample.size:
        samples = find_odd_samples(by_sample.to_numpy())
        odd |= {by_sample.columns[k]: reason for k, reason in samples.items()}
    return odd


def _warn_of_odd(odd: dict[str, str]) -> None:
    by_reason: dict[str, list[str]] = {}
    for name, reason in odd.items():
        by_reason.setdefault(reason, []).append(name)
    found = " ".join(
        f"{reason}: {listing(names, _FEW_SAMPLES)}." for reason, names in by_reason.items()
    )
    remedy = f"add {annotations_flag(odd)}"
    if len(odd) > _FEW_SAMPLES:
        remedy = "choose the samples with --samples"
    warn(
        f"Some of what was read as counts does not behave like the rest. {found} If these are "
        f"annotations, the result is wrong; to leave them out, {remedy}"
    )


def _require_numbers(
    counts: pd.DataFrame, cells: pd.DataFrame, lines: list[int], odd: list[str]
) -> None:
    """Refuse a cell that is no number. Its column may be an annotation, as may those in `odd`."""
    is_bad = np.isnan(counts.to_numpy())
    if not is_bad.any():
        return
    column = int(is_bad.any(axis=0).argmax())
    row = int(is_bad[:, column].argmax())
    is_row_of_text = counts.shape[1] > 1 and is_bad[row].mean() > max(is_bad[:, column].mean(), 0.5)
    suspects = counts.index[is_bad.all(axis=1)] if is_row_of_text else []
    suspect = counts.index[row] if is_row_of_text else counts.columns[column]
    names = list(dict.fromkeys([suspect, *suspects, *odd]))[:_FEW_SAMPLES]
    msg = (
        f'"{counts.columns[column]}" on line {lines[row]} is "{cells.iat[row, column].strip()}", '
        f'not a plain number. If "{suspect}" is an annotation, add {annotations_flag(names)} to '
        "the command. If it has counts, give 0 for no count, and use no thousands separator"
    )
    raise RefusalError(msg)


def _refuse_totals(counts: Floats, names: pd.Index) -> None:
    """Refuse a last row of sums. A sample may be called "total" too, so the numbers decide."""
    if names[-1].lower() not in _TOTALS:
        return
    sums = counts[:-1].sum(axis=0)
    if (counts[-1] >= (1 - _TOTALS_TOLERANCE) * sums).all():  # more, if rows were removed since
        msg = (
            f'"{names[-1]}" holds sums, not the counts of a cell or gene. Add '
            f"{annotations_flag(names[-1:])} to the command"
        )
        raise RefusalError(msg)
    warn(
        f'"{names[-1]}" is not the sum of the others, so it was read as counts. If it is no cell '
        f"or gene, add {annotations_flag(names[-1:])}"
    )


def _with_annotations(counts: pd.DataFrame, table: Table, reading: Reading) -> AnnData:
    """Give the table as it stands, with its rows as obs."""
    rows, columns = reading.rows, reading.columns
    obs = _annotations(table.cells.loc[rows.is_counts], columns.is_annotation)
    var = pd.DataFrame(index=counts.columns)
    if rows.is_annotation.any():
        turned = table.cells.loc[rows.is_annotation, columns.is_counts].T
        var = _annotations(turned, np.ones(turned.shape[1], bool)).set_axis(counts.columns)
    return AnnData(sparse.csr_matrix(counts.to_numpy()), obs, var)


def _annotations(cells: pd.DataFrame, columns: Mask) -> pd.DataFrame:
    """Give these columns under names that h5ad can store: unique, not empty, and with no slash."""
    annotations: dict[str, np.ndarray] = {}
    for k in np.flatnonzero(columns):
        name = cells.columns[k].replace("/", "_") or str(k)
        if name in annotations:
            name = f"{name}-{k}"
        annotations[name] = as_annotation(cells.iloc[:, k]).to_numpy()
    return pd.DataFrame(annotations, index=cells.index)
