"""What each wrapper does with each of scanpy's arguments, and when it hands a call back to scanpy.

We compute three steps ourselves: variable genes, PCA and the marker test. Such a call is handed
back, so that scanpy's own step runs, in the first of these cases that applies:

1. The first argument is no AnnData.
2. An argument is in `handed_back` and has none of the values listed there, or is not in the table.
3. Our step refuses the input, as when no counts can be found behind the matrix, or fails.

Nothing is handed back if the user insists on our step, by `flavor="lag"`, `method="lag"` or an
argument in `only_ours`. The user then gets our error instead. `Call.run` in `call.py` applies
these rules.

All other wrappers let scanpy compute, and only prepare its input, keep the counts, or warn.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Table:
    """The arguments of one of scanpy's functions, apart from the first."""

    #: As in messages, such as "pp.pca".
    name: str
    #: The wrapper reads these, and gives them scanpy's meaning.
    obeyed: tuple[str, ...] = ()
    #: No value of these matters to the wrapper. Where scanpy's function runs, it gets them.
    ignored: tuple[str, ...] = ()
    #: These ask for scanpy's own step, unless they have one of the values that are listed.
    handed_back: Mapping[str, Collection[object]] = field(default_factory=dict)
    #: scanpy lacks these, so any value but None insists on our step.
    only_ours: tuple[str, ...] = ()
    #: The argument whose value "lag" insists on our step.
    method_argument: str | None = None
    #: The order in which scanpy still takes keyword-only arguments by position, for old notebooks.
    formerly_positional: tuple[str, ...] = ()


#: In `handed_back`: every value of the argument asks for scanpy's step.
ALWAYS = ()

# fmt: off

# The steps that we compute.

HIGHLY_VARIABLE_GENES = Table(
    "pp.highly_variable_genes",
    obeyed=(
        "n_top_genes", "layer", "batch_key", "subset", "inplace", "filter_unexpressed_genes",
        "rank_by", "lag_key", "n_jobs",  # those of sl.pp.highly_variable_genes
    ),
    ignored=("check_values",),
    handed_back={
        "flavor": ALWAYS,
        "min_mean": ALWAYS,
        "max_mean": ALWAYS,
        "min_disp": ALWAYS,
        "max_disp": ALWAYS,
        "span": ALWAYS,
        "n_bins": ALWAYS,
    },
    method_argument="flavor",
)
PCA = Table(
    "pp.pca",
    obeyed=(
        "n_comps", "layer", "mask_var", "use_highly_variable", "random_state", "rng",
        "dtype", "key_added", "copy",
        "n_jobs",  # of sl.pp.pca
    ),
    ignored=("svd_solver", "chunked", "chunk_size", "return_info"),
    handed_back={"obsm": (None,), "zero_center": (True, None)},
    only_ours=("batch_key", "reference", "correct", "lag_key"),
)
RANK_GENES_GROUPS = Table(
    "tl.rank_genes_groups",
    obeyed=(
        "groupby", "groups", "reference", "layer", "use_raw", "mask_var", "n_genes",
        "pts", "corr_method", "rankby_abs", "key_added", "copy",
        "lag_key", "n_jobs",  # those of sl.tl.rank_genes_groups
    ),
    handed_back={"method": (None,), "tie_correct": (False,), "mean_in_log_space": (False,)},
    only_ours=("sample_key", "covariates"),
    method_argument="method",
)

# scanpy transforms the matrix, and we keep the counts.

NORMALIZE_TOTAL = Table(
    "pp.normalize_total",
    obeyed=("layer", "obsm", "inplace"),
    ignored=("target_sum", "exclude_highly_expressed", "max_fraction", "key_added", "copy"),
    formerly_positional=(
        "target_sum", "exclude_highly_expressed", "max_fraction", "key_added", "layer",
        "inplace", "copy",
    ),
)
LOG1P = Table(
    "pp.log1p", obeyed=("layer", "obsm"), ignored=("base", "chunked", "chunk_size", "copy")
)
SCALE = Table(
    "pp.scale",
    obeyed=("layer", "obsm"),
    ignored=("zero_center", "max_value", "mask_obs", "copy"),
    formerly_positional=("zero_center", "max_value", "copy", "layer", "obsm"),
)
REGRESS_OUT = Table(
    "pp.regress_out",
    obeyed=("keys", "layer"),
    ignored=("n_jobs", "copy"),
    formerly_positional=("layer", "n_jobs", "copy"),
)
COMBAT = Table(
    "pp.combat",
    obeyed=("key", "covariates", "inplace"),
    formerly_positional=("covariates", "inplace"),
)

