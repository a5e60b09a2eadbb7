"""One step of each scheme, on the mantissas of one path."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._models.form import Form
from .noise import Draws
from .rates import Rates, Vector

Values = Mapping[str, Array]


def with_coefficients(form: Form, p: Values) -> dict[str, Array]:
    """`p`, with the terms of the noise that stay the same from step to step."""
    extra = {}
    for i in range(1, len(form.states) + 1):
        compensated = form.jumps and form.compensated
        compensator = p["jump_rate"] * form.law._mean(p, i) if compensated else jnp.zeros(())
        extra[f"_compensator{i}"] = compensator
        extra[f"_log_loss{i}"] = compensator + p[f"sigma{i}"] ** 2 / 2
        if form.marks == "fixed":
            extra[f"_log_jump{i}"] = jnp.log1p(p[f"gamma{i}"])
    return {**p, **extra}


def _jumps(draws: Draws, p: Values, i: int, size: str) -> Any:
    """The sum over a step's jumps of `size`, which is "gamma" or "_log_jump"."""
    if draws.marked:
        return draws.marked[i]
    return draws.counts[i % len(draws.counts)] * p[f"{size}{i + 1}"] if draws.counts else 0.0


def drift_step(rates: Rates, w: Vector, t: Array, h: Array, p: Values) -> tuple[Vector, Vector]:
    """A positive step of order 2 for du = (u g + f) dt: the predicted state, and the final one."""

    def advance(x: Array, z: Array, share: Array, first: Array | None, last: Any) -> Array:
        return jnp.exp(z) * x if first is None else jnp.exp(z) * (x + share * first) + share * last

    g, f = rates.drift(w, t, p)
    guess = [advance(x, g[i] * h, h / 2, f[i], f[i]) for i, x in enumerate(w)]
    g_end, f_end = rates.drift(guess, t + h, p)
    result = []
    for i, x in enumerate(w):
        z = (g[i] + g_end[i]) * (h / 2)
        # The root is tanh(z/2) / (z/2) to O(z⁴), which would make constant g and f exact.
        result.append(advance(x, z, h / 2 * lax.rsqrt(1 + z * z / 6), f[i], f_end[i]))
    return guess, result


def _exprel(x: Array) -> Array:
    """(e^x − 1) / x."""
    small = abs(x) < 1e-2
    safe = jnp.where(small, 1.0, x)
    series = 1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720))))
    return jnp.where(small, series, jnp.expm1(safe) / safe)


def _nonzero(x: Array) -> Array:
    return jnp.where(x == 0, 1.0, x)


def _affine_noise(s: Array, q: Array, sigma: Array, dw: Array, h: Array) -> Array:
    """The factor by which du = σ u s(u) dB changes u, taking s to be affine with q = u s'.

    In Stratonovich's form both parts have closed flows: Itô's correction is a Bernoulli equation
    in s + q, and the noise is linear in 1 / u. They are composed as Ninomiya and Victoir do. Where
    the noise's flow passes through infinity it is reflected, as a Bessel process would be, and the
    second half of the correction brings it back down.
    """
    k = q - s  # the same along both flows
    x = -(sigma**2) * k**2 * h / 4
    decay, spread = jnp.exp(x), sigma**2 * h / 4 * _exprel(x)

    def correction(q: Array) -> Array:
        m = 2 * q - k
        denominator = decay + m**2 * spread
        m_end = m / jnp.sqrt(denominator)
        # Two forms of one ratio, each free of cancellation on its own side.
        alike = m * k >= 0
        top = jnp.where(alike, m_end + k, decay / denominator * (m - k))
        bottom = jnp.where(alike, m + k, m_end - k)
        return jnp.where(bottom == 0, 1.0, top / _nonzero(bottom))

    first = correction(q)
    q = q * first
    y = k * sigma * dw
    far = y < -1
    inverse = jnp.where(
        far,
        (q - (q - k) * jnp.exp(y)) / jnp.where(far, k, 1.0),
        1 - (q - k) * sigma * dw * _exprel(y),
    )
    flow = 1 / jnp.maximum(abs(inverse), 1e-12)
    return first * flow * correction(q * flow)


def noise_step(
    form: Form, rates: Rates, w: Vector, t: Array, h: Array, p: Values, draws: Draws
) -> Vector:
    """Exact for proportional noise."""
    result = []
    for i, dw in enumerate(draws.brownian):
        sigma, jumps = p[f"sigma{i + 1}"], _jumps(draws, p, i, "_log_jump")
        if form.noise is None:
            factor = jnp.exp(sigma * dw + jumps - p[f"_log_loss{i + 1}"] * h)
        else:
            factor = _affine_noise(*rates.noise(w, t + h / 2, p, i), sigma, dw, h)
            factor *= jnp.exp(jumps - p[f"_compensator{i + 1}"] * h)
        result.append(w[i] * factor)
    return result


def _explicit(milstein: bool) -> Callable[..., Vector]:
    def step(
        form: Form, rates: Rates, w: Vector, t: Array, h: Array, p: Values, draws: Draws
    ) -> Vector:
        g, f = rates.drift(w, t, p)
        result = []
        for i, dw in enumerate(draws.brownian):
            sigma = p[f"sigma{i + 1}"]
            s, q = (1.0, 0.0) if form.noise is None else rates.noise(w, t, p, i)
            change = (g[i] - p[f"_compensator{i + 1}"]) * h + sigma * s * dw
            if milstein:
                change += sigma**2 / 2 * s * (s + q) * (dw**2 - h)
            else:
                change += _jumps(draws, p, i, "gamma")
            new = w[i] + (w[i] * change + (0.0 if f[i] is None else h * f[i]))
            # The product carries the jump-jump and jump-diffusion terms of order 1.
            result.append(new * jnp.exp(_jumps(draws, p, i, "_log_jump")) if milstein else new)
        return result

    return step


class Scheme(NamedTuple):
    """Orders are for proportional noise, with or without jumps."""

    step: Callable[..., Vector]
    splits: bool  # `step` is the noise alone, to be put between two half steps of drift
    strong_order: float
    weak_order: float


SCHEMES = {
    "split": Scheme(noise_step, True, strong_order=1.0, weak_order=2.0),
    "euler": Scheme(_explicit(milstein=False), False, strong_order=0.5, weak_order=1.0),
    "milstein": Scheme(_explicit(milstein=True), False, strong_order=1.0, weak_order=1.0),
}
