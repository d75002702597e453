"""From whatever the user has to checked counts and depths."""

from dataclasses import dataclass, replace
from typing import Literal, Self, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..._checks.messages import require_choice, warn
from ..._matrix.block_matrix import BlockMatrix
from ..._matrix.blocks import RowScaling
from ..._model.types import Floats, Ints
from ..columns.depth import OWN_UNIT, Depth, check_depth, read_depth, usual_depths
from ..source import Source
from .detect_transforms import log_bases
from .fractional import by_library_size, in_counts_layer
from .precision import looks_rounded
from .recover import recover
from .refusals import CountsHint, check_real_values
from .scan import RowSummary, Sample, scan, take_sample
from .size_factors import follow_factors

ValueKind = Literal["auto", "counts", "reads", "rates"]


@dataclass(frozen=True)
class CheckedCounts:
    counts: BlockMatrix
    depth: Floats
    #: The sums of the rows; None if no pass has been made.
    totals: Floats | None
    #: Whether the counts are whole numbers.
    whole: bool
    #: The layer that `counts` reads; None for any other matrix.
    layer: str | None
    #: How many genes there were when the depths were taken.
    n_genes: int
    #: If the input was normalised, what each row was divided by.
    size_factor: Floats | None = None
    #: Whether the input was logged.
    logged: bool = False
    #: If reads are modelled as molecules: the mean profile that told how many there were.
    profile: Floats | None = None
    #: What the typical molecule adds to a count.
    quantum: float = 1.0

    @property
    def reads(self) -> BlockMatrix:
        """The counts as they were sequenced, whether or not they are modelled as molecules."""
        return self.counts.scaled_by(replace(self.counts.scaling, amplification=None))

    @property
    def library_size(self) -> Floats:
        """The depths in the unit of `reads`."""
        amplification = self.counts.scaling.amplification
        return self.depth if amplification is None else self.depth * amplification

    def select(self, genes: Ints) -> Self:
        profile = None if self.profile is None else self.profile[genes]
        return replace(self, counts=self.counts.select(genes), totals=None, profile=profile)


def check_counts(
    source: Source,
    matrix: BlockMatrix,
    depth_key: str | ArrayLike | None = None,
    *,
    values: ValueKind = "auto",
    target_sum: float = 1e6,
    earlier_depth: Floats | None = None,
    guess: bool = True,
) -> CheckedCounts:
    """Work out what the values are, and refuse those that the model cannot take.

    `earlier_depth` is that of a stored fit. Without `guess`, values that would draw a warning are
    refused too.
    """
    require_choice(values, get_args(ValueKind), "values")
    given = None if depth_key is None else read_depth(source, depth_key)
    sample, hint = take_sample(matrix), CountsHint(source) if guess else ""
    if not (guess or sample.summary.plausible or not sample.block.nnz):
        msg = f"{source.name} has negative or missing values."
        raise ValueError(msg)
    undo = values in ("auto", "reads") and sample.summary.plausible
    checked, tried = None, undo and _may_be_normalised(sample)
    if tried:
        checked = _undo_transforms(source, matrix, sample, given, earlier_depth)
    if checked is None:
        rows = scan(matrix, source.name, source.obs_names, hint)
        if undo and not tried and not rows.whole:  # only rows outside the sample are fractional
            checked = _undo_transforms(source, matrix, sample, given, earlier_depth)
    if checked is None:
        if not rows.whole:
            check_real_values(source, matrix, sample, rows, given, values, hint, guess=guess)
        elif tried and looks_rounded(sample.block):
            _report_rounded(source, hint, guess=guess)
        checked = CheckedCounts(
            matrix, rows.total, rows.total, rows.whole, source.layer, matrix.shape[1]
        )
    if given is not None:
        depth = check_depth(given, checked.totals, source, own_unit=target_sum < OWN_UNIT)  # type: ignore[arg-type]
        checked = replace(checked, depth=depth)
    return _from_rates(checked, rows, given, target_sum) if values == "rates" else checked


def _may_be_normalised(sample: Sample) -> bool:
    """Whole numbers can be too: if they were rounded, or if every depth divides the target."""
    rows = sample.summary
    exact = rows.common_total and rows.smallest.min() > 1
    return bool(not rows.whole or exact or looks_rounded(sample.block))


def _undo_transforms(
    source: Source, matrix: BlockMatrix, sample: Sample, given: Depth | None, earlier: Floats | None
) -> CheckedCounts | None:
    """Find the counts behind normalised values, logged or not."""
    own, usual = [] if earlier is None else [earlier], usual_depths(source)
    columns = [*([] if given is None else [given.values]), *usual, *own]
    bases, n_genes = [None, *log_bases(sample.block, source.adata)], matrix.shape[1]
    found = recover(matrix, sample, bases, columns, source.obs_names)
    if found is None and (kept := in_counts_layer(source, matrix, bases)):
        depth = follow_factors(kept.size_factor, kept.totals, columns)
        logged = kept.log_base is not None
        return CheckedCounts(
            kept.counts, depth, kept.totals, kept.whole, "counts", n_genes, kept.size_factor, logged
        )
    if found is None and not sample.summary.whole:
        # Nothing verifies these, so the column must be known to hold the rows' old sums. Whole
        # numbers under another name may be the reads behind TPM, which the user must confirm.
        if given is not None:
            named = any(np.array_equal(given.values, each) for each in usual)
            usual = [given.values] if named or (given.values % 1).any() else []
        attempts = [(base, depth) for depth in own for base in bases]
        attempts += [(None, depth) for depth in usual]
        found = next(filter(None, (by_library_size(matrix, sample, *a) for a in attempts)), None)
    if found is None:
        return None
    scaling, totals = found
    depth = follow_factors(scaling.factor, totals, columns)  # type: ignore[arg-type]
    counts, logged = matrix.scaled_by(scaling), scaling.log_base is not None
    return CheckedCounts(
        counts, depth, totals, scaling.whole, source.layer, n_genes, scaling.factor, logged
    )


def _report_rounded(source: Source, hint: object, *, guess: bool) -> None:
    msg = (
        f"{source.name} looks normalised and then rounded to whole numbers: in many cells the "
        "commonest value is not 1. Taken as counts, it gives far too large a sigma². Pass the raw "
        f"counts, or give the library sizes as depth_key to recover them.{hint}"
    )
    if not guess:
        raise ValueError(msg)
    warn(msg)


def _from_rates(
    rates: CheckedCounts, rows: RowSummary, given: Depth | None, target_sum: float
) -> CheckedCounts:
    if given is None:
        msg = 'values="rates" needs depth_key: rates do not tell how deep each sample is.'
        raise ValueError(msg)
    if rates.depth is not given.values:
        msg = f'values="rates" needs library sizes in reads, and {given.name} holds size factors.'
        raise ValueError(msg)
    # Rates are per whatever all rows add up to; after genes were dropped, per `target_sum`.
    unit = rows.common_total
    if unit is None and (rough := rows.rough_total) and rough < target_sum / 3:
        unit = rough
    if unit is None or np.isclose(unit, target_sum, rtol=1e-3):
        unit = target_sum
    factor = rates.depth / unit
    counts = rates.counts.scaled_by(RowScaling(factor))
    return replace(rates, counts=counts, totals=rows.total * factor, whole=False)
