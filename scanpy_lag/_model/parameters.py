"""The numbers that make up a prior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .types import Floats, Ints, Mask


@dataclass(frozen=True)
class Parameters:
    """A prior for each gene, in natural logs. Every field has one row per gene."""

    #: The prior mean, at the centre of the design.
    mu: Floats
    sigma2: Floats
    converged: Mask
    #: How far mu, a mean of modes, lies above the mean of the marginal likelihood.
    mu_bias: Floats
    mu_se: Floats
    #: Coefficients of the design's columns after the intercept.
    beta: Floats

    def __getitem__(self, genes: slice | Ints | Mask) -> Self:
        return replace(self, **{name: value[genes] for name, value in vars(self).items()})

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        names = vars(parts[0])
        return cls(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in names})

    def shifted(self, shift: float) -> Self:
        return replace(self, mu=self.mu + shift)

    def assign(self, genes: Ints, other: Self) -> None:
        """Overwrite the rows at `genes` with those of `other`."""
        for name, value in vars(self).items():
            value[genes] = getattr(other, name)

    def coefficients(self, centre: Floats) -> Floats:
        """Give the coefficients of all columns of the design, the intercept first."""
        return np.column_stack([self.mu - (self.beta * centre[1:]).sum(axis=1), self.beta])
