"""Find what a step such as PCA works on, from its arguments `layer`, `use_raw` and `lag_key`."""

from dataclasses import replace

from anndata import AnnData

from .._counts.policies import Policy
from .._input.source import choose_source, require_anndata
from .._messages import RefusalError
from .._model.types import Ints
from .._store.fit_fields import require_record
from .._store.fit_record import fit_keys
from .behind_the_layer import behind_the_latent_layer
from .step_input import StepInput, StepSearch
from .step_messages import warn_of_what_is_ignored, x_has_no_counts

_DEFAULT_KEY = "lag"


def find_step_input(
    adata: AnnData,
    policy: Policy,
    *,
    key: str = _DEFAULT_KEY,
    layer: str | None = None,
    use_raw: bool = False,
    n_jobs: int | None = None,
    genes: Ints | None = None,
) -> StepInput:
    """Give a model of the counts behind X, `layer` or `.raw`, and any prior that it may reuse.

    `key` is the user's `lag_key`, and `genes` are those that the step will use, if not all.
    """
    require_anndata(adata)
    user_chose_a_fit = key != _DEFAULT_KEY
    if user_chose_a_fit:
        require_record(adata, key)
    elif layer in fit_keys(adata) and layer in adata.layers:
        key = layer  # it is the layer of a fit with another `key_added`
    search = StepSearch(adata, key, n_jobs, genes)

    if layer == key and not use_raw:
        return behind_the_latent_layer(search, policy, verify_layer=True)
    if layer is None and not use_raw and (user_chose_a_fit or adata.X is None):
        return behind_the_latent_layer(search, policy, verify_layer=False)

    step = _behind_a_matrix(search, policy, layer, use_raw=use_raw)
    written_by = step.counts.origin.written_by
    if written_by not in (None, key) and not user_chose_a_fit:
        # The matrix holds the values of another fit, so the step follows that fit's options.
        step = replace(search, key=str(written_by)).find(step.counts.source, policy)
    if policy.warns_of_corrections:
        warn_of_what_is_ignored(step)
    return step


def _behind_a_matrix(
    search: StepSearch, policy: Policy, layer: str | None, *, use_raw: bool
) -> StepInput:
    try:
        return search.find(choose_source(search.adata, layer, use_raw=use_raw), policy)
    except RefusalError as error:
        is_x = layer is None and not use_raw
        if is_x and policy.may_guess:
            raise x_has_no_counts(search.adata, search.key, error) from None
        raise
