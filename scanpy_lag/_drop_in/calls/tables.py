"""What each wrapper does with each of scanpy's arguments, and when it hands a call back to scanpy.

scanpy 1.13 renamed many arguments. A table's `newer` translates each of those into the older ones,
as `use="layers.counts"` into `layer="counts"`. We *cannot read* an argument that the table lacks,
one given by position that the table does not name, or a value that `newer` cannot translate. A test
fails if scanpy has an argument that its table lacks.

We compute three steps ourselves: variable genes, PCA and the marker test. Such a call is handed
back, so that scanpy's own step runs, in the first of these cases that applies:

1. The first argument is no AnnData. Nothing is said.
2. An argument asks for scanpy's step: it is in `handed_back_unless` and has none of the values
   listed there, or we cannot read it. The user gets a note, once, that names the argument.
3. Our step refuses the input. The user gets a warning each time. It refuses if no counts
   can be found behind the matrix. Variable genes and the test also refuse a matrix that
   `regress_out` or `combat` has corrected.

Nothing is handed back if the user insists on our step, by `flavor="lag"`, `method="lag"` or an
argument in `only_ours`. The user then gets our error instead, so an argument such as `min_mean` is
refused, and not dropped. `Call.run` in `call.py` applies these rules.

All other wrappers let scanpy compute, and only prepare its input, or keep the counts. Given
an argument that we cannot read, they do none of that, and give the note of case 2.

In `columns(older, text=...)`, `text` says how scanpy reads a string: as a column's "name", such as
"batch", as an "accessor", such as "obs.batch", or "by preset": as a name, unless the user has
chosen the preset of scanpy 2.
"""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field

from ..._input import newer_names
from ..._input.newer_names import Translation, columns, embedding, stored_in


@dataclass(frozen=True)
class Table:
    """The arguments of one of scanpy's functions, apart from the first."""

    #: As in messages, such as "pp.pca".
    name: str
    #: What the user goes without if the call is handed back.
    what_is_ours: str
    #: Whether we compute the step ourselves.
    has_our_own_step: bool = False
    #: The wrapper reads these, and gives them scanpy's meaning.
    obeyed: tuple[str, ...] = ()
    #: These are obeyed too, after translation from scanpy 1.13's form into the older arguments.
    newer: Mapping[str, Translation] = field(default_factory=dict)
    #: No value of these matters to the wrapper. Where scanpy's function runs, it gets them.
    ignored: tuple[str, ...] = ()
    #: These ask for scanpy's own step, unless they have one of the values that are listed.
    handed_back_unless: Mapping[str, Collection[object]] = field(default_factory=dict)
    #: scanpy 1.13 warns of these, so we do too where our step runs in the place of scanpy's.
    deprecated: tuple[str, ...] = ()
    #: scanpy lacks these, so any value but the default, which is listed, insists on our step.
    only_ours: Mapping[str, object] = field(default_factory=dict)
    #: The argument whose value "lag" insists on our step.
    method_argument: str | None = None
    #: Whether scanpy passes its variable keywords on to a library, so that we can ignore them.
    passes_on_others: bool = False
    #: The order in which scanpy still takes keyword-only arguments by position, for old notebooks.
    formerly_positional: tuple[str, ...] = ()

    @property
    def names(self) -> set[str]:
        """All the arguments that the table knows."""
        groups = self.obeyed, self.newer, self.ignored, self.handed_back_unless, self.only_ours
        return set().union(*groups)

    def asks_for_scanpy(self, name: str, value: object) -> bool:
        """Decide for an argument that is neither obeyed nor ignored."""
        return not (isinstance(value, Hashable) and value in self.handed_back_unless.get(name, ()))


#: In `handed_back_unless`: every value of the argument asks for scanpy's step.
NO_EXCEPTION = ()

# fmt: off

# The steps that we compute.

