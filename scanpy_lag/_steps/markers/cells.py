"""The test whose units are cells."""

import numpy as np

from ..._fit.model import LatentModel
from ..._messages import RefusalError, listing
from ..._model.fit.prior import fit
from ..._model.genes import markers
from ..._model.genes.groups import group_totals
from ..._model.kernels.parallel import map_in_threads
from ..._model.observations import Observations
from ..._model.types import Floats
from .comparisons import Comparisons, Outcome


def compare_cells(model: LatentModel, plan: Comparisons) -> tuple[dict[str, Outcome], Floats]:
    """Give each tested group's outcome, and the cells that detect each gene in every group."""
    n_groups, group = plan.n_groups, np.maximum(plan.group, 0)
    offset = np.where(
        plan.group >= 0, model.checked.depth / model.options.value_options.target_sum, 0
    )
    sizes = plan.sizes(offset > 0)
    if small := [n for n in plan.tested if min(sizes[side].sum() for side in plan.sides(n)) < 2]:
        msg = (
            f"Cannot test {listing(small)}: a group and its reference each need two cells with "
            "counts. Choose others with groups=[...] and reference=."
        )
        raise RefusalError(msg)
    data = Observations(model.checked.counts, offset, quantum=model.checked.quantum)
    if model.is_fitted_to_its_cells and plan.group.min() >= 0:
        prior = model.prior.parameters
    else:
        prior = fit(data, hyperprior=model.options.hyperprior)
    sums, exposure = (
        markers.group_sums(data, group, n_groups, prior),
        np.bincount(group, offset, n_groups),
    )
    totals, detected = group_totals(data.counts, plan.group, n_groups)

    def compare(name: str) -> Outcome:
        inside, outside = plan.sides(name)
        pair = (totals[inside].sum(axis=0), totals[outside].sum(axis=0))
        score = markers.score(sums[:, inside].sum(axis=1), sums[:, outside].sum(axis=1))
        change = markers.log2_fold_change(pair, (exposure[inside].sum(), exposure[outside].sum()))
        return Outcome(np.where(sum(pair) > 0, score, 0), change)

    outcomes = map_in_threads(compare, plan.tested, n_jobs=data.counts.n_jobs, label="Testing")
    return dict(zip(plan.tested, outcomes, strict=True)), detected
