"""Find the counts that a test of groups works on."""

from anndata import AnnData
from numpy.typing import ArrayLike

from .._counts import policies
from .._fit.find_step_input import find_step_input
from .._fit.step_input import StepInput
from .._messages import warn


def find_counts_to_test(
    adata: AnnData,
    *,
    lag_key: str,
    layer: str | None,
    use_raw: bool | None,
    mask_var: ArrayLike | str | None,
    n_jobs: int | None,
) -> StepInput:
    """Warn if the user has not chosen the genes, and scanpy would have tested those of `.raw`."""
    step = find_step_input(
        adata, policies.STEP, key=lag_key, layer=layer, use_raw=bool(use_raw), n_jobs=n_jobs
    )
    chose_genes = use_raw is not None or layer is not None or mask_var is not None
    if not chose_genes and adata.raw is not None and adata.raw.n_vars > adata.n_vars:
        warn(
            f"Testing the {adata.n_vars:,} genes of adata, but adata.raw has {adata.raw.n_vars:,}. "
            "Pass use_raw=True to test those, or use_raw=False to confirm."
        )
    return step