HIGHLY_VARIABLE_GENES = Table(
    "pp.highly_variable_genes",
    "this package's selection of n_top_genes genes",
    has_our_own_step=True,
    obeyed=(
        "n_top_genes", "layer", "batch_key", "subset", "inplace", "filter_unexpressed_genes",
        "rank_by", "lag_key", "n_jobs",  # those of sl.pp.highly_variable_genes
    ),
    newer={
        "use": newer_names.layer,
        "batch": columns("batch_key", text="accessor"),
        "out": newer_names.returned,
    },
    ignored=("check_values",),
    handed_back_unless={
        "flavor": (None,),  # and "lag": see method_argument
        "min_mean": NO_EXCEPTION,
        "max_mean": NO_EXCEPTION,
        "min_disp": NO_EXCEPTION,
        "max_disp": (float("inf"),),
        "span": (0.3,),
        "n_bins": (20,),
    },
    deprecated=("layer", "inplace", "batch_key"),
    method_argument="flavor",
)
PCA = Table(
    "pp.pca",
    "this package's PCA of the counts",
    has_our_own_step=True,
    obeyed=(
        "n_comps", "layer", "mask_var", "use_highly_variable", "random_state", "rng",
        "dtype", "key_added", "copy",
        "n_jobs",  # of sl.pp.pca
    ),
    newer={
        "use": newer_names.layer_or_obsm,
        "mask": newer_names.gene_mask,
        "out": newer_names.pca_fields,
    },
    ignored=("svd_solver", "chunked", "chunk_size", "return_info"),
    handed_back_unless={"obsm": (None,), "zero_center": (True, None)},
    deprecated=("layer", "mask_var", "key_added", "copy"),
    only_ours={"batch_key": None, "reference": None, "correct": True, "lag_key": "lag"},
)
RANK_GENES_GROUPS = Table(
    "tl.rank_genes_groups",
    "this package's test, which allows for depth",
    has_our_own_step=True,
    obeyed=(
        "groups", "reference", "layer", "use_raw", "mask_var", "n_genes", "pts", "corr_method",
        "rankby_abs", "key_added", "copy",
        "lag_key", "n_jobs",  # those of sl.tl.rank_genes_groups
    ),
    newer={
        "groupby": columns("groupby", text="by preset"),
        "use": newer_names.layer_not_raw,
        "mask": newer_names.gene_mask,
        "out": newer_names.returned,
    },
    handed_back_unless={
        "method": (None,),
        "tie_correct": (False,),
        "mean_in_log_space": (False, None),
    },
    deprecated=("layer", "use_raw", "mask_var", "copy"),
    only_ours={"sample_key": None, "covariates": None},
    method_argument="method",
)

# scanpy transforms the matrix, and we keep the counts.

_KEPT_COUNTS = "the counts kept in a layer"
_USE_AND_OUT = {"use": newer_names.layer_or_obsm, "out": newer_names.transformed_matrix}

NORMALIZE_TOTAL = Table(
    "pp.normalize_total",
    _KEPT_COUNTS,
    obeyed=("layer", "obsm", "inplace"),
    newer=_USE_AND_OUT,
    ignored=("target_sum", "exclude_highly_expressed", "max_fraction", "key_added", "copy"),
    formerly_positional=(
        "target_sum", "exclude_highly_expressed", "max_fraction", "key_added", "layer",
        "inplace", "copy",
    ),
)
LOG1P = Table(
    "pp.log1p",
    _KEPT_COUNTS,
    obeyed=("layer", "obsm", "base", "copy"),
    newer=_USE_AND_OUT,
    ignored=("chunked", "chunk_size"),
)
SCALE = Table(
    "pp.scale",
    _KEPT_COUNTS,
    obeyed=("layer", "obsm"),
    newer=_USE_AND_OUT,
    ignored=("zero_center", "max_value", "mask_obs", "mask", "copy"),
    formerly_positional=("zero_center", "max_value", "copy", "layer", "obsm"),
)
REGRESS_OUT = Table(
    "pp.regress_out",
    "a PCA that makes the same correction",
    obeyed=("keys", "layer"),
    newer={**_USE_AND_OUT, "covariates": columns("keys", text="by preset")},
    ignored=("n_jobs", "copy"),
    formerly_positional=("layer", "n_jobs", "copy"),
)
COMBAT = Table(
    "pp.combat",
    "a PCA that makes the same correction",
    obeyed=("key", "inplace"),
    newer={
        **_USE_AND_OUT,
        "batch": columns("key", text="by preset"),
        "covariates": columns("covariates", text="by preset"),
    },
    formerly_positional=("covariates", "inplace"),
)
RECIPE_ZHENG17 = Table(
    "pp.recipe_zheng17",
    _KEPT_COUNTS,
    obeyed=("copy",),
    ignored=("n_top_genes", "log", "plot"),
    formerly_positional=("n_top_genes", "log", "plot", "copy"),
)
RECIPE_SEURAT = Table(
    "pp.recipe_seurat",
    _KEPT_COUNTS,
    obeyed=("copy",),
    ignored=("log", "plot"),
    formerly_positional=("log", "plot", "copy"),
)
RECIPE_WEINREB17 = Table(
    "pp.recipe_weinreb17",
    _KEPT_COUNTS,
    obeyed=("copy",),
    ignored=("log", "mean_threshold", "cv_threshold", "n_pcs", "svd_solver", "random_state", "rng"),
    formerly_positional=(
        "log", "mean_threshold", "cv_threshold", "n_pcs", "svd_solver", "random_state", "copy",
    ),
)

