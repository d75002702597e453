"""Recognise annotations by their headings, in a table whose rows are genes.

A heading that a sample could also have, such as "start" or "CHR", is not enough: the numbers must
fit it too. Otherwise the column stays among the counts, where `odd_counts.py` checks it.
"""

import re

import numpy as np

from ..._model.types import Floats, Mask
from .table import Table, matches

#: Headings that describe genes, and that no sample has.
_OF_GENES = re.compile(
    r"(gene|exon|transcript|eff|effective)[\W_]*(id|name|symbol|(bio)?type|start|end|length)"
    r"(\W*bp\W*)?|(start|end)_position|(ensembl|entrez)[\w ]*|percent(age)?_gc|gc[\W_]content",
    re.IGNORECASE,
)
#: Headings that describe cells, and that no gene has: those of scanpy, Seurat and CosMx.
_OF_CELLS = re.compile(
    r"(cell|sample|slide)[\W_]*(id|type|index)|fov|batch|cluster|leiden|louvain|(?-i:[Aa]rea)|volume"
    r"|(log1p_)?(total|n)[\W_]?(count|gene|umi|read|feature)s?(_\w+)?|(pct|percent)[\W_][a-z].*"
    r"|(center|centroid)[\W_]?[xyz](_\w+)?|[xyz]_centroid|seurat_clusters"
    r"|age|sex|donor|patient|condition|replicate|passage|day|time(point)?|lane|plate|label|group",
    re.IGNORECASE,
)
#: Headings that describe genes if their numbers fit. The name of the group is the kind of column.
_MAYBE_OF_GENES = re.compile(
    r"\W*((?P<length>length|width)|(?P<start>start)|(?P<end>end)|(?P<strand>strand)"
    r"|(?P<chromosome>chr(om(osome)?)?(\W?_?name)?|seqnames?)|(?P<abundance>tpm|fpkm))(\W*bp\W*)?",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"(grand )?totals?|sum", re.IGNORECASE)
_TOTALS_TOLERANCE = 0.01  # the parts may have been rounded after they were summed
_MAX_CHROMOSOME = 99
#: Most positions on a chromosome are above this, and most counts of any sample far below.
_TYPICAL_POSITION = 100_000
#: Hardly a gene is shorter than this many bases, while many counts are smaller.
_SHORT, _MAX_SHARE_SHORT = 10, 0.005


def find_rows_about_cells(table: Table) -> Mask:
    return matches(_OF_CELLS, table.rows)


def find_columns_about_genes(table: Table) -> Mask:
    found = matches(_OF_GENES, table.columns)
    found[list(_fitting_columns(table))] = True
    return found


def has_columns_of_genes(table: Table) -> bool:
    """Tell whether a column describes genes. A start or a width could describe cells too."""
    fitting = _fitting_columns(table).items()
    return any(matches(_OF_GENES, table.columns)) or any(
        kind in ("chromosome", "strand") or "length" in table.columns[k].lower()
        for k, kind in fitting
    )


def find_totals(table: Table, is_gene: Mask, is_sample: Mask) -> Mask:
    """Mark the columns of sums. A sample may be called "total" too, so the numbers decide."""
    found = matches(_TOTAL, table.columns) & is_sample
    if found.any():
        numbers = table.numbers[is_gene]
        sums = np.nansum(numbers[:, is_sample & ~found], axis=1, keepdims=True)
        # A total is larger than the sum if columns were removed since.
        found[found] = (numbers[:, found] >= (1 - _TOTALS_TOLERANCE) * sums).all(axis=0)
    return found


def _fitting_columns(table: Table) -> dict[int, str]:
    """Give the position and kind of each column whose numbers are what its heading says."""
    kinds = {}
    for k, heading in enumerate(table.columns):
        if found := _MAYBE_OF_GENES.fullmatch(heading):
            kinds[k] = next(kind for kind, text in found.groupdict().items() if text)
    has_positions = _has_positions({kind: table.numbers[:, k] for k, kind in kinds.items()})
    return {
        k: kind
        for k, kind in kinds.items()
        if _fits(kind, table.numbers[:, k])
        or (has_positions and kind in ("chromosome", "start", "end"))
    }


def _fits(kind: str, numbers: Floats) -> bool:
    numbers = numbers[~np.isnan(numbers)]
    if not numbers.size:
        return True
    fits_by_kind = {
        "length": _are_lengths(numbers),
        "chromosome": numbers.min() > 0 and numbers.max() <= _MAX_CHROMOSOME,
        "start": np.median(numbers) > _TYPICAL_POSITION,
        "end": np.median(numbers) > _TYPICAL_POSITION,
        "strand": set(numbers) <= {-1, 0, 1},
        "abundance": (np.floor(numbers) < numbers).any(),  # counts are whole
    }
    return bool(fits_by_kind[kind])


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
