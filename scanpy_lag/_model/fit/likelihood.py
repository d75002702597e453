"""The log-likelihood of single points, and its derivatives in the prior's parameters.

With t the count, η the log offset plus the prior mean, and s = log σ², the mode has
ω = omega(s + η + σ² t), a latent count λ = ω / σ², and lies d = log ω - s - η above the prior
mean. At a distance δ from the mode, the log posterior is -(ω (e**δ - 1 - δ) + δ² / 2) / σ².

Results go to the rows of a work array, one column for each point.
"""

import math

from ..kernels.jit import kernel
from ..kernels.special import exp, log, log_omega
from ..types import Floats

# Rows of the work array: the input; the value and its derivatives in η and s; scratch space.
ETA, VALUE, D_ETA, D_S, D_ETA_ETA, D_ETA_S, D_S_S, OMEGA, SHIFT = range(9)
_DELTA, _STEP, _EXP_DELTA, _EXP_STEP, _M0, _M1, _M2, _M3, _M4 = range(9, 18)
N_ROWS = 18

# The integral is cut where the log posterior has fallen by this much. A million zeros then add
# an error well below that of one count.
_DEPTH = 22.0
# Trapezoid nodes: enough for steps of 0.9 posterior SDs, and of 0.7 where σ is large and the
# Poisson term makes a sharp edge. The error falls exponentially as the step shrinks.
_BASE_NODES = 15
_NODES_PER_SIGMA = 7.0
# Above this latent count, Laplace's expansion to second order gives the moments within 1e-5.
_LAPLACE_LATENT = 30.0
_RUN = 12  # points that take the same route, so that loops stay long enough for SIMD


@kernel
def at_modes(counts: Floats, s: float, work: Floats) -> None:
    """Fill OMEGA, SHIFT (d), and the joint log density at the mode with its derivatives in η."""
    n = counts.size
    sigma2, precision = math.exp(s), math.exp(-s)
    eta, omega, shift, value = work[ETA, :n], work[OMEGA, :n], work[SHIFT, :n], work[VALUE, :n]
    slope, curvature = work[D_ETA, :n], work[D_ETA_ETA, :n]
    for i in range(n):
        omega[i] = s + eta[i] + sigma2 * counts[i]
    log_omega(omega, value, 2)
    for i in range(n):
        omega[i] = exp(value[i])
        shift[i] = value[i] - s - eta[i]
    for i in range(n):
        t, latent = counts[i], omega[i] * precision
        poisson = t * log(max(latent, 1e-290) / max(t, 1e-10)) - (latent - t)
        value[i] = poisson - 0.5 * shift[i] * shift[i] * precision
    for i in range(n):
        latent = omega[i] * precision
        # Two forms of one number: each cancels where the other does not.
        slope[i] = counts[i] - latent if omega[i] < 1.0 else shift[i] * precision
        curvature[i] = -latent / (1.0 + omega[i])


@kernel
def integrate(n: int, s: float, work: Floats) -> None:
    """After `at_modes`, integrate z out, and fill the marginal log-likelihood's derivatives."""
    sigma2, precision = math.exp(s), math.exp(-s)
    first, large_so_far = 0, False
    for start in range(0, n + _RUN, _RUN):
        large = True
        for i in range(start, min(start + _RUN, n)):
            large &= work[OMEGA, i] > _LAPLACE_LATENT * sigma2
        if large != large_so_far or start >= n:
            if not large_so_far:
                _trapezoid(first, min(start, n), sigma2, work)
            first, large_so_far = start, large
    _laplace(n, sigma2, work)
    value, m0, m1, m2, m3, m4 = work[VALUE], work[_M0], work[_M1], work[_M2], work[_M3], work[_M4]
    for i in range(n):
        value[i] += log(m0[i]) - 0.5 * s
    for i in range(n):
        # Cumulants of e = z - prior mean. The scores are e / σ² and (e² / σ² - 1) / 2.
        scale = 1.0 / m0[i]
        a, b, c, d = m1[i] * scale, m2[i] * scale, m3[i] * scale, m4[i] * scale
        mean, k2 = work[SHIFT, i] + a, b - a * a
        k3 = c - a * (3.0 * b - 2.0 * a * a)
        fourth = d - a * (4.0 * c - a * (6.0 * b - 3.0 * a * a))
        square = (k2 + mean * mean) * precision
        square_variance = fourth - k2 * k2 + 4.0 * mean * (k3 + mean * k2)
        work[D_ETA, i] = mean * precision
        work[D_S, i] = 0.5 * (square - 1.0)
        work[D_ETA_ETA, i] = (k2 * precision - 1.0) * precision
        work[D_ETA_S, i] = ((0.5 * k3 + mean * k2) * precision - mean) * precision
        work[D_S_S, i] = 0.25 * square_variance * precision * precision - 0.5 * square


