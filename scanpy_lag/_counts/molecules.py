"""Model molecules where the counts are reads."""

from dataclasses import replace

import numpy as np

from .._input.reads import estimate_amplification, looks_amplified
from .._model.types import Floats
from .._store.named_prior import NamedPrior
from .counts import Counts
from .find import Origin
from .summary import FEW_ROWS

# Molecules get uneven numbers of reads, so most reads are of one that got more than the mean. Even
# amplification would give 1 and geometric 2; larger values mix real sets less well.
_QUANTUM = 1.4


def is_amplified(origin: Origin) -> bool:
    return looks_amplified(origin.reading.take(FEW_ROWS))


def as_molecules(
    checked: Counts, amplification: Floats | None, profile: Floats | None = None
) -> Counts:
    """Divide counts and depths alike, so that rates keep their unit."""
    if amplification is None:
        return checked
    scaling = replace(checked.counts.scaling, amplification=amplification)
    return replace(
        checked,
        counts=checked.counts.scaled_by(scaling),
        depth=checked.depth / amplification,
        totals=None if checked.totals is None else checked.totals / amplification,
        profile=profile,
        quantum=_QUANTUM if np.median(amplification) > 1 else 1.0,
    )


def stored_amplification(origin: Origin) -> Floats | None:
    """Give an earlier fit's estimate if that had more genes."""
    had_more = origin.checked.n_genes != origin.checked.counts.shape[1]
    return origin.cells.reads_per_molecule if origin.cells and had_more else None


def from_reads(origin: Origin, given: NamedPrior | None = None) -> Counts:
    """With the profile of a given prior, a cell's molecules do not depend on the other cells."""
    checked, profile = origin.checked, None
    if given is not None and given.read_profile is not None:
        rows = given.locate(origin.source.var_names, checked.counts.shape[1])
        profile = np.where(rows >= 0, given.read_profile[rows], np.nan)
    elif (before := stored_amplification(origin)) is not None:
        return as_molecules(checked, before)
    return as_molecules(checked, *estimate_amplification(checked.counts, profile))
