"""What `latent_log` and `log1p` tell the user about the counts that they have found."""

import numpy as np
from scanpy import logging

from .._messages import listing, warn
from .find import Origin
from .molecules import is_amplified
from .precision import looks_rounded
from .size_factors import is_flat
from .summary import FEW_ROWS

# Row sums are no measure of depth if the largest feature, or the three largest, have this share.
_ONE_DOMINATES, _THREE_DOMINATE = 0.4, 0.7


def describe_recovery(origin: Origin) -> str | None:
    """Say how counts were had from other values, if they were."""
    reading, name = origin.reading, origin.source.name
    place = reading.place.source.name
    if reading.divisor is None:
        return None
    found = f"{name} is {'log-' * reading.logged}normalised"
    if place != name:
        return f"{found}; recovered the counts behind it from {place}."
    if reading.whole:
        return f"{found}; recovered the whole counts behind it."
    return f"{found}; recovered counts that are not whole from the library sizes."


def advise(origin: Origin, values: str) -> None:
    reading, checked, name = origin.reading, origin.checked, origin.source.name
    sample = reading.take(FEW_ROWS)
    if not reading.reproduces:
        warn(f"{name} no longer shows counts, so those in {reading.place.source.name} are read.")
    elif recovery := describe_recovery(origin):
        logging.warning(recovery)
    # Values that were rounded look amplified too, and have drawn a warning of their own.
    if values == "auto" and is_amplified(origin) and not looks_rounded(sample):
        warn(
            f"{name} looks amplified, as reads without UMIs are. Taken as it is, it makes cells "
            'sort by depth. Call latent_log with values="reads" to model molecules, or with '
            'values="counts" to confirm.'
        )
    if checked.depth is reading.totals and is_flat(reading.divisor, reading.totals) and sample.nnz:
        share = sample.sum(axis=0) / sample.sum()
        top = np.argsort(-share)[: 1 if share.max() > _ONE_DOMINATES else 3]
        if top.size == 1 or share[top].sum() > _THREE_DOMINATE:
            names = top if origin.source.var_names is None else origin.source.var_names[top]
            warn(
                f"{share[top].sum():.0%} of the counts in {name} are of {listing(names)}. Dividing "
                "by row sums flattens such features, and mirrors them in all others. Give library "
                "sizes as depth_key; for a panel of antibodies, give every cell the same."
            )
