"""Recognise columns that describe genes, such as those that BioMart or a GTF file adds to counts.

A heading that a sample could also have, such as "start" or "CHR", is not enough: the cells must fit
it too. Otherwise the column stays among the counts.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._model.types import Floats, Mask
from .cells import is_text_column, numbers_or_nan
from .names import Table

#: The kinds of column, and the headings that each may have.
_HEADINGS = {
    "gene attribute": r"gene[\W_]*(id|name|symbol|(bio)?type|start|end)(\W*bp\W*)?",
    "feature length": r"(gene|exon|transcript|eff|effective)[\W_]*length(\W*bp\W*)?",
    "other attribute": (
        r"(exon|transcript)[\W_]*(name|symbol|(bio)?type|start|end)(\W*bp\W*)?|"
        r"(start|end)_position|(ensembl|entrez)\w*|percent(age)?_gc|gc[\W_]content"
    ),
    # A sample could have one of the headings below.
    "length": r"\W*length(\W*bp\W*)?",
    "width": r"width",
    "chromosome": r"chr(om(osome)?)?(\W?_?name)?|seqnames?",
    "strand": r"strand",
    "start": r"\W*start(\W*bp\W*)?",
    "end": r"\W*end(\W*bp\W*)?",
    "abundance": r"tpm|fpkm",
    "label": r"\W*(name|symbol|(bio)?type)",
}
_NEVER_A_SAMPLE = {"gene attribute", "feature length", "other attribute"}
#: The kinds that a table of cells would not have, and that so show its rows to be genes.
_ONLY_OF_GENES = {"gene attribute", "feature length", "length", "chromosome", "strand"}
_MAX_CHROMOSOME = 99
#: Most positions on a chromosome are above this, and most counts of any sample far below.
_TYPICAL_POSITION = 100_000
#: Hardly a gene is shorter than this many bases, while many counts are smaller.
_SHORT, _MAX_SHARE_SHORT = 10, 0.005
_ENSEMBL_ID = re.compile(r"ENS[A-Z]*\d{5}")
_BARCODE = re.compile(r"[ACGT]{12}")


class GeneColumns(NamedTuple):
    #: The columns that describe genes, provided that the rows are genes.
    annotations: Mask
    #: The headings that show the rows to be genes.
    evidence: list[str]
    #: The headings, such as "start", whose cells do not fit them and so are counts.
    lookalikes: list[str]


def find_gene_columns(cells: pd.DataFrame) -> GeneColumns:
    kinds = {k: _kind_of(heading) for k, heading in enumerate(cells.columns)}
    candidates = {k: kind for k, kind in kinds.items() if kind is not None}
    by_kind = {kind: numbers_or_nan(cells.iloc[:, k]) for k, kind in candidates.items()}
    found = GeneColumns(np.zeros(cells.shape[1], bool), [], [])
    for k, kind in candidates.items():
        if not _fits(kind, cells.iloc[:, k], by_kind):
            found.lookalikes.append(cells.columns[k])
            continue
        found.annotations[k] = True
        if kind in _ONLY_OF_GENES:
            found.evidence.append(cells.columns[k])
    return found


def has_gene_ids_first(table: Table) -> bool:
    """Tell whether a corner such as "Geneid" heads the first column, and not the first row.

    A spreadsheet leaves the corner in place when it transposes a table. So the names must agree
    with it, and if they do not tell, the genes must outnumber the samples.
    """
    if _kind_of(table.corner) != "gene attribute":
        return False
    first_row, last_column = table.cells.index[0], table.cells.columns[-1]
    if _ENSEMBL_ID.match(first_row) or _BARCODE.search(last_column):
        return True
    if _ENSEMBL_ID.match(last_column) or _BARCODE.search(first_row):
        return False
    n_rows, n_columns = table.cells.shape
    return n_rows > n_columns


def _kind_of(heading: str) -> str | None:
    for kind, pattern in _HEADINGS.items():
        if re.fullmatch(pattern, heading, re.IGNORECASE):
            return kind
    return None


def _fits(kind: str, cells: pd.Series, by_kind: dict[str, Floats]) -> bool:
    """Tell whether the cells are what their heading says. `by_kind` has the other such columns."""
    numbers = numbers_or_nan(cells)
    numbers = numbers[~np.isnan(numbers)]
    if kind in _NEVER_A_SAMPLE or not numbers.size or is_text_column(cells):
        return True
    if kind in ("chromosome", "start", "end") and _has_positions(by_kind):
        return True
    fits_by_kind = {
        "length": _are_lengths(numbers),
        "width": _are_lengths(numbers),
        "chromosome": numbers.min() > 0 and numbers.max() <= _MAX_CHROMOSOME,
        "start": np.median(numbers) > _TYPICAL_POSITION,
        "end": np.median(numbers) > _TYPICAL_POSITION,
        "strand": set(numbers) <= {-1, 0, 1},
        "abundance": (numbers % 1).any(),  # counts are whole
    }
    return bool(fits_by_kind.get(kind, False))


def _are_lengths(numbers: Floats) -> bool:
    """Tell lengths, in which 0 may stand for unknown, from counts, which have ones beside zeros."""
    known = numbers[numbers > 0]
    if known.size == numbers.size:
        return True
    return bool(known.size > numbers.size / 2 and (known < _SHORT).mean() < _MAX_SHARE_SHORT)


def _has_positions(by_kind: dict[str, Floats]) -> bool:
    """Tell whether a start or an end has a chromosome, or there are starts that precede ends."""
    if "chromosome" in by_kind or "strand" in by_kind:
        return "start" in by_kind or "end" in by_kind
    has_both = "start" in by_kind and "end" in by_kind
    return has_both and not (by_kind["start"] > by_kind["end"]).any()
