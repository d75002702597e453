"""From the arguments of `rank_genes_groups` to its stored result."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, get_args

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from ..._fit.step_input import StepInput
from ..._input.arguments import check_key, positive_integer
from ..._input.covariates import as_names
from ..._input.genes import read_mask
from ..._input.labels import is_text, read_groups
from ..._input.scanpy_arguments import Rule, check_scanpy_arguments
from ..._input.source import obs_column
from ..._messages import RefusalError, require_choice
from ..._store.commit import Changes, commit, merged
from ..._store.ownership import require_free
from .cells import compare_cells
from .comparisons import Outcome, choose_comparisons
from .record import Correction, detection, ranked_fields
from .samples import Samples, compare_samples

#: The score of n cells cannot exceed √(n - 1), so with fewer rows than this each is a sample.
_LEAST_CELLS = 30
_IGNORED = ("tie_correct", "mean_in_log_space")
_RULES = {"method": Rule((None, "lag"), "It has one test, which accounts for depth.")}


def check_other_arguments(given: Mapping[str, Any]) -> None:
    check_scanpy_arguments("tl.rank_genes_groups", given, _IGNORED, _RULES)


def rank_groups(
    adata: AnnData,
    found: StepInput,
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
        labels,
        groups,
        str(reference),
        where,
        with_unlabelled=with_unlabelled and sample_key is None,
    )
    use_raw = found.origin.source.is_raw
    _, genes = read_mask(adata, mask_var, of_raw=use_raw)

    checked, names = found.model.checked, pd.Index(found.model.genes)[genes]
    sizes, adjusted = plan.sizes(checked.depth > 0), as_names(covariates)
    most_rows = max(sizes[np.logical_or(*plan.sides(name))].sum() for name in plan.tested)
    fields: Changes = {}
    test: dict[str, Any] = {"method": "lag"}
    if sample_key is not None or most_rows < _LEAST_CELLS:
        # Composition and variances are learned from all genes, whichever are to be shown.
        samples = Samples.read(adata, sample_key, adjusted)
        outcomes, detected, designs = compare_samples(checked, plan, samples)
        outcomes = {name: Outcome(*np.take(each, genes, 1)) for name, each in outcomes.items()}
        detected = detected[:, genes]
        test = {"method": "lag_samples", "sample_key": sample_key, "designs": designs}
        test["covariates"] = adjusted or None
    elif adjusted:
        msg = "The test on cells takes no covariates. Name the samples with sample_key."
        raise RefusalError(msg)
    else:
        fields = {} if key_added == found.key else found.new_fields()
        outcomes, detected = compare_cells(found.model.select(genes), plan)
    params = {
        "groupby": groupby,
        "reference": plan.reference,
        **test,
        "use_raw": use_raw,
        "layer": None if shown_layer in fields.get("layers", {}) else shown_layer,
        "corr_method": corr_method,
    }
    record = ranked_fields(
        outcomes, names, n_genes=n_genes, correction=corr_method, by_size=rankby_abs
    )
    record |= detection(plan, detected, names) if pts else {}
    changes: Changes = {"uns": {key_added: {"params": params, **record}}}
    if is_text(obs_column(adata, groupby, "groupby")):  # as scanpy's test does, for its plots
        changes["obs"] = {groupby: labels}
    return commit(adata, merged(fields, changes), copy=copy)
