"""The covariates of the prior mean, which for cell i and one gene is x_i · coefficients.

Many cells have the same row x_i of the design matrix: with one categorical covariate, there are
only as many different rows as levels. Each distinct row is called a *pattern*. We store the
patterns once, and for each cell only the number of its pattern.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from .types import Floats, Ints, Mask


@dataclass(frozen=True)
class Design:
    """The distinct rows (patterns) of a design matrix whose column 0 is the intercept.

    The rows are sparse. Pattern `p` has `values[p, k]` in column `columns[p, k]`, with one `k` for
    the intercept and one for each covariate, however many levels that has.
    """

    columns: Ints
    values: Floats
    #: The mean design row of the cells that the prior was fitted to.
    centre: Floats
    #: The precision matrix of a weak Gaussian prior on the coefficients.
    penalty: Floats

    @classmethod
    def intercept(cls) -> Self:
        """Make the design without covariates, which gives every cell the same prior mean."""
        return cls(np.zeros((1, 1), np.int64), np.ones((1, 1)), np.ones(1), np.zeros((1, 1)))

    @property
    def n_patterns(self) -> int:
        return len(self.columns)

    @property
    def numeric_slots(self) -> Mask:
        """Which slots hold a numeric covariate. The intercept and levels have only 0 and 1."""
        return ((self.values != 0) & (self.values != 1)).any(axis=0)

    def matrix(self, patterns: Ints) -> sparse.csr_array:
        """Give the design matrix of cells that have these patterns."""
        columns, values = self.columns.take(patterns, axis=0), self.values.take(patterns, axis=0)
        return sparse.csr_array(
            (values.ravel(), columns.ravel(), np.arange(0, values.size + 1, values.shape[1])),
            shape=(len(patterns), self.centre.size),
        )

    def effect_variance(self, coefficients: Floats, pattern: Ints) -> Floats:
        """Give the variance of each gene's prior mean over cells of these patterns."""
        rows = self.matrix(pattern)
        mean = rows.mean(axis=0)
        covariance = (rows.T @ rows).toarray() / pattern.size - np.outer(mean, mean)
        return ((coefficients @ covariance) * coefficients).sum(axis=1)
