"""The start of the road: the counts of one matrix, with any depths that an earlier fit left."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scanpy import logging

from ..._input.columns.depth import OWN_UNIT
from ..._input.source import Source, find_source
from ..._input.values.checked_counts import CheckedCounts, ValueKind, check_counts
from ..._matrix.block_matrix import BlockMatrix
from ..._matrix.open import open_matrix
from ..._store.formats.corrections import SIZE_FACTOR
from ..._store.formats.fit_fields import CellFields, read_cell_fields
from ..._store.formats.fit_record import FitRecord, read_record
from ..._store.formats.spot_check import passes_spot_check


def read_counts(
    source: Source,
    matrix: BlockMatrix,
    key: str,
    depth_key: str | ArrayLike | None = None,
    *,
    values: ValueKind = "auto",
    target_sum: float = 1e6,
    guess: bool = True,
) -> CheckedCounts:
    """Check the values. If genes were dropped since the fit under `key`, keep its depths."""
    adata = source.adata
    earlier = None if adata is None else read_cell_fields(adata, key)
    checked = check_counts(
        source,
        matrix,
        depth_key,
        values=values,
        target_sum=target_sum,
        earlier_depth=None if earlier is None else earlier.library_size,
        guess=guess,
    )
    if earlier is None or depth_key is not None:
        return checked
    record = read_record(adata, key)
    if not _depths_still_hold(source, checked, earlier, record, target_sum):
        return checked
    if not np.allclose(earlier.library_size, checked.depth):
        logging.info(f'Kept the depths in adata.obs["{key}_depth"], from the earlier fit.')
    n_genes = max(checked.n_genes, record.n_genes if record else 0)
    if not (record and record.n_genes) and (earlier.library_size > 1.000001 * checked.depth).any():
        n_genes += 1  # some were dropped; how many is not known
    return replace(checked, depth=earlier.library_size, n_genes=n_genes)


def read_or_find_kept(
    source: Source,
    matrix: BlockMatrix,
    key: str,
    depth_key: str | ArrayLike | None,
    values: ValueKind,
    target_sum: float,
) -> tuple[Source, CheckedCounts]:
    """Read the counts, or if X has none left, the layer in which the drop-in has kept them."""
    read = partial(read_counts, depth_key=depth_key, values=values, target_sum=target_sum)
    adata = source.adata
    if adata is None or source.layer or SIZE_FACTOR not in adata.obs.columns:
        return source, read(source, matrix, key)
    record = read_record(adata, "lag")
    if (kept := (record and record.layer) or "counts") not in adata.layers:
        return source, read(source, matrix, key)
    with suppress(ValueError):
        return source, read(source, matrix, key, guess=False)
    source = find_source(adata, kept)
    logging.info(f"Took the counts from {source.name}.")
    matrix = open_matrix(source.matrix, source.name, n_jobs=matrix.n_jobs)
    cells = read_cell_fields(adata, "lag")
    checked = read(source, matrix, "lag", values="counts" if values == "auto" else values)
    if (
        depth_key is None
        and cells
        and passes_spot_check(checked.counts, source.var_names, cells.spot_check)
    ):
        checked = replace(checked, depth=cells.library_size)  # they follow the user's factors
    return source, checked


def _depths_still_hold(
    source: Source,
    checked: CheckedCounts,
    earlier: CellFields,
    record: FitRecord | None,
    target_sum: float,
) -> bool:
    if record and record.n_genes and checked.n_genes >= record.n_genes:
        return False
    if record and (record.options.shown.target_sum < OWN_UNIT) != (target_sum < OWN_UNIT):
        return False
    same = passes_spot_check(checked.counts, source.var_names, earlier.spot_check)
    if same is False or not earlier.depth.all(where=checked.depth > 0):
        return False
    if record and record.n_genes:
        return True
    if same:  # unless they are in a unit of the user's own
        return bool(earlier.library_size.sum() > checked.depth.sum() / 2)
    return bool((earlier.library_size >= 0.999 * checked.totals).all())  # type: ignore[operator]


def describe_recovery(source: Source, checked: CheckedCounts) -> str | None:
    """Say how counts were had from normalised values, if they were."""
    if checked.size_factor is None:
        return None
    found = f"{source.name} is {'log-' * checked.logged}normalised"
    if checked.layer != source.layer:
        return f'{found}; recovered the counts behind it from adata.layers["{checked.layer}"].'
    if checked.whole:
        return f"{found}; recovered the whole counts behind it."
    return f"{found}; recovered counts that are not whole from the library sizes."
