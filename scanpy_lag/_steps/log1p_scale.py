"""The depth and the scale at which `sl.pp.log1p` reads its input.

Without a given prior, they are the medians of the cells at hand. With one, they must not depend on
those cells, or samples that were transformed apart could not be joined. The prior then supplies the
typical depth, and samples that were each normalised to their own median are put on one scale.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scanpy import logging

from .._counts.counts import Counts
from .._messages import warn
from .._model.types import Floats
from .._store.log1p_record import LOG1P_TARGET_SUM
from .._store.named_prior import NamedPrior

#: The typical depth for a prior that records none. It is a usual one for droplet data.
_DEFAULT_DEPTH = 2500.0
#: Totals that were recovered from values in float32 are equal if they agree within this share.
_SAME = 1e-5


class InputScale(NamedTuple):
    typical_depth: float
    typical_divisor: float
    #: What the input is multiplied by before it is transformed.
    multiplier: float
    #: What each cell's counts are divided by to give that product.
    divisor: Floats


def plain_prior(prior: NamedPrior) -> NamedPrior:
    """Keep what describes the average cell, since each gene gets one function for all cells."""
    prior = prior.in_unit(LOG1P_TARGET_SUM)
    parameters = replace(prior.parameters, beta=prior.parameters.beta[:, :0])
    return replace(prior, parameters=parameters, covariates=(), factors=None, batches=None)


def choose_scale(counts: Counts, prior: NamedPrior | None) -> InputScale:
    """Choose the typical cell. `prior` is the one that the user passed, if any."""
    is_normalised = counts.origin.divisor is not None
    divisor = counts.origin.divisor if is_normalised else np.ones(counts.depth.size)
    assert divisor is not None
    has_counts = counts.depth > 0
    if prior is None:
        typical_depth = float(np.median(counts.depth[has_counts]))
        return InputScale(typical_depth, float(np.median(divisor[has_counts])), 1.0, divisor)

    typical_depth = _typical_depth_of(prior)
    if not (is_normalised and has_counts.any()):
        if prior.normalised_to is not None and has_counts.any():
            warn(
                f"The prior's reference was normalised before log1p, and {counts.source.name} is "
                "not, so their values will not be comparable. Call sc.pp.normalize_total first."
            )
        return InputScale(typical_depth, 1.0, 1.0, divisor)

    own_total = float(np.median(counts.depth[has_counts] / divisor[has_counts]))
    total = prior.normalised_to or _chosen_total(own_total, divisor[has_counts]) or typical_depth
    if np.isclose(total, own_total, rtol=_SAME, atol=0):
        return InputScale(typical_depth, typical_depth / total, 1.0, divisor)
    logging.info(
        f"{counts.source.name} is normalised to {own_total:,.0f} counts. It is rescaled to the "
        f"prior's {total:,.0f}, so that it can be joined with other samples."
    )
    multiplier = total / own_total
    return InputScale(typical_depth, typical_depth / total, multiplier, divisor / multiplier)


def _typical_depth_of(prior: NamedPrior) -> float:
    if prior.typical_depth is not None:
        return prior.typical_depth
    logging.warning(
        "This prior does not record the depth of its cells, so log1p assumes "
        f"{_DEFAULT_DEPTH:,.0f} counts. If yours are far from that, take the prior anew with "
        "sl.Prior.from_anndata(reference)."
    )
    return _DEFAULT_DEPTH


def _chosen_total(total: float, divisor: Floats) -> float | None:
    """Give the `target_sum` that the user chose, such as 10,000, or None if it is of the sample."""
    round_total = float(f"{total:.0e}")  # one significant digit
    is_round = np.isclose(total, round_total, rtol=_SAME, atol=0)
    is_own_median = np.isclose(np.median(divisor), 1, rtol=_SAME, atol=0)
    return round_total if is_round and not is_own_median else None
