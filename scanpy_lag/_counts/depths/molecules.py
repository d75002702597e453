"""Model molecules where the counts are reads without UMIs, as from Smart-seq.

Counts and depths are both divided by each cell's reads per molecule, so rates keep their unit.
"""

from dataclasses import replace

import numpy as np
from scanpy import logging

from ..._input.reads import estimate_amplification, looks_amplified
from ..._messages import option
from ..._model.types import Floats
from ..._store.named_prior import NamedPrior
from ..counts import Counts

# Molecules get uneven numbers of reads, so most reads are of one that got more than the mean. Even
# amplification would give 1 and geometric 2; larger values mix real sets less well.
_QUANTUM = 1.4


def divide_into_molecules(
    counts: Counts, reads_per_molecule: Floats | None, read_profile: Floats | None = None
) -> Counts:
    """Apply an estimate of each cell's reads per molecule. None leaves the counts as they are."""
    if reads_per_molecule is None:
        return counts
    scaling = replace(counts.matrix.scaling, amplification=reads_per_molecule)
    return replace(
        counts,
        matrix=counts.matrix.scaled_by(scaling),
        depth=counts.depth / reads_per_molecule,
        other_kinds=tuple(
            kind._replace(depth=kind.depth / reads_per_molecule) for kind in counts.other_kinds
        ),
        read_profile=read_profile,
        quantum=_QUANTUM if np.median(reads_per_molecule) > 1 else 1.0,
    )


def estimate_molecules(counts: Counts, prior: NamedPrior | None = None) -> Counts:
    """Estimate the reads per molecule, and divide by them.

    With the read profile of a prior, a cell's molecules do not depend on the other cells.
    """
    read_profile = None
    if prior is not None and prior.read_profile is not None:
        rows = prior.locate(counts.gene_names, counts.matrix.shape[1])
        read_profile = np.where(rows >= 0, prior.read_profile[rows], np.nan)
    elif (earlier := _estimate_from_more_genes(counts)) is not None:
        return divide_into_molecules(counts, earlier)
    return divide_into_molecules(counts, *estimate_amplification(counts.matrix, read_profile))


def molecules_if_amplified(counts: Counts, prior: NamedPrior | None = None) -> Counts:
    """Switch to molecules if the counts look like reads, or if an earlier fit did so."""
    if _estimate_from_more_genes(counts) is None:
        if not looks_amplified(
            counts.sample(genes=counts.feature_kinds[0] if counts.other_kinds else None)
        ):
            return counts
        logging.info(
            f"{counts.source.name} looks amplified, as reads without UMIs are. Its molecules are "
            f"modelled, as with {option('values', 'reads')}."
        )
    return estimate_molecules(counts, prior)


def _estimate_from_more_genes(counts: Counts) -> Floats | None:
    """Give the stored fit's reads per molecule if genes were dropped since: it knew better."""
    if counts.stored_cells is None or counts.n_genes_in_depth == counts.matrix.shape[1]:
        return None
    return counts.stored_cells.reads_per_molecule
