"""What `latent_log` and `log1p` tell the user about the counts that they have found."""

import numpy as np
from scanpy import logging

from .._messages import listing, warn
from .._model.types import Block
from .counts import Counts
from .molecules import is_amplified
from .precision import looks_rounded
from .size_factors import is_flat
from .summary import FEW_ROWS

# Row sums are no measure of depth if the largest feature, or the three largest, have this share.
_ONE_DOMINATES, _THREE_DOMINATE = 0.4, 0.7
# Most counts are in cells this many times deeper than the median one only if most are empty.
_MOSTLY_EMPTY = 10


def describe_recovery(counts: Counts) -> str | None:
    """Say how the counts were recovered from normalised values, if they were."""
    origin, name = counts.origin, counts.source.name
    if origin.written_by is not None:
        return f"{name} holds values that this package wrote; recovered the counts behind them."
    if origin.divisor is None:
        return None
    found = f"{name} is log-normalised" if origin.logged else f"{name} is normalised"
    if origin.holder.name != name:
        return f"{found}; recovered the counts behind it from {origin.holder.name}."
    if origin.is_integer:
        return f"{found}; recovered the whole counts behind it."
    return f"{found}; recovered counts that are not whole from the library sizes."


def advise_on_latent_log(counts: Counts, values: str) -> None:
    """Say where the counts came from, and warn if the model does not suit them."""
    origin, name = counts.origin, counts.source.name
    sample = origin.take(FEW_ROWS)
    if not origin.reproduces:
        warn(f"{name} no longer shows counts, so those in {origin.holder.name} are read.")
    elif recovery := describe_recovery(counts):
        logging.warning(recovery)
    # Values that were rounded look amplified too, and have drawn a warning of their own.
    if values == "auto" and is_amplified(counts) and not looks_rounded(sample):
        warn(
            f"{name} looks amplified, as reads without UMIs are. Taken as it is, it makes cells "
            'sort by depth. Call latent_log with values="reads" to model molecules, or with '
            'values="counts" to confirm.'
        )
    uses_row_sums = not counts.depth_given and np.array_equal(counts.depth, origin.totals)
    if uses_row_sums and is_flat(origin.divisor, origin.totals) and sample.nnz:
        _warn_of_dominant_features(counts, sample)


def _warn_of_dominant_features(counts: Counts, sample: Block) -> None:
    share = sample.sum(axis=0) / sample.sum()
    top = np.argsort(-share)[: 1 if share.max() > _ONE_DOMINATES else 3]
    if top.size == 1 or share[top].sum() > _THREE_DOMINATE:
        names = top if counts.gene_names is None else counts.gene_names[top]
        warn(
            f"{share[top].sum():.0%} of the counts in {counts.source.name} are of "
            f"{listing(names)}. Dividing by row sums flattens such features, and mirrors them in "
            "all others. Give library sizes as depth_key; for a panel of antibodies, give every "
            "cell the same."
        )


def advise_on_log1p(counts: Counts) -> None:
    """Say where the counts came from, and warn if `sl.pp.log1p` would flatten them."""
    if recovery := describe_recovery(counts):
        logging.info(recovery)
    depths = np.sort(counts.depth[counts.depth > 0])
    if counts.matrix.shape[1] == 1:
        warn(
            "With a single feature, each count is its own library size, so log1p flattens the "
            "values. Use sc.pp.log1p, or sl.pp.latent_log with depth_key."
        )
    elif depths.size:
        typical = depths[np.searchsorted(np.cumsum(depths), depths.sum() / 2)]
        if typical > _MOSTLY_EMPTY * np.median(depths):
            warn(
                f"Most barcodes are nearly empty: the median has {np.median(depths):,.0f} counts, "
                f"and half of all counts are in those with {typical:,.0f} or more. log1p shrinks "
                "every value as at the median depth, which flattens the real cells. Call "
                "sc.pp.filter_cells first."
            )
