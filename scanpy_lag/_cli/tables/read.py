"""Read a table of counts into an AnnData, and print what was taken for what.

The first of these cases that applies decides which way round the table is:

1. It has the whole signature of a known tool. Its rows are genes, and that tool's layout says which
   columns are counts (`known_tools`).
2. It has a column that only genes have, such as gene_name, and its corner does not call the rows
   cells. Its rows are genes (`gene_columns`).
3. Its rows are genes with --transpose, and otherwise cells.

In every case, columns of text are annotations. docs/command-line.md gives the same rule to users.
"""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._messages import RefusalError, listing, warn
from ..._model.types import Floats, Mask
from .cells import as_annotation, as_counts, is_text_column
from .gene_columns import find_gene_columns
from .known_tools import Layout, recognise_tool
from .names import Table, find_tallies, name_rows_and_columns
from .text import find_table, read_text

_CORNER_OF_CELLS = re.compile(r"((cell|barcode)s?[\W_]*)+(id|name)?s?", re.IGNORECASE)
_TOTALS = ("total", "totals", "sum", "grand total")
_TOTALS_TOLERANCE = 0.01  # the parts may have been rounded after they were summed
_NAMES_LISTED = 12


class _Decision(NamedTuple):
    rows_are_genes: bool
    #: Whether the table itself showed that, so that --transpose makes no difference.
    is_certain: bool
    layout: Layout


def read_count_table(path: Path, *, transpose: bool = False) -> AnnData:
    """Give cells × genes. `transpose` says that the rows are genes."""
    try:
        table = name_rows_and_columns(find_table(read_text(path)))
        decision = _decide(table, transpose=transpose)
        adata = _to_anndata(table, decision.layout)
    except (ValueError, EOFError, csv.Error) as error:
        msg = f"Cannot read the table in {path}: {error}."
        raise RefusalError(msg) from error
    if adata.obs.shape[1]:
        where = "var" if decision.rows_are_genes else "obs"
        print(f"Put {listing(adata.obs, _NAMES_LISTED)} in {where}.")
    if decision.rows_are_genes:
        adata = adata.T
    print(describe_rows(adata, rows_are_genes=decision.rows_are_genes, certain=decision.is_certain))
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


def _decide(table: Table, *, transpose: bool) -> _Decision:
    """Apply the three cases of this module's docstring."""
    layout = recognise_tool(table)
    gene_columns = find_gene_columns(table.cells)
    if layout is not None:
        print(f"This is a table of {layout.tool}. {layout.note}".strip())
        annotations = layout.annotations | gene_columns.annotations  # users add their own
        return _Decision(True, True, layout._replace(annotations=annotations))

    shows_genes = bool(gene_columns.evidence) and not _CORNER_OF_CELLS.fullmatch(table.corner)
    if not (shows_genes or transpose):
        return _Decision(False, False, Layout("", np.zeros(table.cells.shape[1], bool)))
    if shows_genes and not transpose:
        print(f"The rows are genes, since the table has {listing(gene_columns.evidence)}.")
    if gene_columns.lookalikes:
        print(
            f"Read {listing(gene_columns.lookalikes, _NAMES_LISTED)} as counts. If such a column "
            "describes the genes, remove it."
        )
    return _Decision(True, shows_genes, Layout("", gene_columns.annotations))


def _to_anndata(table: Table, layout: Layout) -> AnnData:
    """Give the table as it stands, with its rows as obs, and without the tallies."""
    cells = table.cells
    tally_rows, tally_columns = find_tallies(cells.index), find_tallies(cells.columns)
    is_used = ~tally_columns if layout.unused is None else ~tally_columns & ~layout.unused
    is_text = np.array([is_text_column(column) for _, column in cells.items()], bool)
    is_annotation = (layout.annotations | is_text) & is_used
    is_counts = is_used & ~is_annotation

    counts = as_counts(cells.loc[:, is_counts], table.lines, has_decimals=layout.has_decimals)
    counts = counts[~tally_rows]
    if not counts.size:
        msg = "it has no columns of counts"
        raise RefusalError(msg)
    rows = _annotations(cells, ~tally_rows, is_annotation)
    columns = pd.DataFrame(index=pd.Index(layout.sample_names or cells.columns[is_counts], object))
    _refuse_totals(counts, rows.index)
    _refuse_totals(counts.T, columns.index)

    tallies = [*cells.index[tally_rows], *cells.columns[tally_columns]]
    if tallies:
        print(f"Dropped {listing(tallies, _NAMES_LISTED)}: reads that were given to no gene.")
    return AnnData(sparse.csr_matrix(counts), rows, columns)


def _annotations(cells: pd.DataFrame, rows: Mask, columns: Mask) -> pd.DataFrame:
    """Give these columns under names that h5ad can store: unique, not empty, and with no slash."""
    annotations: dict[str, np.ndarray] = {}
    for k in np.flatnonzero(columns):
        name = cells.columns[k].replace("/", "_") or str(k)
        if name in annotations:
            name = f"{name}-{k}"
        annotations[name] = as_annotation(cells.iloc[rows, k]).to_numpy()
    return pd.DataFrame(annotations, index=cells.index[rows])


def _refuse_totals(counts: Floats, names: pd.Index) -> None:
    """Refuse a last row of sums. A sample may be called "total" too, so the numbers decide."""
    if names[-1].lower() not in _TOTALS:
        return
    sums = counts[:-1].sum(axis=0)
    if (counts[-1] >= (1 - _TOTALS_TOLERANCE) * sums).all():  # more, if rows were removed since
        msg = f'"{names[-1]}" holds sums, not the counts of a cell or gene. Remove it'
        raise RefusalError(msg)
    warn(
        f'"{names[-1]}" is not the sum of the others, so it was read as counts. If it is no cell '
        "or gene, remove it."
    )
