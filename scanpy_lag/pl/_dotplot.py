import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from matplotlib.axes import Axes

from .._fit.genes import fit_genes
from .._fit.model import Model
from .._fit.pca_space import numeric_columns
from .._fit.reuse import find_model
from .._fit.values import modes_in_memory
from .._input.covariates import as_names
from .._input.genes import find_genes, gene_names
from .._input.labels import as_categories
from .._input.source import obs_column, require_anndata
from .._messages import WrongTypeError, require_key
from .._store.records import in_memory
from .._store.stored import read_stored
from ._style import with_plain_text

# From scanpy 1.13 on, a preset can fill `sc.pl` with another kind of plot. We wrap the usual kind.
USUAL_PLOTS = getattr(sc.pl, "legacy", sc.pl)


def dotplot(
    adata: AnnData,
    var_names: str | Sequence[str] | Mapping[str, str | Sequence[str]],
    groupby: str | Sequence[str],
    *,
    gene_symbols: str | None = None,
    lag_key: str = "lag",
    ax: Axes | None = None,
    show: bool | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    **kwargs: Any,  # noqa: ANN401
) -> "sc.pl.DotPlot | dict[str, Axes] | None":
    """Draw scanpy's dot plot with colour from the latent logs and dot size from the counts.

    scanpy reads a positive value as "detected", which makes every dot of latent values full size.

    Parameters
    ----------
    adata
        With counts, raw or log-normalised: see :doc:`/input`. Unless
        :func:`~scanpy_lag.pp.latent_log` chose otherwise, colour is in log counts per million.
    var_names
        Genes, or named lists of genes.
    groupby
        One or more columns of `obs`.
    gene_symbols
        A column of `var` to look genes up in, instead of `var_names`.
    lag_key
        The `key_added` of :func:`~scanpy_lag.pp.latent_log`.
    ax
        The axes to draw in.
    show
        Show the figure instead of returning the axes. The default is scanpy's `autoshow`.
    layer
        Work on the counts behind this layer, and not those behind `X`.
    use_raw
        Whether to take genes from `.raw`. By default, only those that `adata` lacks.
    **kwargs
        Passed to :func:`scanpy.pl.dotplot`, such as `standard_scale`, `dendrogram` or `return_fig`.
        `expression_cutoff` applies to the counts.

    Returns
    -------
    What :func:`scanpy.pl.dotplot` returns.

    Examples
    --------
    >>> import scanpy_lag as sl
    >>> adata = sl.datasets.pbmc700()
    >>> sl.pp.latent_log(adata, depth_key="n_counts")
    >>> axes = sl.pl.dotplot(adata, ["CD3D", "CD79A", "LYZ"], "bulk_labels", show=False)
    """
    if refused := {"log", "dot_color_df", "dot_size_df"} & kwargs.keys():
        msg = (
            f"dotplot chooses its own values, so {refused.pop()} does not apply. Omit it, or use "
            "sc.pl.dotplot."
        )
        raise WrongTypeError(msg)
    lists = var_names.values() if isinstance(var_names, Mapping) else [var_names]
    names = list(dict.fromkeys(name for each in lists for name in as_names(each)))
    counts, latent = _gene_values(adata, names, gene_symbols, lag_key, layer, use_raw)
    obs = pd.DataFrame({key: _grouping(adata, key) for key in as_names(groupby)})
    small = AnnData(
        counts,
        obs.set_axis(np.arange(adata.n_obs).astype(str)),
        pd.DataFrame(index=names),
        layers={"latent": latent},
    )
    if dendrogram := kwargs.get("dendrogram"):
        kwargs["dendrogram"] = _add_dendrogram(small, adata, dendrogram)

    shared = {key: kwargs[key] for key in ("num_categories", "categories_order") if key in kwargs}
    if kwargs.pop("mean_only_expressed", False):
        cutoff = kwargs.get("expression_cutoff", 0)
        small.layers["latent"][cutoff >= small.X] = np.nan
    scale = kwargs.pop("standard_scale", None)
    colors = USUAL_PLOTS.DotPlot(
        small, var_names, groupby, layer="latent", standard_scale=scale, **shared
    ).dot_color_df
    colors = colors.loc[:, ~colors.columns.duplicated()]
    kwargs.setdefault("colorbar_title", "Mean latent log\nin group")
    return with_plain_text(
        lambda: USUAL_PLOTS.dotplot(
            small, var_names, groupby, dot_color_df=colors, ax=ax, show=show, **kwargs
        )
    )


