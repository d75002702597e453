"""Estimate how many reads each molecule gave, in data without UMIs.

Amplification multiplies a cell's counts, but detects no more genes. Let p be the mean expression
profile, which holds each gene's share of a cell's reads. A cell with m molecules should have

    Σ (1 - exp(-m p)) genes detected,   of which   Σ m p exp(-m p) have a single molecule.

We solve the first equation for m. The cell's reads per molecule are then its total count / m. The
second is a check: with UMIs, about that many counts are 1, and with amplification far fewer are.
"""

from functools import partial
from operator import add
from typing import NamedTuple

import numpy as np

from .._model.block_matrix import BlockMatrix, per_entry
from .._model.types import Block, Floats, Mask

#: The values of m at which the two sums are tabulated.
_MOLECULES = np.geomspace(0.1, 1e11, 241)
#: Genes whose log shares agree within 1 / this are pooled, which makes the sums cheap.
_POOLS_PER_LOG = 16
#: A cell of one type detects fewer genes than the mean profile does, so even UMI counts get
#: estimates of up to this many reads per molecule.
_UMI_LIMIT = 3.0
#: Amplified counts have less than this share of the ones that are expected.
_FEW_ONES = 0.45
#: On a panel of up to this many genes, many zeros are real. That looks like a few reads per
#: molecule, so a higher limit applies.
_PANEL_GENES, _PANEL_LIMIT = 500, 12.0
#: A cell tells of amplification only if it detects this many genes, and misses as many.
_MIN_GENES = 20
#: It must also miss this share of the genes that any cell detects.
_MIN_MISSED_SHARE = 0.02
#: A data set looks amplified if over this share of its cells do.
_AMPLIFIED_CELLS = 0.1


class Amplification(NamedTuple):
    #: One number for each cell, which is 1 or more.
    reads_per_molecule: Floats
    #: Each gene's mean share of a cell's reads.
    profile: Floats


class _Detection(NamedTuple):
    """What was detected in each cell."""

    total: Floats
    n_genes: Floats
    #: The number of genes with a count of 1.
    n_ones: Floats


def estimate_amplification(counts: BlockMatrix, profile: Floats | None = None) -> Amplification:
    """Estimate each cell's reads per molecule. A cell that looks like UMI counts gets exactly 1.

    `profile` is that of a reference, with NaN for the genes that it lacks. By default it is
    measured on these counts.
    """
    if profile is None or np.isnan(profile).all():
        sums = counts.reduce(_sum_shares, add, label="Measuring the mean profile")
        profile = sums / max(sums.sum(), 1e-300)
    in_profile = ~np.isnan(profile)
    parts = counts.map(partial(_detect, in_profile), label="Estimating reads per molecule")
    detection = _Detection(*np.hstack(list(parts)))
    reads_per_molecule, share_of_ones = _compare_with_profile(detection, profile[in_profile])
    is_umi = (reads_per_molecule < _UMI_LIMIT) & (share_of_ones > _FEW_ONES)
    return Amplification(np.where(is_umi, 1.0, np.maximum(reads_per_molecule, 1.0)), profile)


def looks_amplified(sample: Block) -> bool:
    """Tell from a sample of cells whether the counts are reads without UMIs."""
    detection = _detect(np.ones(sample.shape[1], bool), sample)
    profile = _sum_shares(sample)
    n_expressed = np.count_nonzero(profile)
    detects_enough = detection.n_genes >= _MIN_GENES
    n_missed = n_expressed - detection.n_genes
    is_tested = detects_enough & (n_missed >= max(_MIN_GENES, _MIN_MISSED_SHARE * n_expressed))
    if not is_tested.any():
        return False
    reads_per_molecule, share_of_ones = _compare_with_profile(detection, profile)
    limit = _UMI_LIMIT if n_expressed > _PANEL_GENES else _PANEL_LIMIT
    is_amplified = is_tested & (reads_per_molecule > limit) & (share_of_ones < _FEW_ONES)
    return bool(is_amplified.sum() > _AMPLIFIED_CELLS * np.count_nonzero(detection.n_genes))


def _sum_shares(block: Block) -> Floats:
    """Sum over the cells each gene's share of the cell's counts."""
    shares = block.data / per_entry(block, block.sum(axis=1))
    return np.bincount(block.indices, shares, block.shape[1])


def _detect(genes: Mask, block: Block) -> _Detection:
    """Count what each row has in these genes."""
    n_rows = block.shape[0]
    row, is_used = per_entry(block, np.arange(n_rows)), genes[block.indices]
    return _Detection(
        total=np.bincount(row, block.data * is_used, n_rows),
        n_genes=np.bincount(row, is_used, n_rows),
        n_ones=np.bincount(row, is_used & (block.data < 1.5), n_rows),
    )


def _compare_with_profile(detection: _Detection, profile: Floats) -> tuple[Floats, Floats]:
    """Give each cell's reads per molecule, and its number of ones over the number expected."""
    shares = profile[profile > 0] / np.maximum(profile.sum(), 1e-300)
    _, pool = np.unique(np.rint(_POOLS_PER_LOG * np.log(shares)), return_inverse=True)
    pool_size = np.bincount(pool)
    mean_count = np.outer(_MOLECULES, np.bincount(pool, shares) / pool_size)  # m p
    expected_genes = -np.expm1(-mean_count) @ pool_size
    expected_ones = (mean_count * np.exp(-mean_count)) @ pool_size

    log_molecules = np.interp(detection.n_genes, expected_genes, np.log(_MOLECULES))
    # A cell that has every gene may have had any number of molecules, so it is left as it is.
    misses_genes = detection.n_genes < shares.size
    reads_per_molecule = np.where(misses_genes, detection.total / np.exp(log_molecules), 1.0)
    ones_of_cell = np.interp(log_molecules, np.log(_MOLECULES), expected_ones)
    return reads_per_molecule, detection.n_ones / np.maximum(ones_of_cell, 1e-9)
