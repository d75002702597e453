"""Recognise the tables of RNA-seq tools, each by its whole signature. Their rows are genes.

Each function in `_TOOLS` gives the layout of its tool's table, or None for any other table.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._messages import RefusalError, quoted
from ..._model.types import Floats, Mask
from .table import Table, find_tallies

# Headings are compared in small letters and without punctuation, which spreadsheets and R change.
_FEATURECOUNTS_COLUMNS = ["chr", "start", "end", "strand", "length"]
_EXTRA_ATTRIBUTES = re.compile(r'--extraAttributes"?[ =]"?([^"\s]+)')
#: For tools that estimate one sample's counts: the column of counts, and the ones beside it.
_ESTIMATES = {
    "RSEM": ("expectedcount", {"length", "effectivelength", "tpm", "fpkm"}),
    "salmon": ("numreads", {"length", "effectivelength", "tpm"}),
    "kallisto": ("estcounts", {"length", "efflength", "tpm"}),
}
_RSEM_TRANSCRIPTS = "transcriptids"  # RSEM writes transcript_id(s)
_RSEM_FILES = ("genesresults", "isoformsresults")
#: STAR counts each sample three times, once for each kind of library.
_STAR_COLUMNS = ["unstranded", "forward", "reverse"]
#: The Genomic Data Commons adds these to STAR's three columns.
_STAR_ABUNDANCES = ["tpmunstranded", "fpkmunstranded", "fpkmuqunstranded"]
#: A stranded library has at least this share of its reads on one strand, and any other about half.
_STRANDED_SHARE = 0.8


class Layout(NamedTuple):
    """Which columns of a table are not counts."""

    #: The tool that wrote the table, or "" if none was recognised.
    tool: str
    #: The columns that describe the genes. Columns of text do too, and need not be marked.
    annotations: Mask
    #: The columns that are left out.
    unused: Mask | np.bool_ = np.False_
    #: The names of the samples, if they differ from the headings.
    sample_names: list[str] | None = None
    #: Whether the only counts are estimates, which the tool writes with decimals.
    has_decimals: bool = False
    #: What else the user should be told.
    note: str = ""


def recognise_tool(table: Table) -> Layout | None:
    return next(filter(None, (tool(table) for tool in _TOOLS)), None)


def _featurecounts(table: Table) -> Layout | None:
    """Geneid, Chr, Start, End, Strand, Length, any extra attributes, and then the samples."""
    headings = _plain_headings(table)
    is_whole = set(_FEATURECOUNTS_COLUMNS) <= set(headings)
    # Its title also marks a table that has lost some of those columns.
    if not (
        is_whole or ("Program:featureCounts" in table.titles and table.corner.lower() == "geneid")
    ):
        return None
    command = _EXTRA_ATTRIBUTES.search(table.titles)
    is_extra = table.columns.isin(command[1].split(",") if command else [])
    return Layout("featureCounts", is_extra | headings.isin(["geneid", *_FEATURECOUNTS_COLUMNS]))


def _one_samples_estimates(table: Table) -> Layout | None:
    """A file of RSEM, salmon or kallisto, or several pasted together. One column is counts."""
    headings = _plain_headings(table)
    for tool, (counts, others) in _ESTIMATES.items():
        if {counts, *others} <= set(headings):
            names = list(table.columns[headings == counts])
            if len(names) > 1:
                names = [f"{name}_{k}" for k, name in enumerate(names, start=1)]
            return Layout(tool, headings != counts, sample_names=names, has_decimals=True)
    return None


def _merged_rsem(table: Table) -> Layout | None:
    """RSEM's two columns of ids and then the samples, or what rsem-generate-data-matrix writes."""
    headings = _plain_headings(table)
    is_transcripts = headings == _RSEM_TRANSCRIPTS
    if is_transcripts.any() or (headings.size and headings.str.endswith(_RSEM_FILES).all()):
        return Layout("RSEM", is_transcripts)
    return None


def _tximport(table: Table) -> Layout | None:
    """The list that tximport returns, saved by R: abundance.A, counts.A and length.A for each A."""
    headings = table.columns.str.lower()
    is_counts = np.array([bool(re.fullmatch(r"counts(\..+)?", each)) for each in headings], bool)
    suffixes = [heading.removeprefix("counts") for heading in headings[is_counts]]
    others = {part + suffix for part in ("abundance", "length") for suffix in suffixes}
    if not suffixes or not others <= set(headings):
        return None
    names = [heading.split(".", 1)[-1] for heading in table.columns[is_counts]]
    return Layout("tximport", ~is_counts, sample_names=names, has_decimals=True)


