"""The numerical parts of the test on samples, each against an independent answer."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from scanpy_lag._model.samples.composition import change_of_unchanged_genes
from scanpy_lag._model.samples.moderation import GeneVariances
from scanpy_lag._model.samples.null_residuals import RowResiduals, null_residual
from scanpy_lag._model.samples.regression import BlockDesign, regress
from tests.checks import close


@pytest.mark.parametrize("prior_precision", [0, 20])
def test_the_regression_maximises_the_likelihood(prior_precision):
    rng = np.random.default_rng(0)
    block, columns = np.repeat([0, 1, 2], [2, 4, 6]), rng.normal(size=(12, 2))
    depth = rng.uniform(1, 4, (12, 5))
    counts = rng.poisson(10 * depth * rng.lognormal(0, 0.5, depth.shape)).astype(float)
    fit = regress(counts, depth, BlockDesign(block, columns), 0.1, prior_precision * np.eye(2))

    def cost(mean, gene):
        return -2 * stats.nbinom.logpmf(counts[:, gene], 10, 10 / (10 + mean)).sum()

    def penalised_cost(x, gene):
        mean = depth[:, gene] * np.exp(x[block] + columns @ x[3:])
        return cost(mean, gene) + prior_precision * x[3:] @ x[3:]

    for gene in range(5):
        best = optimize.minimize(penalised_cost, [2, 2, 2, 0, 0], args=(gene,))
        close(fit.coefficients[gene], best.x[3:], 2e-3)
        close(fit.deviance[gene], best.fun - cost(counts[:, gene], gene), 1e-3)
    if not prior_precision:
        close(fit.freedom, 12 - 5, 0.1)


def test_two_against_two_can_reach_small_p_values():
    """All variances are 1 here, so the tail of the prior is only that of its pseudo-genes."""
    residual = np.random.default_rng(0).chisquare(2, 800)
    variances = GeneVariances.fit(residual, np.full(800, 2.0), np.ones(800))
    assert 4.45 < np.median(variances.score(np.full(800, 40.0))) < np.sqrt(40)


def test_the_centre_is_steady_where_nearly_all_genes_change():
    """A narrow class of unchanged genes would settle on a different bump in each draw."""
    rng, variance = np.random.default_rng(0), np.full(700, 0.04**2)
    centres = [change_of_unchanged_genes(rng.normal(0.2, 0.5, 700), variance) for _ in range(12)]
    close(centres, 0.2, 0.1)


@pytest.mark.parametrize("freedom", [2, 5, 30])
def test_intervals_under_a_flat_prior_are_students(freedom):
    grid = np.linspace(-8, 14, 400)
    flat = np.zeros((1, grid.size))
    variances = GeneVariances(grid, flat, flat).given(
        np.array([3.0 * freedom]), np.array([freedom])
    )
    width = special.ndtri(0.975) * np.sqrt(variances.for_intervals())
    close(width, np.sqrt(3) * stats.t.ppf(0.975, freedom), 1e-3)


def test_the_null_residual_keeps_the_variance_that_a_gene_shows():
    """Two genes have a variance of 0.25, and one has no counts. Each gets 4 degrees of freedom."""
    mean, freedom = np.tile([2, 50, 0], (6, 1)), np.tile([1.5, 4 / 6, 0], (6, 1))
    rows = RowResiduals(mean, 0.25 * freedom, freedom)
    residual = null_residual(rows, np.tile([2, 500, 50], (6, 1)), np.full(3, 4.0))
    close(residual / 4, [0.25, 0.25, 1], 0.01)
