"""Check the plain arguments that several functions share.

`argument` is always the name by which the error message calls the value.
"""

import math
from numbers import Integral, Real

import numpy as np
from numpy.typing import DTypeLike

from .._messages import RefusalError
from .._model.fit.marginal import LOG_VARIANCE_RANGE


def positive(value: object, argument: str) -> float:
    """Give the value as a float, or refuse it unless it is positive and finite."""
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        msg = f"{argument} is {value!r}. Give a positive, finite number."
        raise RefusalError(msg)
    return float(value)


def positive_integer(value: object, argument: str) -> int:
    """Give the value as an int, or refuse it unless it is a whole number of at least 1."""
    if not isinstance(value, Integral) or isinstance(value, bool) or value < 1:
        msg = f"{argument} is {value!r}. Give a whole number of at least 1."
        raise RefusalError(msg)
    return int(value)


def log_scale(base: float | None) -> float:
    """Give the factor that turns natural logs into logs in `base`."""
    if base is None:
        return 1.0
    if positive(base, "base") == 1:
        msg = "base is 1, which has no logarithm. Give another, or None for natural logs."
        raise RefusalError(msg)
    return 1 / math.log(base)


def float_type(dtype: DTypeLike) -> type[np.floating]:
    """Give `np.float32` or `np.float64`, however the user spelled it, and refuse other types."""
    for candidate in (np.float32, np.float64):
        if np.dtype(dtype) == candidate:
            return candidate
    msg = f'dtype is {dtype!r}. Choose "float32" or "float64".'
    raise RefusalError(msg)


def check_hyperprior(hyperprior: tuple[float, float]) -> tuple[float, float]:
    """Check the mean and SD of the normal prior that all genes' log σ² share."""
    low, high = LOG_VARIANCE_RANGE
    if np.shape(hyperprior) != (2,) or not low <= hyperprior[0] <= high:
        msg = (
            f"hyperprior is {hyperprior!r}. Give (mean, sd) of the normal prior on log sigma², "
            f"with a mean from {low:g} to {high:g}."
        )
        raise RefusalError(msg)
    return float(hyperprior[0]), positive(hyperprior[1], "The sd of hyperprior")


def check_key(key: object, argument: str) -> None:
    """Refuse a key under which results could not be saved."""
    if not isinstance(key, str) or not key or "/" in key:
        msg = f'{argument} is {key!r}. Give a name without "/", as h5ad and zarr cannot store that.'
        raise RefusalError(msg)
