"""Wu and Yuan's theorems as published, and the bounds that follow from their model without κ."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._checks import flag, is_traced, real_array
from ..._model.model import Model, structure_of
from ..._model.published import bounds_of, claimed_regions
from ..._terms.proportional_jumps import ProportionalJumps
from ..._text import Fields, Summary, format_values, table
from ..._tracing.calling import Params
from ..scope import by_state, covered
from .model import WuYuan

_PUBLISHED = "Wu and Yuan's theorems"


def _levy_integral(model: Model, p: Params, function: Callable[[Array], Array]) -> Array:
    """∫ function(γ_i(u)) λ(du), of shape (..., states)."""
    nodes = [
        structure_of(model).forcing(ProportionalJumps).law._nodes(vars(p), i) for i in (1, 2, 3)
    ]
    return by_state(*(p.jump_rate * jnp.sum(function(g) * w, axis=-1) for g, w in nodes))


def _jump_loss(model: Model, p: Params) -> Array:
    return _levy_integral(model, p, lambda gamma: gamma - jnp.log1p(gamma))


def _positive(name: str, value: Any) -> Array:
    value = real_array(name, value)
    if not is_traced(value) and not np.all((value > 0) & np.isfinite(value)):
        raise ValueError(f"{name} must be finite and > 0, but got {value}.")
    return jnp.asarray(value, float)


class WuYuanTheorems(Fields, eqx.Module):
    """Every field has the shape of the grid; `H` and `equilibrium` add a last axis of states."""

    R0: Array
    equilibrium: Array
    """The positive equilibrium without noise; NaN unless R0 > 1."""
    H: Array
    prey_rate: Array
    """L = r − σ1²/2 − H1. The prey persists if it is positive and dies if it is negative."""
    c1: Array
    c2: Array
    all_die: Array
    """The condition of Theorem 4.1, σ1² > 2 r."""
    bounded: Array
    """The condition of Theorem 5.1, c1 > 0 and c2 > 0."""


def wu_yuan_theorems(model: Model, *, theta: Any = 2.0) -> WuYuanTheorems:
    """R0, H_i, c1, c2 and the conditions of Theorems 4.1 and 5.1. The paper gives no θ.

    Theorem 5.2 is `persistence_bounds(model, published=True, kappa=...)`.

    Args:
        model: a `WuYuan` as in the paper. Its parameters may be arrays.
        theta: the moment θ > 0 in c1 and c2.

    >>> import jaxpp as pp
    >>> round(float(pp.wu_yuan_theorems(pp.preset("wu-yuan/fig3").model).R0), 4)
    1.8182
    """
    p = covered(model, WuYuan, _PUBLISHED, ["jumps"])
    theta = _positive("theta", theta)
    power = theta[..., None]
    moments = _levy_integral(model, p, lambda g: jnp.expm1(power * jnp.log1p(g)) - power * g)
    c1 = p.D + p.d1 - (theta - 1) * p.sigma2**2 / 2 - moments[..., 1] / theta
    c2 = p.d2 - (theta - 1) * p.sigma3**2 / 2 - moments[..., 2] / theta
    H = _jump_loss(model, p)
    gain = p.k * p.b * p.D / (p.d2 * (p.D + p.d1))
    R0 = gain * p.r / (p.a + p.m * p.r)
    x = 1 / jnp.where(R0 > 1, gain - p.m, 1.0)
    z = (p.r - p.a * x) * (1 + p.m * x) / p.b
    return WuYuanTheorems(
        R0=R0,
        equilibrium=jnp.where((R0 > 1)[..., None], by_state(x, p.d2 * z / p.D, z), jnp.nan),
        H=H,
        prey_rate=p.r - p.sigma1**2 / 2 - H[..., 0],
        c1=c1,
        c2=c2,
        all_die=p.sigma1**2 > 2 * p.r,
        bounded=(c1 > 0) & (c2 > 0),
    )


class Bounds(Summary, eqx.Module):
    """Bounds on the long-run time averages, each of shape (..., states).

    A bound whose conditions fail is NaN, and False in `lower_valid` or `upper_valid`.
    `conditions` holds each condition by name.
    """

    lower: Array
    upper: Array
    lower_valid: Array
    upper_valid: Array
    conditions: dict[str, Array]

    def _summary(self) -> str:
        if is_traced(self) or self.lower.ndim > 1:
            return f"Bounds(of shape {self.lower.shape})"
        lower, upper = (
            ["conditions fail" if np.isnan(x) else format_values(x) for x in np.asarray(side)]
            for side in (self.lower, self.upper)
        )
        rows = [("state", "lower", "upper"), *zip("xyz", lower, upper, strict=True)]
        conditions = [(name, "holds" if ok else "FAILS") for name, ok in self.conditions.items()]
        return f"Bounds\n{table(rows)}\n{table(conditions)}"


def _bounds(
    lower: Array, upper: Array, valid: tuple[Array, Array], conditions: dict[str, Array]
) -> Bounds:
    lower, upper, low_ok, high_ok = jnp.broadcast_arrays(lower, upper, *valid)
    low_ok, high_ok = low_ok & jnp.isfinite(lower), high_ok & jnp.isfinite(upper)
    masked = jnp.where(low_ok, lower, jnp.nan), jnp.where(high_ok, upper, jnp.nan)
    return Bounds(*masked, low_ok, high_ok, conditions)


def _published(model: Model, kappa: Array) -> Bounds:
    """Theorem 5.2, with the bounds on y the way round that its proof and its example have them."""
    p = covered(model, WuYuan, _PUBLISHED, ["jumps"])
    loss, drift = p.D + p.d1, p.r - p.sigma1**2 / 2
    rate = drift - _jump_loss(model, p)[..., 0]
    x_high, x_low = drift / p.a, rate / (p.a + p.b * p.D * p.k * p.r / (loss * p.d2))
    y_low = p.k * (p.r * x_low - p.a * kappa) / loss
    lower = by_state(x_low, y_low, p.D * y_low / p.d2)
    upper = by_state(x_high, p.k * p.a * x_high / loss, p.D * p.k * p.r * x_high / (loss * p.d2))
    small = kappa < p.r * x_low / p.a
    conditions = {
        "r - sigma1^2/2 > 0": drift > 0,
        "L > 0": rate > 0,
        "kappa < r x_lower / a": small,
    }
    valid = by_state(rate > 0, small, small), by_state(drift > 0, small, small)
    return _bounds(lower, upper, valid, conditions)


def _derived(model: Model, tight: bool) -> Bounds:
    allowed = ["jumps", "uncompensated jumps", "a clock per state", "correlated noise"]
    p = covered(model, WuYuan, "The derived bounds", allowed)
    # Without their compensator, jumps add λ E γ to each mean growth rate.
    extra = _levy_integral(model, p, lambda gamma: gamma) * (
        not structure_of(model).forcing(ProportionalJumps).compensated
    )
    r, loss, d2 = p.r + extra[..., 0], p.D + p.d1 - extra[..., 1], p.d2 - extra[..., 2]
    rate = r - p.sigma1**2 / 2 - _jump_loss(model, p)[..., 0]
    conditions = {
        "L > 0": rate > 0,
        "a and the predator's losses > 0": (p.a > 0) & (loss > 0) & (d2 > 0),
    }
    valid = jnp.logical_and(*conditions.values())
    rate, r, a, loss, d2 = (jnp.where(valid, x, 1.0) for x in (rate, r, p.a, loss, d2))
    # With X = <x> and Q = r <x> - a <x²>: <y> = k Q / loss, 0 <= Q <= r X - a X², and
    # L = a X + B Q. That is exact for B = b c - m, and an inequality for B = b c.
    c = p.D * p.k / (d2 * loss)
    B = jnp.maximum(p.b * c - p.m, 0) if tight else p.b * c
    # (a + B r)² - 4 a B L, written as a sum of terms >= 0.
    discriminant = (a - B * r) ** 2 + 4 * a * B * jnp.maximum(r - rate, 0)
    root = jnp.where(discriminant > 0, jnp.sqrt(jnp.where(discriminant > 0, discriminant, 1)), 0)
    x_low, x_high = 2 * rate / (a + B * r + root), rate / a
    best = x_low if tight else jnp.clip(r / (2 * a), x_low, x_high)
    most = best * jnp.maximum(r - a * best, 0)
    most = jnp.where(B > 0, most, 0) if tight else most
    upper = by_state(x_high, p.k * most / loss, c * most)
    return _bounds(by_state(x_low, 0.0, 0.0), upper, (valid[..., None],) * 2, conditions)


def persistence_bounds(
    model: Model, *, published: bool = False, kappa: Any = None, tight: bool = False
) -> Bounds:
    """Bounds on the long-run ⟨x⟩, ⟨y⟩ and ⟨z⟩ of a `WuYuan`. Differentiable; broadcasts over grids.

    By default they are those derived from the model's balances, which need no κ.

    Args:
        model: a `WuYuan`. Its parameters may be arrays.
        published: give Theorem 5.2, which is not always true.
        kappa: the bound on ⟨x²⟩ that the theorem assumes; see `check_kappa`.
        tight: also use the saturation m, which is exact without noise.

    Returns:
        `Bounds`, of shape (..., states).

    >>> import jaxpp as pp
    >>> round(float(pp.persistence_bounds(pp.preset("wu-yuan/fig3").model).lower[0]), 4)
    0.5559
    """
    if not flag("published", published):
        if kappa is not None:
            raise ValueError(
                "kappa belongs to the published bounds. Add published=True, or drop it."
            )
        return _derived(model, flag("tight", tight))
    if kappa is None or tight:
        raise ValueError(
            "published=True needs kappa, a bound on <x²> (the paper's is 0.4), and no tight."
        )
    return _published(model, _positive("kappa", kappa))


@bounds_of.register
def _bounds_of_paper(model: WuYuan, kappa: Any) -> Any:
    return persistence_bounds(model, published=kappa is not None, kappa=kappa)


@claimed_regions.register
def _regions_of_paper(model: WuYuan, kappa: Any) -> dict[str, Any]:
    found = wu_yuan_theorems(model)
    regions = {
        "Theorem 4.1: all die": found.all_die,
        "Theorem 5.2: prey persists": found.prey_rate > 0,
    }
    if kappa is not None:
        claim = f"Theorem 5.2: predator persists (kappa = {kappa:g})"
        regions[claim] = bounds_of(model, kappa).lower_valid[..., 2]
    return regions