@kernel
def _laplace(n: int, sigma2: float, work: Floats) -> None:
    """Give the integrals of δ**k times the posterior for every point with a large latent count."""
    for i in range(n):
        omega = work[OMEGA, i]
        if omega > _LAPLACE_LATENT * sigma2:
            v = sigma2 / (1.0 + omega)
            r = omega / (1.0 + omega)  # λ v; every derivative of the Poisson term is λ
            mass = math.sqrt(2.0 * math.pi * v) * (1.0 + r * v * (5 / 24 * r - 1 / 8))
            work[_M0, i] = mass
            work[_M1, i] = mass * -r * v * (0.5 + v * (1 / 8 + r * (5 / 8 * r - 2 / 3)))
            work[_M2, i] = mass * v * (1.0 + r * v * (1.25 * r - 0.5))
            work[_M3, i] = mass * -2.5 * r * v * v
            work[_M4, i] = mass * v * v * (3.0 + r * v * (12.5 * r - 4.0))


@kernel
def _trapezoid(first: int, stop: int, sigma2: float, work: Floats) -> None:
    """Give the integrals of δ**k times the posterior for a run of points."""
    n, at, precision = stop - first, slice(first, stop), 1.0 / sigma2
    n_nodes = _BASE_NODES + int(_NODES_PER_SIGMA * math.sqrt(sigma2))
    omega, delta, step, density = work[OMEGA, at], work[_DELTA], work[_STEP], work[D_S]
    exp_delta, exp_step = work[_EXP_DELTA], work[_EXP_STEP]
    m0, m1, m2, m3, m4 = work[_M0, at], work[_M1, at], work[_M2, at], work[_M3, at], work[_M4, at]
    fall = _DEPTH * sigma2
    for i in range(n):
        # Outer bounds on where the fall is reached; on the left, tightened by a Newton step.
        w = max(omega[i], 1e-100)
        ratio = fall / w
        right = math.sqrt(2.0 * fall / (1.0 + w))
        right = min(right, log(1.0 + ratio + right))
        left = min(math.sqrt(2.0 * fall), 0.5 * (ratio + math.sqrt(ratio * (ratio + 8.0))))
        tail = exp(-left)
        left -= (w * (tail - 1.0 + left) + 0.5 * left * left - fall) / (w * (1.0 - tail) + left)
        delta[i], step[i] = -left, (left + right) / (n_nodes - 1)
    for i in range(n):
        exp_delta[i], exp_step[i] = exp(delta[i]), exp(step[i])
    work[_M0 : _M4 + 1, at] = 0.0
    for _ in range(n_nodes):
        for i in range(n):
            x = delta[i]
            density[i] = exp(-(omega[i] * (exp_delta[i] - 1.0 - x) + 0.5 * x * x) * precision)
            exp_delta[i] *= exp_step[i]
        for i in range(n):
            x, p = delta[i], density[i] * step[i]
            m0[i] += p
            m1[i] += p * x
            m2[i] += p * x * x
            m3[i] += p * x * x * x
            m4[i] += p * x * x * x * x
            delta[i] = x + step[i]
