from collections.abc import Sequence

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from scipy import stats

from .._fit.genes import fit_genes
from .._fit.reuse import find_model
from .._fit.values import modes_in_memory
from .._input.genes import find_genes
from .._input.source import require_anndata
from .._store.stored import read_stored
from .._store.value_options import ValueOptions
from ._style import BLUE, GREY, ORANGE, finish, legend, panels, points


def gene(
    adata: AnnData,
    name: str,
    *,
    gene_symbols: str | None = None,
    lag_key: str = "lag",
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
) -> list[Axes] | None:
    """Show what the latent logarithm does to one gene, as the paper's figures do.

    The left panel has lag against log1p of the count, with the zeros marked. The right has the
    zeros' nlag against depth, under the prior's density: a deep cell's zero moves further from the
    prior mean. Both are in natural logs, and without any factors.

    Parameters
    ----------
    adata
        With counts, raw or log-normalised.
    name
        The gene.
    gene_symbols
        A column of `var` to look `name` up in, instead of `var_names`.
    lag_key
        The `key_added` of :func:`~scanpy_lag.pp.latent_log`.
    ax
        Two axes to draw in. If one is given, it is split.
    show
        Show the figure instead of returning the axes. The default is scanpy's `autoshow`.

    Returns
    -------
    The two axes, unless shown.

    Examples
    --------
    >>> import scanpy_lag as sl
    >>> adata = sl.datasets.pbmc700()
    >>> sl.pp.latent_log(adata, depth_key="n_counts")
    >>> left, right = sl.pl.gene(adata, "CD3D", show=False)
    """
    require_anndata(adata)
    model = find_model(read_stored(adata, lag_key))
    model = fit_genes(model.select(find_genes(adata, [name], gene_symbols)))
    seen, target_sum = model.counts.depth > 0, model.target_sum
    counts = model.counts.matrix.to_csr().toarray()[seen, 0]
    nlag = modes_in_memory(model, ValueOptions(target_sum))[seen, 0]
    depth, zero = model.counts.depth[seen], counts == 0
    lag = nlag + np.log(depth / target_sum)
    left, right = panels(ax, 2)

    points(left, np.log1p(counts[~zero]), lag[~zero], GREY, "count > 0", among=counts.size)
    points(left, counts[zero], lag[zero], BLUE, "count = 0", among=counts.size)
    left.axline((0, 0), slope=1, color=ORANGE, linewidth=1, label="lag = log1p")
    left.set(xlabel="log(count + 1)", ylabel="lag")
    left.set_title(name, parse_math=False)
    legend(left, "lower right")

    prior = model.prior.parameters
    mu, sigma = prior.mu[0], np.sqrt(prior.sigma2[0])
    grid = np.linspace(min(mu - 3 * sigma, nlag[zero].min(initial=mu)), mu + 3 * sigma, 200)
    density = stats.norm.pdf(grid, mu, sigma)
    height = 0.8 * density / stats.norm.pdf(mu, mu, sigma)
    right.fill_between(
        grid,
        height,
        transform=right.get_xaxis_transform(),
        color=GREY,
        alpha=0.25,
        linewidth=0,
        label="prior density",
    )
    right.axvline(mu, color=GREY, linewidth=1, linestyle="--")
    points(right, nlag[zero], depth[zero], BLUE, "count = 0", among=zero.sum())
    right.set(
        yscale="log", ylim=(depth.min() / 1.3, depth.max() * 1.3), xlabel="nlag", ylabel="depth"
    )
    right.set_title(f"μ = {mu:.2f}, σ² = {sigma**2:.2f}")
    legend(right, "upper right")
    return finish([left, right], show)
