"""The log-likelihood of single points, and its derivatives in the parameters of the prior.

A point has a count t. Let η be its log offset plus its prior mean, and s = log σ². With e the
distance of the log rate from the prior mean, the marginal likelihood is

    L(η, s) = ∫ Poisson(t | exp(η + e)) Normal(e | 0, σ²) de.

We integrate around the mode (`paper.mode_at_log_offset`). There, with ω = omega(s + η + σ² t), the
latent count is λ = ω / σ², and e is d = log ω - s - η. At a distance δ from the mode, the log of
the integrand has fallen by

    (ω (exp(δ) - 1 - δ) + δ² / 2) / σ².

The integral is taken by the trapezoid rule, or by Laplace's expansion where λ is large. The
derivatives of log L follow from the first four posterior moments of δ.

The points of all genes are worked on together, 64 at a time, in one flat scratch array `w` that has
a row of 64 for each quantity. Every loop then has one fixed length, which makes for quick
compilation and full use of SIMD.
"""

import math

import numpy as np

from ..kernels.jit import inline, kernel
from ..kernels.special import decay, exp, first_omega, log, refined_omega
from ..types import Floats

#: Rows of the result: the value, and its derivatives in η and s.
VALUE, D_ETA, D_S, D_ETA_ETA, D_ETA_S, D_S_S, N_ROWS = range(7)
_CHUNK = 64
# Where each row of the scratch array starts. The first six rows are those of the result. _SHIFT
# holds d, _PRECISION holds 1 / σ², and _M0 to _M4 hold the integrals of δ**0 to δ**4.
_VALUE, _D_ETA, _D_S, _D_ETA_ETA, _D_ETA_S, _D_S_S, _T, _ETA, _S = range(0, 9 * _CHUNK, _CHUNK)
_SIGMA2, _PRECISION, _OMEGA, _SHIFT, _DELTA, _STEP = range(9 * _CHUNK, 15 * _CHUNK, _CHUNK)
_EXP_DELTA, _EXP_STEP, _M0, _M1, _M2, _M3, _M4, _END = range(15 * _CHUNK, 23 * _CHUNK, _CHUNK)

# The integral is cut where the log posterior has fallen by this much. A million zeros then add
# an error well below that of one count.
_LOG_DROP = 22.0
# The trapezoid rule uses 15 + 7σ values of δ. That is enough for steps of 0.9 posterior SDs, and of
# 0.7 where σ is large and the Poisson term makes a sharp edge. The error falls exponentially as
# the step shrinks.
_BASE_NODES = 15
_NODES_PER_SIGMA = 7.0
_NODES_AT_ONCE = 3  # whose sums stay in registers
# Above this latent count, Laplace's expansion to second order gives the moments within 1e-5.
_LAPLACE_LATENT = 30.0


@kernel
def evaluate(counts: Floats, eta: Floats, s: Floats, marginal: bool, out: Floats) -> None:
    """Write the N_ROWS results for each point into the columns of `out`.

    With `marginal`, they are of log L. Otherwise they are of the joint log density of the count and
    its mode, which the paper maximises; D_S and D_S_S are then 0. Constant terms are left out.
    """
    w = np.empty(_END)
    for first in range(0, counts.size, _CHUNK):
        n = min(_CHUNK, counts.size - first)
        for i in range(_CHUNK):
            at = np.uint64(first + min(i, n - 1))
            w[_T + i], w[_ETA + i], w[_S + i] = counts[at], eta[at], s[at]
        _at_modes(w)
        if marginal:
            widest = 0.0
            for i in range(_CHUNK):
                if w[_OMEGA + i] <= _LAPLACE_LATENT * w[_SIGMA2 + i]:
                    widest = max(widest, w[_SIGMA2 + i])
            if widest:
                _trapezoid(w, _BASE_NODES + int(_NODES_PER_SIGMA * math.sqrt(widest)))
            _laplace(w)
            _derivatives(w)
        for row in range(N_ROWS):
            for i in range(n):
                out[row, np.uint64(first + i)] = w[np.uint64(row * _CHUNK + i)]


@inline
def _at_modes(w: Floats) -> None:
    """Fill ω, the shift d, and the joint log density at the mode with its derivatives."""
    for i in range(_CHUNK):
        w[_SIGMA2 + i] = exp(w[_S + i])
        w[_PRECISION + i] = 1.0 / w[_SIGMA2 + i]
        w[_OMEGA + i] = w[_S + i] + w[_ETA + i] + w[_SIGMA2 + i] * w[_T + i]
        w[_SHIFT + i] = first_omega(w[_OMEGA + i])
    for _ in range(2):
        for i in range(_CHUNK):
            w[_SHIFT + i] = refined_omega(w[_OMEGA + i], w[_SHIFT + i])
    for i in range(_CHUNK):
        w[_OMEGA + i] = exp(w[_SHIFT + i])
        w[_SHIFT + i] -= w[_S + i] + w[_ETA + i]
    for i in range(_CHUNK):
        t, omega, shift, precision = w[_T + i], w[_OMEGA + i], w[_SHIFT + i], w[_PRECISION + i]
        latent = omega * precision
        poisson = t * log(max(latent, 1e-290) / max(t, 1e-10)) - (latent - t)
        w[_VALUE + i] = poisson - 0.5 * shift * shift * precision
        # Two forms of one number: each cancels where the other does not.
        w[_D_ETA + i] = t - latent if omega < 1.0 else shift * precision
        w[_D_ETA_ETA + i] = curvature = -latent / (1.0 + omega)
        w[_D_ETA_S + i], w[_D_S + i], w[_D_S_S + i] = curvature * shift, 0.0, 0.0


