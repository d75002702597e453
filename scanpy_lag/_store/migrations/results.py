"""Read the notes that release 0.3 left on Harmony's results and on graphs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from ..fingerprints.results import fingerprint_of


def upgraded_harmony_notes(notes: dict[str, Any], adata: AnnData) -> list[dict[str, Any]]:
    """A note without a fingerprint is believed of the embedding that has its key.

    That result lies in axes of its own, so the note names none.
    """
    upgraded = []
    for key, note in notes.items():
        if "fingerprint" in note:
            upgraded.append(note)
        elif isinstance(embedding := adata.obsm.get(key), np.ndarray):
            is_ours = note["backend"] == "scanpy_lag"
            upgraded.append({"damped": is_ours, "fingerprint": fingerprint_of(embedding)})
    return upgraded


def noted_among_params(params: Mapping[str, Any]) -> bool:
    """Tell whether a graph's `params` say that it was made from our PCA."""
    return bool(params.get("of_lag_pca", False))
