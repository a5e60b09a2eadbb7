"""Zhao and Song's Theorem 2 on the stability of the equilibrium, as published and as corrected.

Its proof takes the Lyapunov function u − u* − u* ln(u / u*) for each state u. The drift then gives
at most −damping · (u − u*)², and the noise σ u (u − u*) dB adds σ² u* (u − u*)² / 2. The theorem
asks that the damping exceed the noise's term for all three states. But the paper has σ² / 2 for
σ² u* / 2, and there are models that meet its conditions and lose the prey.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._model.model import Model
from ..._model.published import claimed_regions
from ..._text import Fields
from ..._tracing.calling import Params
from ..scope import by_state, parameters_if_covered
from .equilibrium import RATE_PARAMETERS, positive_equilibrium
from .model import ZhaoSong


class ZhaoSongTheorems(Fields, eqx.Module):
    """The equilibrium of a `ZhaoSong` model, and the conditions for its stability under noise.

    If the model's parameters are arrays, every field has their shape. The equilibrium and the
    margins have one more axis at the end, for the states x, y1 and y2. With no equilibrium they are
    NaN, and both conditions are False.

    Attributes:
        has_equilibrium: Whether the model without noise has a positive equilibrium.
        equilibrium: That equilibrium, (x*, y1*, y2*). Of several, it is the one with the most prey.
        published_margins: The three numbers that Theorem 2 asks to be positive. They are
            β − q m y2* / (1 + m x* + n y2*) − σ1²/2, a1 − σ2²/2 and a2 − σ3²/2.
        corrected_margins: The same with σ² u* / 2 for each σ²/2, as Itô's formula gives it.
        published_stable: Whether all published margins are positive. The paper claims that the
            equilibrium is then globally stable, which is not always so.
        corrected_stable: Whether all corrected margins are positive.
    """

    has_equilibrium: Array
    equilibrium: Array
    published_margins: Array
    corrected_margins: Array
    published_stable: Array
    corrected_stable: Array


@jax.jit
@jax.vmap
def _equilibria(values: dict[str, Array]) -> Array:
    """Return the equilibria, (points, states), for parameters of the shape (points,)."""
    return positive_equilibrium(Params(values))


def zhao_song_theorems(model: Model) -> ZhaoSongTheorems:
    """Find the equilibrium of a `ZhaoSong`, and evaluate the conditions of the paper's Theorem 2.

    Args:
        model: A `ZhaoSong` with Brownian noise only, which may be correlated. Its parameters may be
            arrays. Any other model raises `NotCoveredError`.

    Returns:
        A `ZhaoSongTheorems`, with the conditions both as published and as corrected.

    >>> import jaxpp as pp
    >>> bool(pp.zhao_song_theorems(pp.preset("zhao-song/fig4").model).has_equilibrium)
    True
    """
    p = parameters_if_covered(model, ZhaoSong, "Zhao and Song's theorems", ["correlated noise"])
    points = {name: p[name].ravel() for name in RATE_PARAMETERS}
    equilibrium = _equilibria(points).reshape(*p.r.shape, len(model.states))
    has_equilibrium = jnp.isfinite(equilibrium).all(axis=-1)

    x, _, y2 = jnp.unstack(equilibrium, axis=-1)
    damping = by_state(p.beta - p.q * p.m * y2 / (1 + p.m * x + p.n * y2), p.a1, p.a2)
    half_variance = by_state(p.sigma1, p.sigma2, p.sigma3) ** 2 / 2
    published_margins = jnp.where(has_equilibrium[..., None], damping - half_variance, jnp.nan)
    corrected_margins = damping - half_variance * equilibrium
    return ZhaoSongTheorems(
        has_equilibrium=has_equilibrium,
        equilibrium=equilibrium,
        published_margins=published_margins,
        corrected_margins=corrected_margins,
        published_stable=(published_margins > 0).all(axis=-1),
        corrected_stable=(corrected_margins > 0).all(axis=-1),
    )


@claimed_regions.register
def _regions(model: ZhaoSong, kappa: float | None) -> dict[str, Array]:
    return {"Theorem 2: stable equilibrium": zhao_song_theorems(model).published_stable}
