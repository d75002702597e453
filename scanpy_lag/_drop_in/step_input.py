"""What the import's steps work on, when X may have been corrected by `regress_out` or `combat`."""

from typing import NamedTuple

from anndata import AnnData

from .._counts import policies
from .._fit.batches import with_batches
from .._fit.covariates import removing_labels
from .._fit.find_step_input import find_step_input
from .._fit.step_input import StepInput
from .._messages import RefusalError


def find_uncorrected(
    adata: AnnData,
    *,
    forced: bool,
    key: str,
    layer: str | None,
    n_jobs: int | None,
    use_raw: bool = False,
) -> StepInput:
    """Find the input of a step that cannot follow a correction, as all but PCA cannot.

    With `forced`, the user insists on our method, so a correction is ignored with a warning.
    """
    policy = policies.INSISTED_IMPORT_STEP if forced else policies.IMPORT_STEP
    step = find_step_input(adata, policy, key=key, layer=layer, use_raw=use_raw, n_jobs=n_jobs)
    if any(step.counts.origin.removed) and not forced:
        msg = f"{step.counts.source.name} has been corrected, and only PCA can follow that"
        raise RefusalError(msg)
    return step


class CorrectedInput(NamedTuple):
    #: Its model removes the labels and batches that were removed from the matrix.
    step: StepInput
    #: The numeric columns of obs that were regressed out, which PCA takes out of its scores.
    regress: tuple[str, ...]


def with_corrections(step: StepInput) -> CorrectedInput:
    """Repeat in the model what `regress_out` and `combat` did to the matrix."""
    labels, numbers, batches = step.counts.origin.removed
    if len(batches) > 1 or (batches and step.model.batches):  # a model has one column of batches
        labels, batches = (*labels, *batches), ()
    model = removing_labels(step.model, labels)
    if batches:
        model = with_batches(model, batches[0])
    return CorrectedInput(step.with_model(model), numbers)