# scanpy works on our PCA, or on a graph of it.

NEIGHBORS = Table(
    "pp.neighbors",
    obeyed=("n_pcs", "use_rep", "distances", "key_added", "copy"),
    ignored=(
        "n_neighbors", "knn", "method", "transformer", "metric", "metric_kwds",
        "random_state", "rng",
    ),
    # Release 0.3 stored this among the graph's params, which notebooks pass back to neighbors.
    only_ours=("of_lag_pca",),
)
LEIDEN = Table(
    "tl.leiden",
    obeyed=(
        "resolution", "neighbors_key", "obsp", "adjacency", "partition_type",
        "resolution_parameter", "objective_function",  # those of leidenalg and igraph
    ),
    ignored=(
        "restrict_to", "random_state", "rng", "key_added", "directed", "use_weights",
        "n_iterations", "flavor", "n_jobs", "copy",
    ),
)
LOUVAIN = Table(
    "tl.louvain",
    obeyed=("resolution", "neighbors_key", "obsp", "adjacency", "partition_type", "flavor"),
    ignored=(
        "restrict_to", "random_state", "key_added", "directed", "use_weights",
        "partition_kwargs", "copy",
    ),
    formerly_positional=(
        "random_state", "restrict_to", "key_added", "adjacency", "flavor", "directed",
        "use_weights", "partition_type", "partition_kwargs", "neighbors_key", "obsp", "copy",
    ),
)
INGEST = Table(
    "tl.ingest",
    obeyed=("adata_ref", "obs", "embedding_method", "neighbors_key", "inplace"),
    ignored=("labeling_method",),
    formerly_positional=("obs", "embedding_method", "labeling_method", "neighbors_key"),
)
EXTERNAL_HARMONY = Table(
    "external.pp.harmony_integrate",
    obeyed=("key", "basis", "adjusted_basis"),
    formerly_positional=("basis", "adjusted_basis"),
)
HARMONY = Table("pp.harmony_integrate", obeyed=("key", "basis", "adjusted_basis"))

# scanpy's function would go wrong on our dense values, so we correct it or warn.

FILTER_CELLS = Table(
    "pp.filter_cells",
    ignored=("min_counts", "min_genes", "max_counts", "max_genes", "inplace", "copy"),
    formerly_positional=("min_counts", "min_genes", "max_counts", "max_genes", "inplace", "copy"),
)
FILTER_GENES = Table(
    "pp.filter_genes",
    ignored=("min_counts", "min_cells", "max_counts", "max_cells", "inplace", "copy"),
    formerly_positional=("min_counts", "min_cells", "max_counts", "max_cells", "inplace", "copy"),
)
CALCULATE_QC_METRICS = Table(
    "pp.calculate_qc_metrics",
    obeyed=("layer", "use_raw"),
    ignored=("expr_type", "var_type", "qc_vars", "percent_top", "inplace", "log1p", "parallel"),
)
FILTER_RANK_GENES_GROUPS = Table(
    "tl.filter_rank_genes_groups",
    obeyed=("key", "use_raw"),
    ignored=(
        "groupby", "key_added", "min_in_group_fraction", "min_fold_change",
        "max_out_group_fraction", "compare_abs",
    ),
    formerly_positional=(
        "key", "groupby", "use_raw", "key_added", "min_in_group_fraction", "min_fold_change",
        "max_out_group_fraction", "compare_abs",
    ),
)
DOTPLOT = Table(
    "pl.dotplot",
    obeyed=(
        "layer", "use_raw", "gene_symbols", "expression_cutoff", "mean_only_expressed",
        "dot_size_df",
    ),
    ignored=(
        "var_names", "groupby", "log", "num_categories", "categories_order", "standard_scale",
        "title", "colorbar_title", "size_title", "figsize", "dendrogram", "swap_axes",
        "var_group_positions", "var_group_labels", "var_group_rotation", "dot_color_df",
        "vmin", "vmax", "vcenter", "norm", "cmap", "group_colors", "dot_max", "dot_min",
        "smallest_dot", "show", "save", "ax", "return_fig",
    ),
)
RANK_GENES_GROUPS_DOTPLOT = Table(
    "pl.rank_genes_groups_dotplot",
    obeyed=DOTPLOT.obeyed,
    ignored=(*DOTPLOT.ignored, "groups", "n_genes", "values_to_plot", "min_logfoldchange", "key"),
)