# scanpy works on our PCA, or on a graph of it.

_RESOLUTION = "the edge weights and the resolution that suit this package's PCA"
_WHOLE_GRAPH = "a graph that is not in pieces"
_START_OF_HARMONY = "Harmony's start from this package's PCA without the batches"

NEIGHBORS = Table(
    "pp.neighbors",
    "this package's PCA where one is missing",
    obeyed=("n_pcs", "use_rep", "distances", "key_added", "copy"),
    newer={"use": newer_names.representation, "out": newer_names.graph_fields},
    ignored=(
        "n_neighbors", "knn", "method", "transformer", "metric", "metric_kwds",
        "random_state", "rng",
    ),
)
LEIDEN = Table(
    "tl.leiden",
    _RESOLUTION,
    obeyed=(
        "resolution", "neighbors_key", "obsp", "adjacency", "partition_type", "use_weights",
        "restrict_to", "copy",
        # Those of leidenalg and igraph.
        "resolution_parameter", "objective_function", "weights", "node_weights",
    ),
    newer={"use": newer_names.graph},
    ignored=(
        "random_state", "rng", "key_added", "out", "directed", "n_iterations", "flavor", "n_jobs",
    ),
    passes_on_others=True,
)
LOUVAIN = Table(
    "tl.louvain",
    _RESOLUTION,
    obeyed=(
        "resolution", "neighbors_key", "obsp", "adjacency", "partition_type", "use_weights",
        "restrict_to", "copy", "partition_kwargs", "flavor",
    ),
    newer={"use": newer_names.graph},
    ignored=("random_state", "key_added", "out", "directed"),
    formerly_positional=(
        "random_state", "restrict_to", "key_added", "adjacency", "flavor", "directed",
        "use_weights", "partition_type", "partition_kwargs", "neighbors_key", "obsp", "copy",
    ),
)
DIFFMAP = Table(
    "tl.diffmap",
    _WHOLE_GRAPH,
    obeyed=("neighbors_key", "copy"),
    newer={"use": newer_names.graph, "out": stored_in("obsm")},
    ignored=("n_comps", "random_state", "rng"),
    formerly_positional=("neighbors_key", "random_state", "copy"),
)
DPT = Table(
    "tl.dpt",
    _WHOLE_GRAPH,
    obeyed=("neighbors_key", "copy"),
    newer={"use": embedding("diffmap_key"), "out": newer_names.returned_or_anywhere},
    ignored=("n_dcs", "n_branchings", "min_group_size", "allow_kendall_tau_shift"),
    formerly_positional=(
        "n_branchings", "min_group_size", "allow_kendall_tau_shift", "neighbors_key", "copy",
    ),
)
PAGA = Table(
    "tl.paga",
    _WHOLE_GRAPH,
    obeyed=("neighbors_key", "use_rna_velocity", "copy"),
    newer={"use": newer_names.graph, "out": newer_names.returned},
    ignored=("groups", "model"),
    formerly_positional=("use_rna_velocity", "model", "neighbors_key", "copy"),
)
INGEST = Table(
    "tl.ingest",
    "a projection into this package's PCA, without which cells are misplaced in it",
    obeyed=("adata_ref", "obs", "embedding_method", "labeling_method", "neighbors_key", "inplace"),
    passes_on_others=True,
    formerly_positional=("obs", "embedding_method", "labeling_method", "neighbors_key", "inplace"),
)
EXTERNAL_HARMONY = Table(
    "external.pp.harmony_integrate",
    _START_OF_HARMONY,
    obeyed=("basis", "adjusted_basis"),
    newer={"key": columns("key", text="name")},
    passes_on_others=True,
    formerly_positional=("basis", "adjusted_basis"),
)
HARMONY = Table(
    "pp.harmony_integrate",
    _START_OF_HARMONY,
    newer={
        "batch": columns("key", text="accessor"),
        "use": embedding("basis"),
        "out": stored_in("obsm", "adjusted_basis"),
    },
    ignored=(
        "dtype", "flavor", "n_clusters", "max_iter_harmony", "max_iter_clustering", "tol_harmony",
        "tol_clustering", "sigma", "theta", "tau", "ridge_lambda", "alpha", "batch_prune_threshold",
        "correction_method", "block_proportion", "stop_rule", "seeding", "seeding_lloyd_steps",
        "seeding_cells_per_cluster", "penalty_combine", "recompute_counts", "low_memory", "rng",
    ),
)

