"""From the arguments of `rank_genes_groups` to its stored result."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, get_args

from anndata import AnnData
from numpy.typing import ArrayLike

from ..._checks.messages import require_choice
from ..._checks.options import check_key, positive_integer
from ..._checks.scanpy_arguments import Rule, check_scanpy_arguments
from ..._input.columns.genes import read_mask
from ..._input.columns.labels import is_text, read_groups
from ..._input.source import obs_column
from ..._store.commit import Changes, commit, merged
from ..._store.formats.ownership import require_free
from ..find_model import Found
from .cells import compare_cells
from .comparisons import choose_comparisons
from .record import Correction, detection, ranked_fields

_IGNORED = ("tie_correct", "mean_in_log_space")
_RULES = {"method": Rule((None, "lag"), "It has one test, which accounts for depth.")}


def check_other_arguments(given: Mapping[str, Any]) -> None:
    check_scanpy_arguments("tl.rank_genes_groups", given, _IGNORED, _RULES)


def rank_groups(
    adata: AnnData,
    found: Found,
    groupby: str,
    *,
    shown_layer: str | None,
    with_unlabelled: bool = False,
    groups: str | Iterable[str] = "all",
    reference: str = "rest",
    n_genes: int | None = None,
    pts: bool = False,
    key_added: str | None = None,
    mask_var: ArrayLike | str | None = None,
    copy: bool = False,
    corr_method: Correction = "benjamini-hochberg",
    rankby_abs: bool = False,
    sample_key: str | None = None,
    covariates: str | Sequence[str] | None = None,
) -> AnnData | None:
    """`shown_layer` is the one that scanpy's plots of the result are to read."""
    key_added = "rank_genes_groups" if key_added is None else key_added
    check_key(key_added, "key_added")
    require_free(adata, [("uns", key_added)])
    n_genes = None if n_genes is None else positive_integer(n_genes, "n_genes")
    require_choice(corr_method, get_args(Correction), "corr_method")
    labels, where = read_groups(adata, groupby, "groupby"), f'adata.obs["{groupby}"]'
    plan = choose_comparisons(
        labels, groups, str(reference), where, with_unlabelled=with_unlabelled
    )
    use_raw = found.origin.source.is_raw
    _, genes = read_mask(adata, mask_var, of_raw=use_raw)

    fields = {} if key_added == found.key else found.new_fields()
    outcomes, detected = compare_cells(model := found.model.select(genes), plan)
    params = {
        "groupby": groupby,
        "reference": plan.reference,
        "method": "lag",
        "use_raw": use_raw,
        "layer": None if shown_layer in fields.get("layers", {}) else shown_layer,
        "corr_method": corr_method,
    }
    record = ranked_fields(
        outcomes, model.genes, n_genes=n_genes, correction=corr_method, by_size=rankby_abs
    )
    record |= detection(plan, detected, model.genes) if pts else {}
    changes: Changes = {"uns": {key_added: {"params": params, **record}}}
    if is_text(obs_column(adata, groupby, "groupby")):  # as scanpy's test does, for its plots
        changes["obs"] = {groupby: labels}
    return commit(adata, merged(fields, changes), copy=copy)
