"""The covariates of the prior mean, which for cell i and one gene is x_i · coefficients.

Many cells have the same row x_i of the design matrix: with one categorical covariate, there are
only as many different rows as levels. Each distinct row is called a *pattern*. We store the
patterns once, and for each cell only the number of its pattern.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from .types import Floats, Ints, Mask

#: The SD of the normal prior on effects, in natural logs per level or per SD of a numeric column.
#: It is wide enough to leave measured effects alone, and keeps the effect finite for a gene that
#: has no counts in one level.
_EFFECT_SD = 3.0


@dataclass(frozen=True)
class Design:
    """The distinct rows (patterns) of a design matrix whose column 0 is the intercept.

    The rows are sparse. Pattern `p` has `values[p, k]` in column `columns[p, k]`, with one *slot*
    `k` for the intercept and one for each covariate, however many levels that has.
    """

    columns: Ints
    values: Floats
    #: The mean design row of the cells that the prior was fitted to.
    centre: Floats
    #: The columns of each categorical covariate. Its first level is the baseline, and has none.
    level_columns: tuple[slice, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached tables out of pickles, since only a fit needs them."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def intercept(cls) -> Self:
        """Make the design without covariates, which gives every cell the same prior mean."""
        return cls(np.zeros((1, 1), np.int64), np.ones((1, 1)), np.ones(1))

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
        mean_square = ((coefficients @ (rows.T @ rows)) * coefficients).sum(axis=1) / pattern.size
        return mean_square - (coefficients @ rows.mean(axis=0)) ** 2

    @cached_property
    def penalty(self) -> tuple[Floats, Floats]:
        """The precision matrix of the weak prior on the coefficients, as (d, U) of diag(d) - U' U.

        U has a row for each categorical covariate. It makes the prior one on the spread of all the
        levels around their mean, so that the choice of the baseline does not matter.
        """
        diagonal = np.full(self.centre.size, _EFFECT_SD**-2)
        diagonal[0] = 0  # the intercept is free
        means = np.zeros((len(self.level_columns), diagonal.size))
        for row, columns in zip(means, self.level_columns, strict=True):
            row[columns] = 1 / (_EFFECT_SD * np.sqrt(row[columns].size + 1))
        return diagonal, means

    @cached_property
    def entries(self) -> tuple[Ints, Ints, Ints]:
        """List the entries of the lower triangle of x x' that some pattern x fills.

        Two levels of one covariate never meet, so there are about as many entries as levels, and
        not their square. The list begins with the whole first column. The result is the entries'
        rows, their columns, and for each pattern and pair of its slots the place in the list.
        """
        size = self.centre.size
        first, second = (self.columns[:, slots] for slots in np.tril_indices(self.columns.shape[1]))
        filled = np.minimum(first, second) * size + np.maximum(first, second)
        listed = np.union1d(np.arange(size), filled)
        column, row = np.divmod(listed, size)
        return row, column, np.ascontiguousarray(np.searchsorted(listed, filled))

    def independence(self, n_columns: int) -> float:
        """Tell how far the first columns are from being collinear, on a scale from 0 to 1.

        This is the least eigenvalue of their normalised inner products. The levels of one covariate
        are orthogonal, so those of the largest are projected out first, which leaves few columns.
        """
        matrix = self.matrix(np.arange(self.n_patterns))[:, :n_columns]
        matrix = matrix.multiply(1 / np.sqrt(matrix.power(2).sum(axis=0))).tocsc()
        all_columns = np.arange(n_columns)
        largest = max((all_columns[each] for each in (slice(0), *self.level_columns)), key=len)
        others = matrix[:, np.setdiff1d(all_columns, largest)]
        shared = matrix[:, largest].T @ others
        return float(np.linalg.eigvalsh((others.T @ others - shared.T @ shared).toarray())[0])
