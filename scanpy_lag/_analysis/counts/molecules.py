"""Model molecules where the counts are reads."""

from dataclasses import replace

import numpy as np
from scanpy import logging

from ..._checks.messages import warn
from ..._input.source import Source
from ..._input.values.checked_counts import CheckedCounts, ValueKind
from ..._input.values.precision import looks_rounded
from ..._input.values.reads import estimate_amplification, looks_amplified
from ..._input.values.scan import take_sample
from ..._model.types import Floats
from ..._store.formats.fit_fields import read_cell_fields
from ..._store.named_prior import NamedPrior

# Molecules get uneven numbers of reads, so most reads are of one that got more than the mean. Even
# amplification would give 1 and geometric 2; larger values mix real sets less well.
_QUANTUM = 1.4


def as_molecules(
    checked: CheckedCounts, amplification: Floats, profile: Floats | None
) -> CheckedCounts:
    """Divide counts and depths alike, so that rates keep their unit."""
    scaling = replace(checked.counts.scaling, amplification=amplification)
    return replace(
        checked,
        counts=checked.counts.scaled_by(scaling),
        depth=checked.depth / amplification,
        totals=None if checked.totals is None else checked.totals / amplification,
        profile=profile,
        quantum=_QUANTUM if np.median(amplification) > 1 else 1.0,
    )


def from_reads(
    source: Source, checked: CheckedCounts, given: NamedPrior | None = None
) -> CheckedCounts:
    """With the profile of a given prior, a cell's molecules do not depend on the other cells."""
    profile = None
    if given is not None and given.read_profile is not None:
        rows = given.locate(source.var_names, checked.counts.shape[1])
        profile = np.where(rows >= 0, given.read_profile[rows], np.nan)
    return as_molecules(checked, *estimate_amplification(checked.counts, profile))


def is_amplified(checked: CheckedCounts) -> bool:
    return checked.counts.scaling.amplification is None and looks_amplified(
        take_sample(checked.counts).block
    )


def warn_if_amplified(source: Source, checked: CheckedCounts) -> None:
    # Values that were rounded look so too, and have drawn a warning of their own.
    if is_amplified(checked) and not looks_rounded(take_sample(checked.counts).block):
        warn(
            f"{source.name} looks amplified, as reads without UMIs are. Taken as it "
            'is, it makes cells sort by depth. Call latent_log with values="reads" to model '
            'molecules, or with values="counts" to confirm.'
        )


def molecules_if_amplified(source: Source, checked: CheckedCounts, key: str) -> CheckedCounts:
    if before := _as_before(source, checked, key):
        return before
    if not is_amplified(checked):
        return checked
    logging.warning(
        f"{source.name} looks amplified, as reads without UMIs are; modelling "
        'molecules, as with values="reads".'
    )
    return from_reads(source, checked)


def obey_values(
    source: Source, checked: CheckedCounts, key: str, values: ValueKind, given: NamedPrior | None
) -> CheckedCounts:
    """Obey `values="reads"`, or warn if "auto" has met reads."""
    if values == "auto":
        warn_if_amplified(source, checked)
    if values != "reads":
        return checked
    return (given is None and _as_before(source, checked, key)) or from_reads(
        source, checked, given
    )


def _as_before(source: Source, checked: CheckedCounts, key: str) -> CheckedCounts | None:
    """Where an earlier fit's depths were kept, keep its estimate too: that had more genes."""
    earlier = None if source.adata is None else read_cell_fields(source.adata, key)
    if earlier is None or earlier.reads_per_molecule is None:
        return None
    if checked.n_genes == checked.counts.shape[1] or not np.allclose(
        earlier.library_size, checked.depth
    ):
        return None
    return as_molecules(checked, earlier.reads_per_molecule, None)
