"""From the arguments of `rank_genes_groups` to its stored result."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, get_args

import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from ..._counts.counts import Counts
from ..._fit.model import Model
from ..._fit.reuse import renew_stored_fit
from ..._input.arguments import check_key, positive_integer
from ..._input.covariates import as_names
from ..._input.genes import read_mask
from ..._input.labels import is_text, read_groups
from ..._input.scanpy_arguments import Rule, check_scanpy_arguments
from ..._input.source import obs_column
from ..._messages import RefusalError, require_choice, warn
from ..._model.types import Floats, Ints
from ..._store.commit import Changes, commit, merged
from ..._store.ownership import require_free
from ..._store.stored import Stored
from .baseline import choose_baseline, features_of_one_kind
from .cells import compare_cells
from .comparisons import Comparisons, Outcome, choose_comparisons
from .design import DesignError
from .discounted import log_discounted, record_of_discounted
from .record import Correction, detection, ranked_fields
from .samples import LEAST_CELLS, Study

_IGNORED = ("tie_correct", "mean_in_log_space")
_RULES = {"method": Rule((None, "lag"), "It has one test, which accounts for depth.")}


class _TestResult(NamedTuple):
    #: For each tested group.
    outcomes: dict[str, Outcome]
    #: Groups × genes: how many cells have a count.
    detected: Floats
    #: What the stored `params` say of the test.
    params: dict[str, Any]


def check_other_arguments(given: Mapping[str, Any]) -> None:
    check_scanpy_arguments("tl.rank_genes_groups", given, _IGNORED, _RULES)


def warn_of_untested_genes(stored: Stored) -> None:
    """The user has not chosen the genes, and scanpy would have tested those of `.raw`."""
    n_genes = len(stored.x.var_names)  # type: ignore[arg-type]
    if stored.raw is not None and (n_in_raw := stored.raw.matrix.shape[1]) > n_genes:
        warn(
            f"Testing the {n_genes:,} genes of adata, but adata.raw has {n_in_raw:,}. "
            "Pass use_raw=True to test those, or use_raw=False to confirm."
        )


def rank_groups(
    adata: AnnData,
    stored: Stored,
    model: Model,
    groupby: str,
    *,
    layer_for_plots: str | None,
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
    """Choose the groups and the test, run it, and store the result as scanpy does.

    scanpy's plots of the result will read `layer_for_plots`. With `with_unlabelled`, "rest"
    includes the cells without a label.
    """
    key_added = "rank_genes_groups" if key_added is None else key_added
    check_key(key_added, "key_added")
    require_free(stored.records, [("uns", key_added)])
    n_genes = None if n_genes is None else positive_integer(n_genes, "n_genes")
    require_choice(corr_method, get_args(Correction), "corr_method")
    labels, where = read_groups(stored.obs, groupby, "groupby"), f'adata.obs["{groupby}"]'
    plan = choose_comparisons(
        labels,
        groups,
        None if reference == "rest" else str(reference),
        where,
        with_unlabelled=with_unlabelled and sample_key is None,
    )
    use_raw = model.counts.source.is_raw
    _, genes = read_mask(adata, mask_var, of_raw=use_raw)

    fit_fields: Changes = {}
    if _replicates_are_samples(model.counts, plan, sample_key):
        genes = features_of_one_kind(model.counts, genes)
        result = _test_samples(model.counts, stored, plan, genes, sample_key, as_names(covariates))
    elif as_names(covariates):
        msg = "The test on cells takes no covariates. Name the samples with sample_key."
        raise RefusalError(msg)
    else:
        if key_added != model.counts.fit_key:
            model, fit_fields = renew_stored_fit(adata, stored, model)
        result = _TestResult(*compare_cells(model.select(genes), plan), {"method": "lag"})

    if layer_for_plots == model.counts.fit_key and model.counts.differ_from_stored_fit:
        layer_for_plots = None  # that layer is of other counts than were tested
    params = {
        "groupby": groupby,
        "reference": "rest" if plan.reference is None else plan.reference,
        **result.params,
        "use_raw": use_raw,
        "layer": layer_for_plots,
        "corr_method": corr_method,
    }
    names = pd.Index(model.counts.gene_names)[genes]
    record = ranked_fields(
        result.outcomes, names, n_genes=n_genes, correction=corr_method, by_size=rankby_abs
    )
    record |= detection(plan, result.detected, names) if pts else {}
    changes: Changes = {"uns": {key_added: {"params": params, **record}}}
    if is_text(obs_column(stored.obs, groupby, "groupby")):  # as scanpy's test does, for its plots
        changes["obs"] = {groupby: labels}
    return commit(adata, merged(fit_fields, changes), copy=copy)


def _replicates_are_samples(counts: Counts, plan: Comparisons, sample_key: str | None) -> bool:
    """They are if the user names them, or if every comparison has too few rows to be cells."""
    return sample_key is not None or plan.most_rows(counts.depth > 0) < LEAST_CELLS


def _test_samples(
    counts: Counts,
    stored: Stored,
    plan: Comparisons,
    genes: Ints,
    sample_key: str | None,
    covariates: list[str],
) -> _TestResult:
    """Test all genes, since composition and variances are learned from all, and report `genes`."""
    baseline = choose_baseline(counts, stored, genes)
    study = Study.read(baseline.counts, stored.obs, plan, sample_key, covariates)
    try:
        comparisons = [study.set_up(name) for name in plan.tested]
    except DesignError as error:
        msg = f"{error} You can choose other groups with groups=[...] and reference=."
        raise RefusalError(msg) from None
    results, detected = study.test(comparisons, correct_composition=baseline.corrects_composition)
    tests, reported = dict(zip(plan.tested, results, strict=True)), baseline.positions[genes]
    for name, test in tests.items():
        log_discounted(test, reported, f'"{name}"')
    params = {
        "method": "lag_samples",
        "sample_key": sample_key,
        "designs": [each.design.name for each in comparisons],
        "covariates": covariates or None,
        "composition": baseline.source,
        "discounted": record_of_discounted(tests, reported),
    }
    outcomes = {
        name: Outcome(test.score[reported], test.log2_fold_change[reported])
        for name, test in tests.items()
    }
    return _TestResult(outcomes, detected[:, reported], params)
