import numpy as np
import scanpy as sc
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scanpy import logging
from scipy import sparse

from .._fit.reuse import find_model
from .._input.arguments import positive_integer
from .._input.source import require_anndata
from .._model.block_matrix import per_entry, with_data
from .._model.kernels.parallel import one_blas_thread
from .._model.types import Block, Floats
from .._steps.embedding_origin import lies_in_pca
from .._store.pca_record import pca_keys, require_space
from .._store.stored import read_stored
from ._style import BLUE, ORANGE, finish, legend, panels

_MAX_CELLS = 20_000  # a correlation is then good to 0.01


def depth_dependence(
    adata: AnnData,
    n_comps: int = 10,
    *,
    pca_key: str | None = None,
    target_sum: float | None = None,
    lag_key: str = "lag",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot how strongly each principal component follows depth, ours beside log1p's.

    Bars are absolute correlations with log depth. The comparison is ``normalize_total``, ``log1p``
    and ``sc.pp.pca`` on the same genes, for at most 20,000 random cells. Cell types often differ in
    depth, so a high bar is not always an artefact.

    Parameters
    ----------
    adata
        After :func:`~scanpy_lag.pp.pca`.
    n_comps
        How many components to show.
    pca_key
        The `key_added` of :func:`~scanpy_lag.pp.pca`.
    target_sum
        What to normalise to for log1p. The default is the median depth, as in scanpy.
    lag_key
        The `key_added` of :func:`~scanpy_lag.pp.latent_log`.
    ax
        The axes to draw in.
    show
        Show the figure instead of returning the axes. The default is scanpy's `autoshow`.

    Returns
    -------
    The axes, unless shown.

    Examples
    --------
    >>> import scanpy_lag as sl
    >>> adata = sl.datasets.pbmc700()
    >>> sl.pp.latent_log(adata, depth_key="n_counts")
    >>> sl.pp.pca(adata)
    >>> ax = sl.pl.depth_dependence(adata, show=False)
    """
    require_anndata(adata)
    counts = find_model(read_stored(adata, lag_key)).counts
    depth = counts.depth
    obsm_key, varm_key, uns_key = pca_keys(pca_key)
    require_space(adata, uns_key, "adata")
    genes = np.flatnonzero(np.asarray(adata.varm[varm_key]).any(axis=1))
    cells = np.flatnonzero(depth > 0)
    cells = np.sort(np.random.default_rng(0).permutation(cells)[:_MAX_CELLS])
    ours = np.asarray(adata.obsm[obsm_key])[cells]
    n_comps = min(
        positive_integer(n_comps, "n_comps"), ours.shape[1], genes.size - 1, cells.size - 1
    )
    factor = np.zeros(adata.n_obs)
    factor[cells] = (target_sum or np.median(depth[cells])) / depth[cells]
    blocks = counts.matrix.select(genes).map(_log1p, factor, label="Computing log1p")
    logged = sparse.vstack(list(blocks))
    with one_blas_thread:
        theirs = sc.pp.pca(sparse.csr_matrix(logged), n_comps=n_comps)

    (axes,) = panels(ax, 1)
    for shift, scores, color, label in (
        (-0.2, theirs, ORANGE, "log1p"),
        (0.2, ours, BLUE, _label_of_scores(adata, obsm_key, uns_key)),
    ):
        correlation = _correlation(scores[:, :n_comps], np.log(depth[cells]))
        axes.bar(np.arange(1, n_comps + 1) + shift, correlation, 0.4, color=color, label=label)
    axes.set(xlabel="principal component", ylabel="|correlation with log depth|", ylim=(0, 1))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.margins(x=0.01)
    legend(axes, "upper right")
    return finish(axes, show)


def _label_of_scores(adata: AnnData, obsm_key: str, uns_key: str) -> str:
    if lies_in_pca(adata, obsm_key, uns_key):
        return "latent log"
    logging.info(f'adata.obsm["{obsm_key}"] has changed since its PCA, and is shown as it is now.')
    return obsm_key


def _log1p(block: Block, factor: Floats) -> Block:
    """Normalise and log the rows that have a factor, and drop the others."""
    block, factor = block[np.flatnonzero(factor)], factor[factor > 0]
    return with_data(block, np.log1p(block.data * per_entry(block, factor)).astype(np.float32))


def _correlation(scores: Floats, log_depth: Floats) -> Floats:
    scores, log_depth = scores - scores.mean(axis=0), log_depth - log_depth.mean()
    norms = np.linalg.norm(scores, axis=0) * np.linalg.norm(log_depth)
    return np.abs(log_depth @ scores) / np.maximum(norms, 1e-9)
