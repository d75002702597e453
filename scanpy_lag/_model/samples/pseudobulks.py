"""Merge the libraries of a sample into one pseudobulk, and allow for their covariates.

Libraries of one donor and condition are no replicates of that condition, so they are tested as one
pseudobulk. But they may differ in a covariate x, such as the run. A regression among the libraries
of each pseudobulk estimates its effect as b, with the precision matrix P. The pseudobulk then has

    count = Σ count[l],    depth = Σ depth[l] exp(x[l] · b),    covariates = the mean of x[l].

The regression of the pseudobulks fits only what b has missed, under a prior of precision P. So an
effect that the libraries measure well costs no degree of freedom, one that they do not measure is
fitted between the pseudobulks, and the error of b reaches the p-value.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..types import Floats, Ints
from .dispersion import START_DISPERSION, common_dispersion
from .regression import BlockDesign, Residuals, information_at, regress, regress_for_residuals

# The SD of a weak prior on b, in natural logs per SD of a covariate. It keeps b finite for a gene
# that one run lacks, and 0 for a covariate in which no pseudobulk's libraries differ.
_EFFECT_SD = 3.0
_LEAST_FREEDOM = 0.9  # to measure the dispersion of libraries; one degree, less rounding


class DesignPart(NamedTuple):
    """The paired or the unpaired samples of a comparison. Two parts share no sample."""

    #: Their libraries, as rows of the comparison's counts, in the order of their pseudobulks.
    libraries: Ints
    #: The covariates of those libraries. Its blocks are the pseudobulks.
    of_libraries: BlockDesign
    #: The mean covariates of the pseudobulks, and a last column that is 1 on the tested side.
    of_pseudobulks: BlockDesign

    @property
    def side_of_libraries(self) -> Floats:
        return self.of_pseudobulks.columns[self.of_libraries.block, -1]

    @property
    def libraries_per_pseudobulk(self) -> float:
        return self.libraries.size / self.of_pseudobulks.block.size


class Dispersions(NamedTuple):
    #: Among the libraries of one pseudobulk, and among the pseudobulks.
    of_libraries: float
    of_pseudobulks: float


class Pseudobulks(NamedTuple):
    #: Pseudobulks × genes.
    counts: Floats
    depth: Floats
    #: P, with zeros for the last column of the design. None if each pseudobulk is one library.
    prior_precision: Floats | None

    def select(self, genes: Ints) -> "Pseudobulks":
        precision = None if self.prior_precision is None else self.prior_precision[genes]
        return Pseudobulks(self.counts.take(genes, 1), self.depth.take(genes, 1), precision)


def merge_libraries(
    counts: Floats, depth: Floats, part: DesignPart, library_dispersion: float
) -> Pseudobulks:
    """Sum the counts and depths of libraries × genes into pseudobulks."""
    if part.libraries_per_pseudobulk == 1:
        return Pseudobulks(counts, depth, None)
    design = part.of_libraries
    weak_prior = _weak_prior(design)
    fit = regress(counts, depth, design, library_dispersion, weak_prior)
    covariance = information_at(fit.mean, design, library_dispersion, weak_prior).covariance
    adjusted_depth = depth * np.exp(design.columns @ fit.coefficients.T)
    precision = np.pad(np.linalg.inv(covariance), ((0, 0), (0, 1), (0, 1)))
    return Pseudobulks(design.sum_blocks(counts), design.sum_blocks(adjusted_depth), precision)


def fit_dispersions(counts: Floats, depth: Floats, part: DesignPart) -> Dispersions:
    """Fit the two common dispersions to some abundant genes."""
    fit_libraries = partial(
        regress_for_residuals,
        counts,
        depth,
        part.of_libraries,
        prior_precision=_weak_prior(part.of_libraries),
    )
    measured = None
    if np.median(fit_libraries(START_DISPERSION).freedom.sum(axis=0)) > _LEAST_FREEDOM:
        measured = common_dispersion(fit_libraries)

    def of_libraries(of_pseudobulks: float) -> float:
        # At worst, all the noise of a pseudobulk is that of its libraries, which it has averaged.
        return of_pseudobulks * part.libraries_per_pseudobulk if measured is None else measured

    def fit_pseudobulks(dispersion: float) -> Residuals:
        sums, sizes, precision = merge_libraries(counts, depth, part, of_libraries(dispersion))
        return regress_for_residuals(sums, sizes, part.of_pseudobulks, dispersion, precision)

    of_pseudobulks = common_dispersion(fit_pseudobulks)
    return Dispersions(of_libraries(of_pseudobulks), of_pseudobulks)


def _weak_prior(design: BlockDesign) -> Floats:
    return np.eye(design.columns.shape[1]) / _EFFECT_SD**2
