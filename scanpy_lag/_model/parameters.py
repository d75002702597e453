"""The numbers that make up a prior: z ~ Normal(mu + (x - centre) · beta, σ²) for each gene.

Here x is a cell's row of the design matrix, and the centre is the mean row (see `design.py`).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .types import Floats, Ints, Mask


@dataclass(frozen=True)
class Parameters:
    """A prior for each gene, in natural logs. Every field has one row per gene."""

    #: The prior mean of a cell whose covariates are average.
    mu: Floats
    sigma2: Floats
    converged: Mask
    #: mu is the mean of the modes, which for a rare gene lies above the mean of the true log rates.
    #: This is mu less the marginal likelihood's estimate of that mean.
    mu_bias: Floats
    #: The standard error of mu.
    mu_se: Floats
    #: Genes × covariate columns of effects on the prior mean. The intercept is not among them.
    beta: Floats

    def __getitem__(self, genes: slice | Ints | Mask) -> Self:
        return replace(self, **{name: value[genes] for name, value in vars(self).items()})

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join the priors of consecutive sets of genes."""
        names = vars(parts[0])
        return cls(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in names})

    def shifted(self, shift: float) -> Self:
        """Add a constant to every prior mean, as a change in the unit of the rates does."""
        return replace(self, mu=self.mu + shift)

    def assign(self, genes: Ints, other: Self) -> None:
        """Overwrite the rows at `genes` with those of `other`."""
        for name, value in vars(self).items():
            value[genes] = getattr(other, name)

    def coefficients(self, centre: Floats) -> Floats:
        """Give the coefficients of all columns of the design, the intercept first."""
        return np.column_stack([self.mu - (self.beta * centre[1:]).sum(axis=1), self.beta])