# scanpy's function would go wrong on latent logs, so it gets the counts or is refused.

_RIGHT_ON_LATENT_LOGS = "a check that it is not given latent logs"

FILTER_CELLS = Table(
    "pp.filter_cells",
    _RIGHT_ON_LATENT_LOGS,
    ignored=("min_counts", "min_genes", "max_counts", "max_genes", "inplace", "out", "copy"),
    formerly_positional=("min_counts", "min_genes", "max_counts", "max_genes", "inplace", "copy"),
)
FILTER_GENES = Table(
    "pp.filter_genes",
    _RIGHT_ON_LATENT_LOGS,
    ignored=("min_counts", "min_cells", "max_counts", "max_cells", "inplace", "out", "copy"),
    formerly_positional=("min_counts", "min_cells", "max_counts", "max_cells", "inplace", "copy"),
)
CALCULATE_QC_METRICS = Table(
    "pp.calculate_qc_metrics",
    _RIGHT_ON_LATENT_LOGS,
    obeyed=("layer", "use_raw"),
    newer={"use": newer_names.layer_or_obsm},
    ignored=(
        "expr_type", "var_type", "qc_vars", "percent_top", "inplace", "out", "log1p", "parallel",
    ),
)
FILTER_RANK_GENES_GROUPS = Table(
    "tl.filter_rank_genes_groups",
    _RIGHT_ON_LATENT_LOGS,
    obeyed=("key", "use_raw"),
    newer={"use": newer_names.layer_not_raw},
    ignored=(
        "groupby", "key_added", "out", "min_in_group_fraction", "min_fold_change",
        "max_out_group_fraction", "compare_abs",
    ),
    formerly_positional=(
        "key", "groupby", "use_raw", "key_added", "min_in_group_fraction", "min_fold_change",
        "max_out_group_fraction", "compare_abs",
    ),
)
SCORE_GENES = Table(
    "tl.score_genes",
    _RIGHT_ON_LATENT_LOGS,
    obeyed=("layer", "use_raw", "copy"),
    newer={"use": newer_names.layer_not_raw},
    ignored=(
        "gene_list", "ctrl_as_ref", "ctrl_size", "gene_pool", "n_bins", "score_name", "out",
        "random_state", "rng",
    ),
    formerly_positional=(
        "ctrl_size", "gene_pool", "n_bins", "score_name", "random_state", "copy", "use_raw",
    ),
)
SCORE_GENES_CELL_CYCLE = Table(
    "tl.score_genes_cell_cycle",
    _RIGHT_ON_LATENT_LOGS,
    # scanpy passes its variable keywords on to score_genes.
    obeyed=SCORE_GENES.obeyed,
    newer=SCORE_GENES.newer,
    ignored=(*SCORE_GENES.ignored, "s_genes", "g2m_genes"),
    formerly_positional=("s_genes", "g2m_genes", "copy"),
)
DOTPLOT = Table(
    "pl.dotplot",
    "dots that are sized by the counts",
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
    passes_on_others=True,
    formerly_positional=("use_raw", "log", "num_categories", "categories_order"),
)
RANK_GENES_GROUPS_DOTPLOT = Table(
    "pl.rank_genes_groups_dotplot",
    DOTPLOT.what_is_ours,
    obeyed=DOTPLOT.obeyed,
    ignored=(*DOTPLOT.ignored, "groups", "n_genes", "values_to_plot", "min_logfoldchange", "key"),
    passes_on_others=True,
    formerly_positional=("n_genes", "groupby", "values_to_plot", "var_names", "gene_symbols"),
)
