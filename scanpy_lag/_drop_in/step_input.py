"""Find the counts behind the matrix that a call of variable genes, PCA or the marker test reads."""

from .._counts import policies
from .._fit.find_step_input import find_step_input
from .._fit.step_input import StepInput
from .._messages import RefusalError
from .calls.call import Call
from .calls.fallback import attempt


def find_uncorrected(call: Call, *, use_raw: bool = False) -> StepInput:
    """Refuse a matrix that `regress_out` or `combat` has corrected, as all steps but PCA must.

    If the user insists on our method, the correction is ignored instead, with a warning.
    """
    given = call.obeyed
    step = find_step_input(
        call.adata,
        policies.INSISTED_IMPORT_STEP if call.insists else policies.IMPORT_STEP,
        key=given.get("lag_key", "lag"),
        layer=given.get("layer"),
        use_raw=use_raw,
        n_jobs=given.get("n_jobs"),
    )
    if any(step.counts.origin.removed) and not call.insists:
        msg = f"{step.counts.source.name} has been corrected, and only PCA can follow that"
        raise RefusalError(msg)
    return step


def warn_of_counts(call: Call, *, use_raw: bool = False) -> None:
    """Give the warnings about the input that our step would, in a call that asks for scanpy's.

    The search for the counts gives them, such as that of samples which were logged apart.
    """
    if call.asks_for_scanpy:  # or else our step has been tried, and has warned
        attempt(lambda: find_uncorrected(call, use_raw=use_raw))
