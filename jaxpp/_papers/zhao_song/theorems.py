"""Zhao and Song's Theorem 2, as published and with its Itô terms corrected."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._model.model import Model
from ..._model.published import claimed_regions
from ..._text import Fields
from ..._tracing.calling import Params
from ..scope import by_state, covered
from .model import ZhaoSong, positive_equilibrium


class ZhaoSongTheorems(Fields, eqx.Module):
    """Arrays of shape (..., states) are NaN, and the conditions False, with no equilibrium."""

    has_equilibrium: Array
    equilibrium: Array
    published_margins: Array
    """β − q m y2*/(1 + m x* + n y2*) − σ1²/2, a1 − σ2²/2 and a2 − σ3²/2."""
    corrected_margins: Array
    """The same with each σ²/2 replaced by σ² u*/2."""
    published_stable: Array
    corrected_stable: Array


@jax.jit
@jax.vmap
def _equilibria(values: dict[str, Array]) -> Array:
    return positive_equilibrium(Params(values))


def zhao_song_theorems(model: Model) -> ZhaoSongTheorems:
    """The equilibrium and the margins of Theorem 2, which asks all three to be positive.

    Args:
        model: a `ZhaoSong` with Brownian noise only. Its parameters may be arrays.

    >>> import jaxpp as pp
    >>> bool(pp.zhao_song_theorems(pp.preset("zhao-song/fig4").model).has_equilibrium)
    True
    """
    p = covered(model, ZhaoSong, "Zhao and Song's theorems", ["correlated noise"])
    star = _equilibria({name: p[name].ravel() for name in ZhaoSong._names}).reshape(*p.r.shape, 3)
    found = jnp.isfinite(star).all(axis=-1)
    x, y2 = star[..., 0], star[..., 2]
    room = by_state(p.beta - p.q * p.m * y2 / (1 + p.m * x + p.n * y2), p.a1, p.a2)
    ito = by_state(p.sigma1, p.sigma2, p.sigma3) ** 2 / 2
    published, corrected = jnp.where(found[..., None], room - ito, jnp.nan), room - ito * star
    stable = (published > 0).all(axis=-1), (corrected > 0).all(axis=-1)
    return ZhaoSongTheorems(found, star, published, corrected, *stable)


@claimed_regions.register
def _regions_of_paper(model: ZhaoSong, kappa: Any) -> dict[str, Any]:
    return {"Theorem 2: stable equilibrium": zhao_song_theorems(model).published_stable}
