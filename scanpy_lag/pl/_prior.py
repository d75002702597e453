import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .._input.source import column, obs_column, require_anndata
from .._messages import require_key
from .._model.values.posterior import reliability
from .._store.fit_fields import read_prior
from .._store.fit_record import read_records, require_record
from ._labels import label_points
from ._style import BLUE, GREY, finish, legend, panels, points


def prior(
    adata: AnnData,
    *,
    n_labels: int = 10,
    gene_symbols: str | None = None,
    lag_key: str = "lag",
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot every gene's σ² against its mu, with the variable genes marked and the top ones named.

    Rare genes gather at the hyperprior's σ², 1 by default: their counts say little.

    Parameters
    ----------
    adata
        After :func:`~scanpy_lag.pp.latent_log`. Genes are marked if ``var["highly_variable"]``
        exists.
    n_labels
        How many genes to name: by ``var["highly_variable_rank"]``, or else by an estimate of it.
    gene_symbols
        A column of `var` to take names from, instead of `var_names`.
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
    >>> sl.pp.highly_variable_genes(adata, n_top_genes=100)
    >>> ax = sl.pl.prior(adata, show=False)
    """
    require_anndata(adata)
    fitted = read_prior(adata, require_record(read_records(adata), lag_key), lag_key)
    mu, sigma2 = fitted.layer_parameters.mu, fitted.layer_parameters.sigma2
    names, var = adata.var_names.to_numpy(), adata.var
    if gene_symbols is not None:
        require_key(gene_symbols, var.columns, "adata.var", "gene_symbols")
        names = column(var, gene_symbols).to_numpy()
    marked = np.zeros(mu.size, bool)
    if "highly_variable" in var.columns:
        marked = column(var, "highly_variable").to_numpy(bool)
    if "highly_variable_rank" in var.columns:
        order = np.argsort(column(var, "highly_variable_rank").to_numpy(float))
    else:
        offset = obs_column(adata.obs, f"{lag_key}_depth", "lag_key").mean() / fitted.target_sum
        order = np.argsort(-sigma2 * reliability(mu + np.log(offset), sigma2))
    top = (order[marked[order]] if marked.any() else order)[:n_labels]

    (axes,) = panels(ax, 1)
    points(axes, mu[~marked], sigma2[~marked], GREY, "other genes", among=mu.size)
    if marked.any():
        points(axes, mu[marked], sigma2[marked], BLUE, "highly variable", among=mu.size // 4)
        legend(axes, "lower left")
    axes.set(yscale="log", xlabel=f"μ (log counts per {fitted.target_sum:,.0f})", ylabel="σ²")
    label_points(axes, mu[top], sigma2[top], names[top])
    return finish(axes, show)
