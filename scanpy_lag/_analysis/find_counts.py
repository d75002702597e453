"""Find the counts behind a stored result again, after the user's other steps."""

from collections.abc import Iterator

import numpy as np
from anndata import AnnData
from scanpy import logging

from .._input.source import find_source, require_anndata
from .._input.values.detect_transforms import is_log1p, looks_logged
from .._input.values.recover import comes_out_whole, recover
from .._input.values.scan import scan, scan_block
from .._matrix.block_matrix import BlockMatrix
from .._matrix.blocks import RowScaling
from .._matrix.open import open_matrix
from .._model.counts import Block
from .._store.fit_fields import StoredFit, read_fit


def find_counts(
    adata: AnnData, key: str, n_jobs: int | None = None
) -> tuple[StoredFit, BlockMatrix]:
    """Return the result stored under `key`, and its counts."""
    require_anndata(adata)
    result = read_fit(adata, key)
    place = "adata.X" if result.layer is None else f'adata.layers["{result.layer}"]'
    if _has_matrix(adata, result.layer):
        opened = open_matrix(find_source(adata, result.layer).matrix, place, n_jobs=n_jobs)
        if _unchanged(
            opened.head(), result, logged_since=result.layer is None and "log1p" in adata.uns
        ):
            return result, opened.scaled_by(RowScaling(result.factor, result.whole))
    if result.whole:
        for name, opened in _candidates(adata, result, n_jobs):
            if (counts := _as_counts(adata, opened, name, result)) is not None:
                logging.info(f"{place} has changed; took the counts from {name}.")
                return result, counts
    msg = (
        f'{place} no longer holds the counts that adata.uns["{key}"] was computed from. Keep them '
        'in a layer (adata.layers["counts"] = adata.X.copy()) before transforming X, and run '
        'sl.pp.latent_log(adata, layer="counts").'
    )
    raise ValueError(msg)


def _has_matrix(adata: AnnData, layer: str | None) -> bool:
    return adata.X is not None if layer is None else layer in adata.layers


def _unchanged(head: Block, result: StoredFit, *, logged_since: bool) -> bool:
    rows = scan_block(head)
    if not np.isfinite(rows.total).all() or (rows.smallest < 0).any():
        return False
    if not result.whole:
        # Real values cannot be verified, but normalising or logging them shows.
        depth = result.depth[: head.shape[0]]
        normalised = (
            result.factor is None and rows.common_total and np.ptp(depth) > 0.01 * depth.max()
        )
        return not (normalised or is_log1p(head) or (logged_since and looks_logged(rows)))
    factor = np.ones(head.shape[0]) if result.factor is None else result.factor[: head.shape[0]]
    return comes_out_whole(head, factor)


def _candidates(
    adata: AnnData, result: StoredFit, n_jobs: int | None
) -> Iterator[tuple[str, BlockMatrix]]:
    for layer in dict.fromkeys((result.layer, "counts", None)):
        if _has_matrix(adata, layer):
            source = find_source(adata, layer)
            yield source.name, open_matrix(source.matrix, source.name, n_jobs=n_jobs)
    if adata.raw is not None and adata.raw.var_names.is_unique and adata.var_names.is_unique:
        genes = adata.raw.var_names.get_indexer(adata.var_names)
        if (genes >= 0).all():
            yield "adata.raw", open_matrix(adata.raw.X, "adata.raw", n_jobs=n_jobs).select(genes)


def _as_counts(
    adata: AnnData, opened: BlockMatrix, name: str, result: StoredFit
) -> BlockMatrix | None:
    """Accept whole counts, or normalised ones."""
    try:
        rows = scan(opened, name, adata.obs_names)
    except ValueError:
        return None
    if rows.whole:
        return opened
    factor = recover(opened, rows, [result.depth], adata.obs_names)
    return None if factor is None else opened.scaled_by(RowScaling(factor, whole=True))
