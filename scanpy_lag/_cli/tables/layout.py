"""Decide which way round a table is, and what each of its rows and columns holds.

The first of these cases that applies decides which way round the table is:

1. It has the whole signature of a known tool. Its rows are genes, and that tool's layout says which
   columns are counts (`known_tools`).
2. It has a column that only genes have, such as gene_name, and its corner does not call the rows
   cells. Its rows are genes (`gene_columns`).
3. Its rows are genes with --transpose, or if --samples names columns. Otherwise they are cells.

In every case, columns of text are annotations. --samples and --annotations have the last word.
docs/command-line.md gives the same rule to users.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._messages import RefusalError, listing
from ..._model.types import Mask
from .cells import is_empty_column, is_text_column
from .choice import NAMES_LISTED, Choice, find_named, require_named
from .gene_columns import find_gene_columns, has_gene_ids_first
from .known_tools import Layout, recognise_tool
from .names import Table, find_tallies

_CORNER_OF_CELLS = re.compile(r"((cell|barcode)s?[\W_]*)+(id|name)?s?", re.IGNORECASE)


class Axis(NamedTuple):
    """The rows or the columns of a table. One that is neither counts nor annotation is left out."""

    #: The names under which the counts are stored. They may differ from a tool's headings.
    names: pd.Index
    is_counts: Mask
    is_annotation: Mask


class Reading(NamedTuple):
    """How a table is to be read."""

    rows: Axis
    columns: Axis
    rows_are_genes: bool
    #: Whether --transpose makes no difference.
    is_certain: bool
    #: Whether the table's tool writes every count with decimals.
    has_decimals: bool


def decide_reading(table: Table, choice: Choice, *, transpose: bool) -> Reading:
    """Apply the rule of this module's docstring, and print what it leaves out."""
    cells = table.cells
    rows_are_genes, is_certain, layout = _orient(table, choice, transpose=transpose)
    rows = Axis(cells.index, ~find_tallies(cells.index), np.zeros(len(cells), bool))
    columns = _columns(cells, layout)
    tallies = [*cells.index[~rows.is_counts], *cells.columns[find_tallies(cells.columns)]]
    if tallies:
        print(f"Dropped {listing(tallies, NAMES_LISTED)}: reads that were given to no gene.")

    if choice.annotations:
        require_named(choice.annotations, columns.names.append(rows.names), "--annotations")
        rows = _with_annotations(rows, choice)
        columns = _with_annotations(columns, choice)
    if choice.samples and rows_are_genes:
        columns = _with_samples(columns, choice)
    elif choice.samples:
        rows = _with_samples(rows, choice)
    if not (rows.is_counts.any() and columns.is_counts.any()):
        msg = "it has no columns of counts"
        raise RefusalError(msg)
    return Reading(rows, columns, rows_are_genes, is_certain, layout.has_decimals)


def _orient(table: Table, choice: Choice, *, transpose: bool) -> tuple[bool, bool, Layout]:
    """Give whether the rows are genes, whether that is certain, and the columns' layout."""
    cells = table.cells
    layout = recognise_tool(table)
    gene_columns = find_gene_columns(cells)
    if layout is not None:
        print(f"This is a table of {layout.tool}. {layout.note}".strip())
        annotations = layout.annotations | gene_columns.annotations  # users add their own
        return True, True, layout._replace(annotations=annotations)

    evidence = gene_columns.evidence
    if _CORNER_OF_CELLS.fullmatch(table.corner):
        evidence = []
    elif has_gene_ids_first(table):
        evidence = [table.corner, *evidence]
    if evidence and not transpose:
        print(f"The rows are genes, since the table has {listing(evidence)}.")
    names_columns = find_named(choice.samples, cells.columns).any()
    names_rows = find_named(choice.samples, cells.index).any()
    is_certain = bool(evidence or (names_columns and not names_rows))
    if not (is_certain or transpose):
        return False, False, Layout("", np.zeros(cells.shape[1], bool))
    if gene_columns.lookalikes and not (choice.samples or choice.annotations):
        print(
            f"Read {listing(gene_columns.lookalikes, NAMES_LISTED)} as counts. If such a column "
            "describes the genes, name it with --annotations."
        )
    return True, is_certain, Layout("", gene_columns.annotations)


def _columns(cells: pd.DataFrame, layout: Layout) -> Axis:
    is_used = ~find_tallies(cells.columns)
    if layout.unused is not None:
        is_used &= ~layout.unused
    is_text = np.array([is_text_column(column) for _, column in cells.items()], bool)
    is_annotation = (layout.annotations | is_text) & is_used
    is_counts = is_used & ~is_annotation

    names = cells.columns.to_numpy(object, copy=True)
    if layout.sample_names:
        names[is_counts] = layout.sample_names
    is_empty = is_counts & np.array([is_empty_column(column) for _, column in cells.items()], bool)
    if is_empty.any():
        print(f"Left out {listing(names[is_empty], NAMES_LISTED)}: every cell is empty.")
    return Axis(pd.Index(names, object), is_counts & ~is_empty, is_annotation)


def _with_annotations(axis: Axis, choice: Choice) -> Axis:
    is_named = find_named(choice.annotations, axis.names)
    return Axis(axis.names, axis.is_counts & ~is_named, axis.is_annotation | is_named)


def _with_samples(axis: Axis, choice: Choice) -> Axis:
    """Keep only the chosen samples. A pattern picks among the counts, and a name picks anything."""
    require_named(choice.samples, axis.names, "--samples")
    is_chosen = find_named(choice.samples, axis.names, among=axis.is_counts)
    others = axis.names[axis.is_counts & ~is_chosen]
    if len(others):
        print(f"Left out {listing(others, NAMES_LISTED)}, which --samples does not name.")
    return Axis(axis.names, is_chosen, axis.is_annotation & ~is_chosen)