def _star(table: Table) -> Layout | None:
    """Tallies such as N_unmapped, and either three columns for each sample or a chosen one."""
    if not any(name.startswith("N_") for name in table.rows[find_tallies(table.rows)]):
        return None
    is_gene_ids = _repeated_gene_ids(table)
    annotations = (
        is_gene_ids | _blank_in_tallies(table) | _plain_headings(table).isin(_STAR_ABUNDANCES)
    )
    n_files = _count_whole_star_files(table, annotations)
    names_three_samples = table.has_header and "unstranded" not in _plain_headings(table)
    if n_files == 0 or (n_files == 1 and names_three_samples):
        return Layout("STAR", annotations)
    return _one_column_of_each_star_file(table, ~annotations, is_gene_ids)


def _htseq(table: Table) -> Layout | None:
    """Gene ids, any additional attributes, the samples, and tallies such as __no_feature."""
    if not find_tallies(table.rows).any():
        return None
    return Layout("HTSeq", _blank_in_tallies(table) | _repeated_gene_ids(table))


_TOOLS: tuple[Callable[[Table], Layout | None], ...] = (
    _featurecounts,
    _one_samples_estimates,
    _merged_rsem,
    _tximport,
    _star,
    _htseq,  # after STAR, as it accepts any tallies
)


def _plain_headings(table: Table) -> pd.Index:
    return pd.Index([re.sub(r"[\W_]", "", each.lower()) for each in table.columns], object)


def _blank_in_tallies(table: Table) -> Mask:
    """Mark the attributes that follow the gene ids. The tallies have nothing in those columns."""
    tallies = table.cells[find_tallies(table.rows)].astype(str)
    is_blank = np.isin(np.char.strip(tallies), ["", "NA"]).all(axis=0)  # R fills blanks with NA
    return np.logical_and.accumulate(is_blank)


def _repeated_gene_ids(table: Table) -> Mask:
    """Mark the columns of gene ids that the second and later of several pasted files bring."""
    is_tally = find_tallies(table.rows)
    if is_tally.any():
        is_ids = np.isin(table.cells[is_tally].astype(str), table.rows[is_tally]).any(axis=0)
    else:
        is_ids = (table.columns == table.corner) & bool(table.corner)
    is_ids[:1] = False  # the column right after the ids is of the first file
    return is_ids


def require_same_genes(table: Table) -> None:
    """Refuse pasted files whose rows do not line up."""
    for ids in table.cells.T[_repeated_gene_ids(table)]:
        differs = table.rows != [each.strip() for each in ids]
        if differs.any():
            row = int(differs.argmax())
            msg = (
                f"it is several files side by side, and line {table.lines[row, 0]} has "
                f"{quoted(table.rows[row])} in one and {quoted(ids[row])} in another. Join them "
                "by gene id"
            )
            raise RefusalError(msg)


def _count_whole_star_files(table: Table, annotations: Mask) -> int:
    """Count the files that have all three columns, or give 0 if each column is a sample.

    A file's three columns agree on how many reads are unmapped, or mapped to several places.
    """
    rows = table.numbers[table.rows.isin(["N_unmapped", "N_multimapping"])][:, ~annotations]
    rows = rows[~np.isnan(rows).any(axis=1)]
    if not rows.size or rows.shape[1] % len(_STAR_COLUMNS):
        return 0
    by_file = rows.reshape(len(rows), -1, len(_STAR_COLUMNS))
    if not (by_file == by_file[:, :, :1]).all():
        return 0
    n_files = by_file.shape[1]
    # Tallies that are the same in every column, such as zeros, do not show where a file ends.
    has_own_tallies = (by_file != by_file[:, :1]).any()
    has_own_ids = _repeated_gene_ids(table).sum() == n_files - 1
    return n_files if has_own_tallies or has_own_ids else 0


def _one_column_of_each_star_file(table: Table, is_counts: Mask, is_gene_ids: Mask) -> Layout:
    """Keep the column that suits the libraries, as STAR's manual says to."""
    totals = np.nansum(table.numbers[~find_tallies(table.rows)][:, is_counts], axis=0)
    _, forward, reverse = totals.reshape(-1, len(_STAR_COLUMNS)).T
    kind = _kind_of_libraries(forward, reverse)
    unused = is_counts | is_gene_ids
    unused[np.flatnonzero(is_counts)[_STAR_COLUMNS.index(kind) :: len(_STAR_COLUMNS)]] = False
    note = (
        f"It has three columns for each sample. Read the {kind} one of each, "
        f"since {forward.sum() / max((forward + reverse).sum(), 1):.0%} of the reads are on the "
        "forward strand. To choose another, keep only that column of each sample."
    )
    names = None if table.has_header else [str(k) for k in range(forward.size)]
    return Layout("STAR", ~is_counts & ~is_gene_ids, unused, sample_names=names, note=note)


def _kind_of_libraries(forward: Floats, reverse: Floats) -> str:
    """Name a strand if every sample has nearly all its reads there. Unstranded suits any mix."""
    for kind, reads in (("forward", forward), ("reverse", reverse)):
        if (reads >= _STRANDED_SHARE * (forward + reverse)).all():
            return kind
    return "unstranded"
