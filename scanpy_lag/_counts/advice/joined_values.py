"""Warn of our own values if they were joined from samples that had different priors."""

from anndata import AnnData

from ..._input.source import Source
from ..._messages import warn
from ..._store.fingerprints.cells import keys_with_mixed_priors
from ..._store.log1p_record import divisor_column

_PROBLEM = (
    "was joined from samples that were fitted apart. Each sample is shrunk toward a prior of its "
    "own, so most genes differ between them even where the cells do not."
)


def keys_of_joined_values(adata: AnnData) -> list[str]:
    """List the keys of such values that are not in a layer of `latent_log`, and so may be in X."""
    return [
        key
        for key in keys_with_mixed_priors(adata)
        if key not in adata.layers or divisor_column(key) in adata.obs.columns
    ]


def warn_of_mixed_priors(source: Source, *, is_reproduced: bool) -> None:
    """Warn if the object still has such values, in the layer of `latent_log` or in `source`.

    `is_reproduced` says whether some counts reproduce `source`. None do if it holds such values,
    because equal counts then have different values in different samples.
    """
    adata = source.adata
    if adata is None:
        return
    if not is_reproduced and keys_of_joined_values(adata):
        warn(
            f"{source.name} {_PROBLEM} The functions of sl read the counts instead, and ignore "
            "whatever was done to these values. For scanpy's functions, put the joined counts back "
            "into X, normalise them, and transform all samples in one call. Or pass the same "
            "prior= for every sample."
        )
        return
    for key in keys_with_mixed_priors(adata):
        if key in adata.layers:
            warn(
                f'adata.layers["{key}"] {_PROBLEM} Run sl.pp.latent_log on the joined object, or '
                "pass it the same prior= for every sample."
            )
