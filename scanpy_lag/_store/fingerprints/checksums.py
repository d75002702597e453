"""The fingerprints that any change alters: of a fit, of a matrix's rows, and of a PCA's axes."""

import zlib

import numpy as np

from ..._model.block_matrix import BlockMatrix
from ..._model.types import Block, Floats, Ints


def fit_checksum(spot_checks: Ints | None, depth: Floats, mu: Floats) -> str:
    """Give a checksum of a fit's cells and prior, which changes if cells or genes are dropped.

    It adds up the bits of each array as integers, so it does not depend on their order.
    """
    arrays = (np.zeros(1, np.uint64) if spot_checks is None else spot_checks, depth, mu)
    sums = [int(np.ascontiguousarray(array).view(np.uint64).sum()) for array in arrays]
    return "-".join(f"{total:x}" for total in sums)


def axes_checksum(loadings: Floats) -> int:
    """Give a checksum of a PCA's loadings, at the precision with which they are stored."""
    return zlib.crc32(np.ascontiguousarray(loadings, np.float32).tobytes())


def row_checksums(counts: BlockMatrix) -> Floats:
    """Give one number for each row, such that rows with equal numbers are equal."""
    return np.concatenate(list(counts.map(_weighted_sums, label="Comparing counts")))


def _weighted_sums(block: Block) -> Floats:
    return block @ np.random.default_rng(0).uniform(1, 2, block.shape[1])
