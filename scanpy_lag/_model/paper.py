"""The latent logarithm as its paper states it (Biswas 2016), in plain NumPy. Start reading here.

The model
---------
For one gene, cell i has a count t_i and an offset o_i, which is its depth in the unit of the
rates (millions of counts, by default). Behind the count lies an unseen log rate z_i:

    z_i ~ Normal(mu, sigma²)         the gene's prior
    t_i ~ Poisson(o_i exp(z_i))      sequencing; t_i need not be an integer

The normalised latent logarithm, nlag, is the posterior mode of z_i. The latent logarithm, lag, is
nlag + log(o_i), the log of the latent count o_i exp(z_i). The paper learns mu and sigma² by
iterated conditional modes (ICM): it alternates between `mode` and `update_prior`.

Where the default fit departs from the paper
--------------------------------------------
`method="icm"` is the paper's iteration. On sparse counts it fails: the modes vary less than the
log rates do, so each update lowers sigma², until the gene is a constant. The default,
`method="marginal"` (`fit/marginal.py`), therefore replaces the update of sigma². It takes the
sigma² that maximises the likelihood with z integrated out, under a weak normal prior on
log sigma². The rest is the paper's: the values are the modes, and mu is the mean of the modes.

How the rest of the package relates to this file
------------------------------------------------
`values/posterior.py` calls `mode_at_log_offset` with a faster `log_omega`. The compiled kernels
in `values/`, `fit/` and `pca/` cannot call Python, so they inline the same formulas, and
`tests/model/test_paper.py` checks each of them against this file.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from .types import Floats

#: ICM stops a collapsing gene at this sigma², where its values no longer differ in float32.
MIN_VARIANCE = 1e-12
#: ICM has converged when mu moves by less than this, and sigma² by less than this share of itself.
ICM_TOLERANCE = 1e-9
#: ICM converges linearly, so a gene on the edge of collapse can take thousands of iterations.
ICM_MAX_ITERATIONS = 20_000


def log_omega(a: Floats) -> Floats:
    """Solve exp(v) + v = a for v, which is the log of Wright's omega function at a."""
    omega = special.wrightomega(a)
    # Both forms are exact. The first survives the underflow of omega, and the second a large a.
    return np.where(omega < 1, a - omega, np.log(np.maximum(omega, 1)))


def mode(
    t: Floats | float, o: Floats | float, mu: Floats | float, sigma2: Floats | float
) -> Floats:
    """Give nlag, the posterior mode of the log rate z. The arguments broadcast.

    The mode maximises t z - o exp(z) - (z - mu)² / (2 sigma²), so it is the root of the gradient

        t - o exp(z) - (z - mu) / sigma².

    A cell with an offset of 0 was not sequenced at all. Its count is 0, so its mode is mu.
    """
    sequenced = np.asarray(o) > 0
    log_o = np.log(np.where(sequenced, o, 1.0))
    return np.where(sequenced, mode_at_log_offset(t, log_o, mu, sigma2), mu + sigma2 * t)


def mode_at_log_offset(
    t: Floats | float,
    log_o: Floats | float,
    mu: Floats | float,
    sigma2: Floats | float,
    log_omega: Callable[[Floats], Floats] = log_omega,
) -> Floats:
    """Give the mode in closed form, where the paper finds it by Newton–Raphson.

    With v = z + log(sigma² o), the gradient is 0 where exp(v) + v = log(sigma² o) + mu + sigma² t.
    That is the equation which `log_omega` solves, so

        z = log_omega(log(sigma² o) + mu + sigma² t) - log(sigma² o).
    """
    log_sigma2_o = np.log(sigma2) + log_o
    return log_omega(log_sigma2_o + mu + sigma2 * t) - log_sigma2_o


def count_of_mode(
    z: Floats, o: Floats | float, mu: Floats | float, sigma2: Floats | float
) -> Floats:
    """Give the count t whose mode is z. This is the exact inverse of `mode`."""
    return o * np.exp(z) + (z - mu) / sigma2


def update_prior(z: Floats) -> tuple[float, float]:
    """Give the paper's update of mu and sigma²: the mean and the variance of the modes z.

    The variance divides by n - 1, as the author's code does. That of a single cell is 0.
    """
    mu = float(z.mean())
    sigma2 = float(((z - mu) ** 2).sum() / max(z.size - 1, 1))
    return mu, sigma2


class IcmFit(NamedTuple):
    mu: float
    sigma2: float
    #: Whether the iteration reached a fixed point. It is False if sigma² collapsed.
    converged: bool


def icm(t: Floats, o: Floats) -> IcmFit:
    """Learn one gene's prior from its counts t and positive offsets o, as the paper does."""
    mu, sigma2 = update_prior(np.log1p(t / o))
    for _ in range(ICM_MAX_ITERATIONS):
        if sigma2 <= MIN_VARIANCE:
            break
        new_mu, new_sigma2 = update_prior(mode(t, o, mu, sigma2))
        change = max(abs(new_mu - mu), abs(new_sigma2 / sigma2 - 1))
        mu, sigma2 = new_mu, new_sigma2
        if change < ICM_TOLERANCE:
            return IcmFit(mu, sigma2, converged=True)
    return IcmFit(mu, max(sigma2, MIN_VARIANCE), converged=False)
