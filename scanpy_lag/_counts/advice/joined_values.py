"""Warn of our own values if they were joined from samples that had different priors."""

from ..._input.source import Source
from ..._messages import warn
from ..._store.fingerprints.cells import keys_with_mixed_priors


def warn_of_mixed_priors(source: Source, *, is_reproduced: bool) -> None:
    """Warn if the object still has such values, in the layer of `latent_log` or in `source`.

    `is_reproduced` says whether some counts reproduce `source`. None do if it holds such values,
    because equal counts then have different values in different samples.
    """
    if source.adata is None:
        return
    for key in keys_with_mixed_priors(source.adata):
        if key in source.adata.layers:
            name = f'adata.layers["{key}"]'
        elif not is_reproduced:
            name = source.name
        else:
            continue
        warn(
            f"{name} was joined from samples that were fitted apart. Each sample is shrunk toward "
            "a prior of its own, so most genes differ between them even where the cells do not. "
            "Run sl.pp.latent_log or sl.pp.log1p on the joined counts, or pass it the same prior= "
            "for every sample."
        )
