"""From the posterior mode to the value that the user gets, and back:

    value = scale × (mode - prior mean + kept mean + added offset).

The kept mean is mu if covariates are removed, and otherwise the prior mean itself. The added offset
is the cell's log offset for lag, and 0 for nlag. The kernels of `latent_logs.py` and `own_means.py`
spell out the same sum, for speed.
"""

from dataclasses import dataclass

import numpy as np

from ..types import Floats, Mask


@dataclass(frozen=True)
class ValueFormula:
    """The arguments of the methods broadcast to cells × genes."""

    mu: Floats
    remove_covariates: bool
    #: None asks for nlag. A number asks for lag, and is the log offset to add for an empty cell.
    empty_log_offset: float | None
    #: What the natural logs are multiplied by, which is 1 / log(base) for another base.
    scale: float

    def kept_mean(self, prior_mean: Floats) -> Floats:
        return self.mu if self.remove_covariates else prior_mean

    def added_offset(self, log_offset: Floats, is_empty: Mask) -> Floats:
        if self.empty_log_offset is None:
            return np.zeros(log_offset.shape)
        return np.where(is_empty, self.empty_log_offset, log_offset)

    def to_values(self, modes: Floats, prior_mean: Floats, added_offset: Floats) -> Floats:
        """Turn modes into values, in place. Terms that cancel or are 0 cost no pass."""
        if self.remove_covariates:
            modes -= prior_mean
            modes += self.mu
        if self.empty_log_offset is not None:
            modes += added_offset
        if self.scale != 1:
            modes *= self.scale
        return modes

    def to_modes(self, values: Floats, prior_mean: Floats, added_offset: Floats) -> Floats:
        """Undo `to_values`."""
        return values / self.scale - (self.kept_mean(prior_mean) - prior_mean + added_offset)
