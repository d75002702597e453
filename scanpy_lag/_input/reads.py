"""Reads without UMIs: how many each molecule gave, and whether counts look amplified.

Amplification multiplies a cell's counts, but detects no more genes. So a cell is taken to have as
many molecules as the mean expression profile needs to detect as many genes as the cell has.
"""

from functools import partial
from operator import add
from typing import NamedTuple

import numpy as np

from .._model.block_matrix import BlockMatrix, per_entry
from .._model.types import Block, Floats

_MOLECULES = np.geomspace(0.1, 1e11, 241)  # where the detection curve is tabulated
# Cells of one kind detect fewer genes than the mean profile, so UMI counts get estimates of up to
# about this. A cell below it, with the usual share of ones, is left as it is.
_UMI_LIMIT = 3.0
# Amplified counts have less than this share of the ones that their number of genes implies.
_FEW_ONES = 0.45
# On a panel many zeros are real, which looks like a few reads per molecule.
_PANEL_GENES, _PANEL_LIMIT = 500, 12.0
_MIN_ZEROS = 20  # with fewer, detection says too little
_AMPLIFIED_CELLS = 0.1  # the share of cells from which a data set counts as amplified


class Amplification(NamedTuple):
    #: For each cell; 1 or more.
    reads_per_molecule: Floats
    #: Each gene's mean share of a cell's reads.
    profile: Floats


def estimate_amplification(counts: BlockMatrix, profile: Floats | None = None) -> Amplification:
    """`profile` is that of a reference, NaN for genes that it lacks. By default it is measured."""
    if profile is None or np.isnan(profile).all():
        sums = counts.reduce(_sum_shares, add, label="Measuring the mean profile")
        profile = sums / max(sums.sum(), 1e-300)
    known = ~np.isnan(profile)
    parts = counts.map(partial(_describe_rows, known), label="Estimating reads per molecule")
    ratio, ones = _compare(profile[known], *np.hstack(list(parts)))
    is_umi = (ratio < _UMI_LIMIT) & (ones > _FEW_ONES)
    return Amplification(np.where(is_umi, 1.0, np.maximum(ratio, 1.0)), profile)


def looks_amplified(sample: Block) -> bool:
    rows = _describe_rows(np.ones(sample.shape[1], bool), sample)
    profile = _sum_shares(sample)
    seen = np.count_nonzero(profile)
    tested = (rows[1] >= _MIN_ZEROS) & (seen - rows[1] >= max(_MIN_ZEROS, 0.02 * seen))
    if not tested.any():
        return False
    ratio, ones = _compare(profile, *rows)
    limit = _UMI_LIMIT if seen > _PANEL_GENES else _PANEL_LIMIT
    amplified = tested & (ratio > limit) & (ones < _FEW_ONES)
    return bool(amplified.sum() > _AMPLIFIED_CELLS * np.count_nonzero(rows[1]))


def _sum_shares(block: Block) -> Floats:
    shares = block.data / per_entry(block, block.sum(axis=1))
    return np.bincount(block.indices, shares, block.shape[1])


def _describe_rows(genes: np.ndarray, block: Block) -> Floats:
    """Give each row's total, its number of genes, and its number of ones, among `genes`."""
    row, used = per_entry(block, np.arange(block.shape[0])), genes[block.indices]
    terms = (block.data * used, used, used & (block.data < 1.5))
    return np.array([np.bincount(row, each, block.shape[0]) for each in terms])


def _compare(
    profile: Floats, total: Floats, n_genes: Floats, n_ones: Floats
) -> tuple[Floats, Floats]:
    """Give each cell's reads per molecule, and its ones as a share of those expected."""
    # Genes of nearly equal share are pooled, so that the curve costs little.
    shares = profile[profile > 0] / np.maximum(profile.sum(), 1e-300)
    pool = np.unique(np.rint(16 * np.log(shares)), return_inverse=True)[1]
    size = np.bincount(pool)
    expected = np.outer(_MOLECULES, np.bincount(pool, shares) / size)
    detected, ones = -np.expm1(-expected) @ size, (expected * np.exp(-expected)) @ size
    log_molecules = np.interp(n_genes, detected, np.log(_MOLECULES))
    # A cell that has every gene may have had any number of molecules.
    ratio = np.where(n_genes < shares.size, total / np.exp(log_molecules), 1.0)
    return ratio, n_ones / np.maximum(np.interp(log_molecules, np.log(_MOLECULES), ones), 1e-9)