@inline
def _trapezoid(w: Floats, most_nodes: int) -> None:
    """Integrate δ**k times the unnormalised posterior, for k from 0 to 4.

    All points take `most_nodes` steps. For a point that needs fewer, the rest lie in its far tail.
    """
    for i in range(_CHUNK):
        # Outer bounds on where the fall is reached; on the left, tightened by a Newton step.
        omega, fall = max(w[_OMEGA + i], 1e-100), _LOG_DROP * w[_SIGMA2 + i]
        ratio = fall / omega
        right = math.sqrt(2.0 * fall / (1.0 + omega))
        right = min(right, log(1.0 + ratio + right))
        left = min(math.sqrt(2.0 * fall), 0.5 * (ratio + math.sqrt(ratio * (ratio + 8.0))))
        tail = exp(-left)
        excess = omega * (tail - 1.0 + left) + 0.5 * left * left - fall
        left -= excess / (omega * (1.0 - tail) + left)
        n_steps = _BASE_NODES - 1 + np.floor(_NODES_PER_SIGMA * math.sqrt(w[_SIGMA2 + i]))
        w[_DELTA + i], w[_STEP + i] = -left, (left + right) / n_steps
        w[_M0 + i] = w[_M1 + i] = w[_M2 + i] = w[_M3 + i] = w[_M4 + i] = 0.0
    for i in range(2 * _CHUNK):  # of δ, and of the step
        w[_EXP_DELTA + i] = exp(w[_DELTA + i])
    for _ in range(0, most_nodes, _NODES_AT_ONCE):
        for i in range(_CHUNK):
            x, grown, m0, m1, m2, m3, m4 = w[_DELTA + i], w[_EXP_DELTA + i], 0.0, 0.0, 0.0, 0.0, 0.0
            for _ in range(_NODES_AT_ONCE):
                square = x * x
                p = decay((w[_OMEGA + i] * (grown - 1.0 - x) + 0.5 * square) * w[_PRECISION + i])
                m0, m1, m2 = m0 + p, m1 + p * x, m2 + p * square
                m3, m4 = m3 + p * square * x, m4 + p * square * square
                x, grown = x + w[_STEP + i], grown * w[_EXP_STEP + i]
            w[_DELTA + i], w[_EXP_DELTA + i] = x, grown
            w[_M0 + i] += m0
            w[_M1 + i] += m1
            w[_M2 + i] += m2
            w[_M3 + i] += m3
            w[_M4 + i] += m4
    for row in range(_M0, _END, _CHUNK):
        for i in range(_CHUNK):
            w[np.uint64(row + i)] *= w[_STEP + i]


@inline
def _laplace(w: Floats) -> None:
    """Overwrite those integrals by Laplace's expansion, for points with a large latent count."""
    for i in range(_CHUNK):
        omega, sigma2 = w[_OMEGA + i], w[_SIGMA2 + i]
        if omega > _LAPLACE_LATENT * sigma2:
            v = sigma2 / (1.0 + omega)
            r = omega / (1.0 + omega)  # λ v; every derivative of the Poisson term is λ
            mass = math.sqrt(2.0 * math.pi * v) * (1.0 + r * v * (5 / 24 * r - 1 / 8))
            w[_M0 + i] = mass
            w[_M1 + i] = mass * -r * v * (0.5 + v * (1 / 8 + r * (5 / 8 * r - 2 / 3)))
            w[_M2 + i] = mass * v * (1.0 + r * v * (1.25 * r - 0.5))
            w[_M3 + i] = mass * -2.5 * r * v * v
            w[_M4 + i] = mass * v * v * (3.0 + r * v * (12.5 * r - 4.0))


@inline
def _derivatives(w: Floats) -> None:
    """Turn the integrals into the marginal log-likelihood and its derivatives."""
    for i in range(_CHUNK):
        w[_VALUE + i] += log(w[_M0 + i]) - 0.5 * w[_S + i]
        # Cumulants of e = z - prior mean. The scores are e / σ² and (e² / σ² - 1) / 2.
        scale, precision = 1.0 / w[_M0 + i], w[_PRECISION + i]
        a, b, c, d = w[_M1 + i] * scale, w[_M2 + i] * scale, w[_M3 + i] * scale, w[_M4 + i] * scale
        mean, k2 = w[_SHIFT + i] + a, b - a * a
        k3 = c - a * (3.0 * b - 2.0 * a * a)
        fourth = d - a * (4.0 * c - a * (6.0 * b - 3.0 * a * a))
        square = (k2 + mean * mean) * precision
        square_variance = fourth - k2 * k2 + 4.0 * mean * (k3 + mean * k2)
        w[_D_ETA + i] = mean * precision
        w[_D_S + i] = 0.5 * (square - 1.0)
        w[_D_ETA_ETA + i] = (k2 * precision - 1.0) * precision
        w[_D_ETA_S + i] = ((0.5 * k3 + mean * k2) * precision - mean) * precision
        w[_D_S_S + i] = 0.25 * square_variance * precision * precision - 0.5 * square
