"""Read a table of counts into an AnnData, and print what was taken for what."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._messages import RefusalError, listing, quoted
from ..._model.types import Mask
from ..._store.text_file import read_text
from .cells import find_text_columns, find_unclear_number
from .choice import NAMES_LISTED, Choice, find_named, flag_for, require_named
from .headings import find_columns_about_genes, find_rows_about_cells, find_totals
from .known_tools import Layout, recognise_tool, require_same_genes
from .odd_counts import find_odd_genes, find_odd_samples
from .orientation import rows_are_genes
from .table import Table, find_tallies, parse_table

#: A table of 100,000 cells and 30,000 genes takes 6 GB.
MAX_TABLE_BYTES = 10_000_000_000
#: Up to this many names are all printed. Of more, the first and last are.
_FEW_NAMES = 50


def read_count_table(path: Path, choice: Choice) -> AnnData:
    """Give cells × genes, with what else the table says of them in obs and var."""
    try:
        adata = _as_anndata(parse_table(read_text(path, MAX_TABLE_BYTES)), choice)
    except RefusalError as error:
        msg = f"Cannot read the table in {path}: {error}."
        raise RefusalError(msg) from error
    for where, frame in (("obs", adata.obs), ("var", adata.var)):
        if frame.shape[1]:
            print(f"Put {listing(frame, NAMES_LISTED)} in {where}.")
    print(f"Samples ({adata.n_obs:,}): {_all_or_both_ends(adata.obs_names)}")
    print(f"Genes ({adata.n_vars:,}): {_all_or_both_ends(adata.var_names)}")
    return adata


def _as_anndata(table: Table, choice: Choice) -> AnnData:
    is_text = find_text_columns(table.cells, table.numbers)
    has_genes_in_rows, reason = rows_are_genes(table, choice)
    print(f"Read the rows as {'genes' if has_genes_in_rows else 'cells'}, {reason}.")
    if not has_genes_in_rows:
        table = table.transposed()
    table, layout = _with_layout(table)

    # Each row is now a gene, or about the cells, or left out. Each column is a sample, or about the
    # genes, or left out.
    about_cells = find_rows_about_cells(table) | (False if has_genes_in_rows else is_text)
    about_cells |= table.rows == choice.depth_key
    about_genes = find_columns_about_genes(table) | (is_text if has_genes_in_rows else False)
    about_genes = (about_genes | layout.annotations) & ~layout.unused
    is_tally = find_tallies(table.rows)
    if is_tally.any():
        print(f"Dropped {listing(table.rows[is_tally], NAMES_LISTED)}: reads of no gene.")

    for flag, patterns in (("--annotations", choice.annotations), ("--counts", choice.counts)):
        require_named(patterns, table.columns.append(table.rows), flag)
    about_cells |= find_named(choice.annotations, table.rows)
    about_genes |= find_named(choice.annotations, table.columns)
    is_gene, is_sample = ~(about_cells | is_tally), ~(about_genes | layout.unused)
    about_cells |= find_totals(table.transposed(), is_sample, is_gene)
    about_genes |= find_totals(table, is_gene, is_sample)
    about_cells &= ~table.rows.isin(choice.counts)
    about_genes &= ~table.columns.isin([*choice.counts, *choice.samples])
    is_gene = ~(about_cells | is_tally)
    is_sample = _chosen_samples(table.columns, ~(about_genes | layout.unused), choice)

    counts = table.select(is_gene, is_sample)
    _require_clear_counts(counts, has_decimals=layout.has_decimals)
    odd = _find_odd(counts, choice)
    _require_numbers(counts if has_genes_in_rows else counts.transposed(), list(odd))
    _refuse_odd(odd)
    obs = _annotations(table.select(about_cells, is_sample).transposed())
    var = _annotations(table.select(is_gene, about_genes))
    return AnnData(sparse.csr_matrix(counts.numbers.T), obs, var)


def _with_layout(table: Table) -> tuple[Table, Layout]:
    """Give the layout of the table's tool, and the table with the samples' names as headings."""
    layout = recognise_tool(table)
    if layout is None:
        return table, Layout("", np.zeros(len(table.columns), bool))
    require_same_genes(table)
    print(f"This is a table of {layout.tool}. {layout.note}".strip())
    names = table.columns.to_numpy(object, copy=True)
    if layout.sample_names:
        names[~(layout.annotations | layout.unused)] = layout.sample_names
    return replace(table, columns=pd.Index(names, object)), layout


def _chosen_samples(names: pd.Index, is_sample: Mask, choice: Choice) -> Mask:
    if not choice.samples:
        return is_sample
    require_named(choice.samples, names, "--samples")
    is_chosen = is_sample & find_named(choice.samples, names)
    if (others := names[is_sample & ~is_chosen]).size:
        print(f"Left out {listing(others, NAMES_LISTED)}, which --samples does not name.")
    return is_chosen


def _require_clear_counts(counts: Table, *, has_decimals: bool) -> None:
    """Refuse a table without counts, or with numbers that can be read in two ways.

    `has_decimals` says that the table's tool gives every count decimals. If they all still have a
    point, 1.200 is not in doubt.
    """
    if not counts.cells.size:
        msg = "it has no columns of counts"
        raise RefusalError(msg)
    unclear = find_unclear_number(counts.cells)
    if unclear and not (has_decimals and all("." in cell for cell in counts.cells.flat)):
        msg = (
            f"{quoted(unclear)} on line {counts.lines[counts.cells == unclear].min()} may or may "
            "not have a thousands separator. Save the numbers without one"
        )
        raise RefusalError(msg)


def _refuse_odd(odd: dict[str, str]) -> None:
    if not odd:
        return
    found = " ".join(
        f"{reason}: {listing((name for name in odd if odd[name] == reason), _FEW_NAMES)}."
        for reason in dict.fromkeys(odd.values())
    )
    remedy = (
        f"If these are counts, add {flag_for('--counts', odd)} to the command. If they are "
        f"annotations, add {flag_for('--annotations', odd)} to the command"
    )
    if len(odd) > _FEW_NAMES:
        remedy = "Choose the samples with --samples, or take them all with --samples '*'"
    msg = f"some of it does not behave like counts. {found} {remedy}"
    raise RefusalError(msg)


def _find_odd(counts: Table, choice: Choice) -> dict[str, str]:
    """Give the names that may be annotations and that no flag calls counts, with reasons."""
    genes = find_odd_genes(counts.numbers.T, counts.rows)
    odd = {counts.rows[k]: reason for k, reason in genes.items()}
    if not choice.samples:
        samples = find_odd_samples(np.delete(counts.numbers, list(genes), axis=0))
        odd |= {counts.columns[k]: reason for k, reason in samples.items()}
    names = pd.Index(list(odd), object)
    return {name: odd[name] for name in names[~find_named(choice.counts, names)]}


def _require_numbers(counts: Table, odd: list[str]) -> None:
    """Refuse a cell that is no number. It may be in an annotation, as the names in `odd` may be."""
    is_bad = np.isnan(counts.numbers)
    if not is_bad.any():
        return
    row, column = np.unravel_index(is_bad.argmax(), is_bad.shape)
    if is_bad[row].sum() > is_bad[:, column].sum():
        suspects = [counts.rows[row], *counts.rows[is_bad.all(axis=1)]]
    else:
        suspects = [counts.columns[column], *counts.columns[is_bad.all(axis=0)]]
    names = list(dict.fromkeys([*suspects, *odd]))[:_FEW_NAMES]
    msg = (
        f"{quoted(counts.columns[column])} on line {counts.lines[row, column]} is "
        f"{quoted(counts.cells[row, column].strip())}, not a plain number. "
        "Give 0 for no count, and use no thousands separator. "
        f"If {quoted(names[0])} is an annotation, "
        f"add {flag_for('--annotations', names)} to the command"
    )
    raise RefusalError(msg)


def _annotations(table: Table) -> pd.DataFrame:
    """Give the columns under names that h5ad can store: unique, not empty, and with no slash."""
    frame = pd.DataFrame(index=table.rows)
    for k, heading in enumerate(table.columns):
        name = heading.replace("/", "_") or str(k)
        values = np.array([cell.strip() for cell in table.cells[:, k]], object)
        if not np.isnan(table.numbers[:, k]).any():
            values = pd.to_numeric(table.numbers[:, k], downcast="integer")
        frame[f"{name}-{k}" if name in frame else name] = values
    return frame


def _all_or_both_ends(names: pd.Index) -> str:
    if len(names) <= _FEW_NAMES:
        return listing(names, _FEW_NAMES)
    n = NAMES_LISTED // 2
    return f"{listing(names, n)}, {listing(names[-n:], n)}"
