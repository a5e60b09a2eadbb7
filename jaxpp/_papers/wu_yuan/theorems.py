"""The constants and the conditions of Wu and Yuan's Theorems 4.1 and 5.1, as they are published.

The model, `WuYuan`, has a prey x, an immature predator y and a mature predator z. Its drift is

    dx/dt = x (r − a x) − φ z,    dy/dt = k φ z − (D + d1) y,    dz/dt = D y − d2 z,

with φ = b x / (1 + m x). Each state also has Brownian noise, with σ1, σ2 and σ3 in that order, and
compensated jumps at the rate λ that multiply it by 1 + γ.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._checks import is_traced, real_array
from ..._model.model import Model
from ..._text import Fields
from ..._tracing.calling import Params
from ..scope import by_state, parameters_if_covered
from .jump_integrals import growth_lost_to_jumps, levy_integral
from .model import WuYuan


class WuYuanTheorems(Fields, eqx.Module):
    """The constants and conditions of Wu and Yuan's paper, for one model.

    If the model's parameters are arrays, every field has their shape. `equilibrium` and `H` have
    one more axis at the end, for the states x, y and z. An array `theta` is broadcast with the
    parameters in `c1`, `c2` and `bounded` alone.

    Attributes:
        R0: The offspring of one predator in its life, when the prey is at its carrying capacity and
            there is no noise.
        equilibrium: The positive equilibrium without noise. It is NaN unless R0 > 1.
        H: The growth rate that each state loses to jumps, λ E[γ − ln(1 + γ)], per unit of time.
        prey_rate: The prey's invasion rate, L = r − σ1²/2 − H1. The prey persists if that is
            positive, and dies out if it is negative.
        c1: The constant of Theorem 5.1 for the immature predator.
        c2: The same for the mature predator.
        all_die: Whether σ1² > 2 r, under which Theorem 4.1 has all species die out. They can also
            die out where it fails.
        bounded: Whether c1 > 0 and c2 > 0, under which Theorem 5.1 claims that the densities are
            bounded.
    """

    R0: Array
    equilibrium: Array
    H: Array
    prey_rate: Array
    c1: Array
    c2: Array
    all_die: Array
    bounded: Array


def published_parameters(model: Model) -> Params:
    """Return the parameters of a model that is just as in the paper, and refuse any other.

    Jumps are the only feature that it may have beyond independent Brownian noise.
    """
    return parameters_if_covered(model, WuYuan, "Wu and Yuan's theorems", allowed=["jumps"])


def positive_array(name: str, argument: ArrayLike) -> Array:
    """Check an argument that may be an array, or traced, and has to be finite and above 0."""
    value = real_array(name, argument)
    if not is_traced(value) and not np.all((value > 0) & np.isfinite(value)):
        raise ValueError(f"{name} must be finite and > 0, but got {value}.")
    return jnp.asarray(value, float)


def _moment_constants(model: Model, p: Params, theta: Array) -> tuple[Array, Array]:
    """Return c1 and c2: the rates at which the moments of order θ of y and z decay, over θ.

    Each is the stage's loss rate − (θ − 1) σ² / 2 − λ E[(1 + γ)^θ − 1 − θ γ] / θ.
    """
    # The mean over γ is found by quadrature, whose nodes lie on a last axis.
    theta_at_nodes = theta[..., None]

    def gain_from_jump(gamma: Array) -> Array:
        return jnp.expm1(theta_at_nodes * jnp.log1p(gamma)) - theta_at_nodes * gamma

    _, gain_of_y, gain_of_z = jnp.unstack(levy_integral(model, p, gain_from_jump), axis=-1)
    c1 = p.D + p.d1 - (theta - 1) * p.sigma2**2 / 2 - gain_of_y / theta
    c2 = p.d2 - (theta - 1) * p.sigma3**2 / 2 - gain_of_z / theta
    return c1, c2


def _R0_and_equilibrium(p: Params) -> tuple[Array, Array]:
    """Return R0, and the positive equilibrium of the model without noise or else NaN.

    At the prey density x, a predator leaves g x / (1 + m x) offspring that reach maturity. R0 is
    that number at x = r / a, and the equilibrium is where it is 1.
    """
    g = p.k * p.b * p.D / (p.d2 * (p.D + p.d1))
    R0 = g * p.r / (p.a + p.m * p.r)
    exists = R0 > 1
    # The stand-in of 1 keeps the gradient finite where there is no equilibrium.
    x = 1 / jnp.where(exists, g - p.m, 1.0)
    z = (p.r - p.a * x) * (1 + p.m * x) / p.b
    y = p.d2 * z / p.D
    return R0, jnp.where(exists[..., None], by_state(x, y, z), jnp.nan)


def wu_yuan_theorems(model: Model, *, theta: ArrayLike = 2.0) -> WuYuanTheorems:
    """Evaluate the constants of Wu and Yuan's paper, and the conditions of Theorems 4.1 and 5.1.

    For Theorem 5.2, call `persistence_bounds(model, published=True, kappa=...)`.

    Args:
        model: A `WuYuan` as in the paper: Holling type II, with independent Brownian noise and
            compensated jumps. Its parameters may be arrays. Any other raises `NotCoveredError`.
        theta: The order θ > 0 of the moments in Theorem 5.1, on which c1 and c2 depend. The paper
            gives no value.

    Returns:
        A `WuYuanTheorems`, with R0, the equilibrium, the prey's invasion rate and the conditions.

    >>> import jaxpp as pp
    >>> round(float(pp.wu_yuan_theorems(pp.preset("wu-yuan/fig3").model).R0), 4)
    1.8182
    """
    p = published_parameters(model)
    c1, c2 = _moment_constants(model, p, positive_array("theta", theta))
    R0, equilibrium = _R0_and_equilibrium(p)
    H = growth_lost_to_jumps(model, p)
    H1, _, _ = jnp.unstack(H, axis=-1)
    return WuYuanTheorems(
        R0=R0,
        equilibrium=equilibrium,
        H=H,
        prey_rate=p.r - p.sigma1**2 / 2 - H1,
        c1=c1,
        c2=c2,
        all_die=p.sigma1**2 > 2 * p.r,
        bounded=(c1 > 0) & (c2 > 0),
    )
