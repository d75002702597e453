"""The regression by which `genes.py` compares a matrix with the logs of some counts."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._input.source import column
from ..._model.types import Floats, Ints, Mask
from ..counts import Removed


class LinearFit(NamedTuple):
    #: Cells × genes.
    residuals: Floats
    #: Groups of cells × genes. A slope is NaN where the gene's logs do not vary in the group.
    slopes: Floats


class LinearModel:
    """Regresses each gene on its own logs and the numeric covariates, in each group of cells.

    A group is one combination of the labels and batches that were removed.
    """

    def __init__(self, obs: pd.DataFrame, rows: Ints, removed: Removed) -> None:
        labels = [*removed.labels, *removed.batches]
        columns = {key: column(obs, key).array[rows] for key in (*labels, *removed.numbers)}
        obs = pd.DataFrame(columns, index=range(rows.size))
        numbers = obs[list(removed.numbers)].to_numpy(float)
        numbers = (numbers - numbers.mean(axis=0)) / np.maximum(numbers.std(axis=0), 1e-300)
        self.design = np.column_stack([np.ones(rows.size), numbers])
        if labels:
            self.groups = list(obs.groupby(labels, observed=True).indices.values())
        else:
            self.groups = [np.arange(rows.size)]

    def fit(self, values: Floats, logs: Floats, is_used: Mask) -> LinearFit:
        """Fit by least squares, to the entries that `is_used` marks."""
        residuals, slopes = np.zeros(values.shape), []
        for rows in self.groups:
            weight = is_used[rows].astype(float)
            # With the covariates taken out of both sides, what is left is a line y = slope × x.
            y, x = _regress_out(self.design[rows], weight, values[rows], logs[rows])
            squares = (x * x).sum(axis=0)
            varies = squares > 1e-6 * (weight * logs[rows] ** 2).sum(axis=0) + 1e-30
            slope = np.divide((x * y).sum(axis=0), squares, out=np.zeros(varies.size), where=varies)
            residuals[rows] = y - slope * x
            slopes.append(np.where(varies, slope, np.nan))
        return LinearFit(residuals, np.array(slopes))


def _regress_out(design: Floats, weight: Floats, *matrices: Floats) -> list[Floats]:
    """Give the residuals of each gene of each matrix on `design`. They are 0 where `weight` is."""
    n_cells, n_terms = design.shape
    products = (design[:, :, None] * design[:, None]).reshape(n_cells, -1)
    gram = (weight.T @ products).reshape(-1, n_terms, n_terms)  # one matrix for each gene
    inverse = np.linalg.inv(gram + 1e-9 * np.eye(n_terms))
    residuals = []
    for matrix in matrices:
        coefficients = np.einsum("gij,jg->ig", inverse, design.T @ (weight * matrix))
        residuals.append(weight * (matrix - design @ coefficients))
    return residuals