def _gene_values(
    adata: AnnData,
    names: list[str],
    gene_symbols: str | None,
    key: str,
    layer: str | None,
    use_raw: bool | None,
) -> np.ndarray:
    """Give the counts and the latent logs of the named genes, each from wherever it is.

    As in scanpy, a name may also be a numeric column of obs, which then stands for both.
    """
    require_anndata(adata)
    stored = read_stored(adata, key)
    in_raw = np.full(len(names), bool(use_raw))
    if use_raw is None and layer in (None, key) and adata.raw is not None:
        in_raw = ~pd.Index(names).isin(gene_names(adata, gene_symbols))
    values = np.empty((2, adata.n_obs, len(names)), np.float32)
    in_obs = np.array([name in adata.obs.columns and name not in adata.var_names for name in names])
    for k in np.flatnonzero(in_obs):
        values[:, :, k] = numeric_columns(adata.obs, [names[k]])[:, 0]
    for from_raw in np.unique(in_raw[~in_obs]):
        model = find_model(stored, layer, use_raw=from_raw)
        columns = np.flatnonzero((in_raw == from_raw) & ~in_obs)
        wanted = [names[k] for k in columns]
        genes = find_genes(adata.raw if from_raw else adata, wanted, gene_symbols)
        values[0][:, columns] = model.counts.as_sequenced.select(genes).to_csr().toarray()
        model = _as_in_the_layer(model.select(genes))
        values[1][:, columns] = modes_in_memory(model, model.options.value_options)
    return values


def _as_in_the_layer(model: Model) -> Model:
    """Use the factors of the stored layer, if its prior still holds. Other steps never use them."""
    cells = model.counts.stored_cells
    if model.fitted_prior is None or cells is None or cells.factors is None:
        return fit_genes(model)
    return model.with_prior(model.prior, cell_factors=np.asarray(cells.factors))


def _grouping(adata: AnnData, key: str) -> pd.Categorical | np.ndarray:
    """Give numbers as they are, for scanpy to bin, and all else as the labels that occur."""
    column = obs_column(adata.obs, key, "groupby")
    if column.dtype.kind in "iuf":
        return column.to_numpy()
    return as_categories(column).rename_categories(str)


def _add_dendrogram(small: AnnData, adata: AnnData, key: bool | str) -> str:
    """Take the stored dendrogram if it is of these groups, or compute one; give its key."""
    columns = list(small.obs)
    usual_key = "_".join(["dendrogram", *columns])
    if isinstance(key, str):
        require_key(key, adata.uns, "adata.uns", "dendrogram")
    else:
        key = usual_key
    stored = in_memory(adata.uns.get(key))
    if stored and len(stored["categories_ordered"]) == len(small.obs.dropna().drop_duplicates()):
        small.uns[key] = stored
    else:
        scores = np.asarray(adata.obsm.get("X_pca", small.layers["latent"]))
        embedding = AnnData(scores, small.obs)
        sc.tl.dendrogram(embedding, _as_scanpys_groupby(columns), n_pcs=0)
        small.uns[key] = embedding.uns[usual_key]
    return key


def _as_scanpys_groupby(columns: list[str]) -> list[Any]:
    """From scanpy 1.13 on, a preset may not take text for a column's name, but all take these."""
    if "use" not in inspect.signature(sc.tl.dendrogram).parameters:
        return columns
    from anndata.acc import A  # Older versions of anndata lack it.

    return [A.obs[name] for name in columns]
