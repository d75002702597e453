"""The test whose units are cells."""

import numpy as np

from ..._fit.genes import fit_genes
from ..._fit.model import Model
from ..._messages import RefusalError, listing
from ..._model.fit.prior import fit
from ..._model.genes import markers
from ..._model.genes.groups import group_totals
from ..._model.kernels.parallel import map_in_threads
from ..._model.observations import Observations
from ..._model.parameters import Parameters
from ..._model.types import Floats, Mask
from .comparisons import Comparisons, Outcome


def compare_cells(model: Model, plan: Comparisons) -> tuple[dict[str, Outcome], Floats]:
    """Give each tested group's outcome, and how many cells of every group detect each gene."""
    kinds = model.counts.feature_kinds
    _require_two_cells(plan, model.counts.depth > 0)
    outcomes, detected = zip(*(_compare(model.select(each), plan) for each in kinds), strict=True)
    order = np.argsort(np.concatenate(kinds))
    joined = {
        name: Outcome(*np.hstack([of_kind[name] for of_kind in outcomes])[:, order])
        for name in plan.tested
    }
    return joined, np.hstack(detected)[:, order]


def _compare(model: Model, plan: Comparisons) -> tuple[dict[str, Outcome], Floats]:
    """Test the features of one kind, which share their depths."""
    counts, n_groups, group = model.counts, plan.n_groups, np.maximum(plan.group, 0)
    # An offset of 0 leaves out the cells that are in no group.
    offset = np.where(plan.group >= 0, counts.depth / model.target_sum, 0)
    data = Observations(counts.matrix, offset, quantum=counts.quantum)
    prior = _prior_under_the_null(model, data, has_all_cells=bool(plan.group.min() >= 0))
    sums = markers.group_sums(data, group, n_groups, prior)
    exposure = np.bincount(group, offset, n_groups)
    totals, detected = group_totals(data.counts, plan.group, n_groups)

    def compare(name: str) -> Outcome:
        inside, outside = plan.sides(name)
        if not (exposure[inside].any() and exposure[outside].any()):  # as for cells without guides
            return Outcome(*np.zeros((2, totals.shape[1])))
        pair = (totals[inside].sum(axis=0), totals[outside].sum(axis=0))
        score = markers.score(sums[:, inside].sum(axis=1), sums[:, outside].sum(axis=1))
        change = markers.log2_fold_change(pair, (exposure[inside].sum(), exposure[outside].sum()))
        return Outcome(np.where(sum(pair) > 0, score, 0), change)

    outcomes = map_in_threads(compare, plan.tested, n_jobs=data.counts.n_jobs, label="Testing")
    return dict(zip(plan.tested, outcomes, strict=True)), detected


def _require_two_cells(plan: Comparisons, has_counts: Mask) -> None:
    sizes = plan.sizes(has_counts)
    small = [
        name for name in plan.tested if any(sizes[side].sum() < 2 for side in plan.sides(name))
    ]
    if small:
        msg = (
            f"Cannot test {listing(small)}: a group and its reference each need two cells with "
            "counts. Choose others with groups=[...] and reference=."
        )
        raise RefusalError(msg)


def _prior_under_the_null(model: Model, data: Observations, *, has_all_cells: bool) -> Parameters:
    """The test needs one prior for just the compared cells, without covariates or batches."""
    options = model.options
    is_plain = options.method == "marginal" and not (options.covariates or model.batches)
    if is_plain and has_all_cells and not model.prior_is_of_other_cells:
        return fit_genes(model).prior.parameters
    return fit(data, hyperprior=options.hyperprior)
