"""The numerical parts of the test on samples, each against an independent answer."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from scanpy_lag._model.samples.composition import change_of_unchanged_genes
from scanpy_lag._model.samples.moderation import GeneDispersions, _on_grid
from scanpy_lag._model.samples.profiles import DISPERSIONS, full_profile
from scanpy_lag._model.samples.pseudobulks import Pseudobulks
from scanpy_lag._model.samples.regression import BlockDesign, regress, regress_for_residuals
from tests.checks import close


@pytest.mark.parametrize("prior_precision", [0, 20])
def test_the_regression_maximises_the_likelihood(prior_precision):
    rng = np.random.default_rng(0)
    block, columns = np.repeat([0, 1, 2], [2, 4, 6]), rng.normal(size=(12, 2))
    depth = rng.uniform(1, 4, (12, 5))
    counts = rng.poisson(10 * depth * rng.lognormal(0, 0.5, depth.shape)).astype(float)
    design, precision = BlockDesign(block, columns), prior_precision * np.eye(2)
    fit, _, _, freedom = regress_for_residuals(counts, depth, design, 0.1, precision)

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
        close(freedom.sum(axis=0), 12 - 5, 0.1)


def test_the_interpolated_likelihood_of_the_dispersion_is_cox_and_reids():
    rng, side = np.random.default_rng(0), np.repeat([0.0, 1.0], 5)
    depth = np.tile(rng.uniform(5, 200, (10, 1)), 4)
    counts = rng.poisson(depth * rng.lognormal(0, [0.05, 0.2, 0.5, 1], (10, 4))).astype(float)
    design, grid = BlockDesign(np.zeros(10, int), side[:, None]), np.linspace(-8, 2, 21)
    full = full_profile(Pseudobulks(counts, depth, None), design)
    found = _on_grid(full.saturated, grid) - np.expm1(_on_grid(np.log1p(full.misfit), grid)) / 2

    def log_likelihood(dispersion):
        mean, size = regress(counts, depth, design, dispersion).mean, 1 / dispersion
        information = (mean / (1 + dispersion * mean)).reshape(2, 5, 4).sum(axis=1).prod(axis=0)
        of_counts = stats.nbinom.logpmf(counts, size, size / (size + mean)).sum(axis=0)
        return of_counts - np.log(information) / 2

    expected = np.transpose([log_likelihood(each) for each in np.exp(grid)])
    close(special.softmax(found, axis=1), special.softmax(expected, axis=1), 0.02)


def test_the_centre_is_steady_where_nearly_all_genes_change():
    """A narrow class of unchanged genes would settle on a different bump in each draw."""
    rng, variance = np.random.default_rng(0), np.full(700, 0.04**2)
    centres = [change_of_unchanged_genes(rng.normal(0.2, 0.5, 700), variance) for _ in range(12)]
    close(centres, 0.2, 0.1)


@pytest.mark.parametrize("freedom", [5, 30])
def test_large_counts_under_a_flat_prior_give_students_test(freedom):
    """The variance of the effect is then α itself, and the residuals estimate it as 0.01."""
    grid = np.linspace(*np.log(DISPERSIONS[[0, -1]]), 200)
    log_likelihood = -freedom / 2 * (grid + 0.01 * np.exp(-grid))
    dispersions = GeneDispersions(grid, special.log_softmax(log_likelihood)[None])
    variance = DISPERSIONS[:, None]
    width = special.ndtri(0.975) * dispersions.widening(variance) * np.sqrt(dispersions.typical())
    close(width, 0.1 * stats.t.ppf(0.975, freedom), 1e-3)
    score = dispersions.score(0.4**2 / variance, np.inf * variance)
    close(score, stats.norm.isf(stats.t.sf(4, freedom)), 0.02)
