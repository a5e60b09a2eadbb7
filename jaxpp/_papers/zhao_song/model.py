"""Zhao and Song's staged predator, whose noise vanishes at the equilibrium."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.published import Published
from ..._tracing.calling import Params


def _growth(u: Array, p: Params) -> list[Any]:
    x, y1, y2 = u
    share = 1 / (1 + p.m * x + p.n * y2)
    return [
        p.r - p.beta * x - p.q * y2 * share,
        -(p.d1 + p.b) - p.a1 * y1,
        p.p * x * share - p.d2 - p.a2 * y2,
    ]


def _inflow(u: Array, p: Params) -> list[Any]:
    return [0.0, p.alpha * u[2], p.b * u[1]]


def _noise(u: Array, p: Params) -> list[Any]:
    return [u[0] - p.x_star, u[1] - p.y1_star, p.y2_star - u[2]]


def _on_nullclines(v: Array, p: Params) -> tuple[Array, Array, Array, Array]:
    """The state with v = y2 / (1 + m x + n y2) and x, y1 at rest, and the growth rate of y2."""
    x = (p.r - p.q * v) / p.beta
    y2 = v * (1 + p.m * x) / (1 - p.n * v)
    loss = p.d1 + p.b
    ratio = 2 * p.alpha / (loss + jnp.sqrt(loss**2 + 4 * p.a1 * p.alpha * y2))
    rate = p.b * ratio - p.d2 - p.a2 * y2 + p.p * x / (1 + p.m * x + p.n * y2)
    return x, ratio * y2, y2, rate


def _rate(v: Array, values: dict[str, Array]) -> Array:
    return _on_nullclines(v, Params(values))[3]


def positive_equilibrium(p: Params) -> Array:
    """(x*, y1*, y2*) for one parameter set, or NaN. Of several, the one with the most prey."""
    import optimistix as optx

    values = {name: jnp.asarray(p[name]) for name in ZhaoSong._names}
    fixed = Params(lax.stop_gradient(values))
    top = jnp.minimum(jnp.minimum(fixed.r / fixed.q, 1 / fixed.n), 1e6)
    grid = top * jax.nn.sigmoid(np.linspace(-28, 14, 512))
    rates = _on_nullclines(grid, fixed)[3]
    crosses = ((rates[:-1] > 0) != (rates[1:] > 0)) & jnp.isfinite(rates[:-1] + rates[1:])
    first = jnp.argmax(crosses)
    tolerance = 8 * float(jnp.finfo(rates.dtype).eps)
    # The scan leaves a narrow bracket, from which Newton's method needs a few steps.
    root = optx.root_find(
        _rate,
        optx.Newton(rtol=tolerance, atol=tolerance),
        (grid[first] + grid[first + 1]) / 2,
        values,
        options={"lower": grid[first], "upper": grid[first + 1]},
        max_steps=20,
        throw=False,
    ).value
    return jnp.where(crosses.any(), jnp.stack(_on_nullclines(root, Params(values))[:3]), jnp.nan)


def _derived(p: Params) -> dict[str, Array]:
    # With no noise the equilibrium plays no part, and its absence must not stop a run.
    quiet = (p.sigma1 == 0) & (p.sigma2 == 0) & (p.sigma3 == 0)
    star = positive_equilibrium(p)
    star = jnp.where(quiet & jnp.isnan(star), 1.0, star)
    return dict(zip(("x_star", "y1_star", "y2_star"), star, strict=True))


class ZhaoSong(Published):
    """Prey x, immature predator y1 and mature predator y2, with a Beddington–DeAngelis response.

        dx  = x (r − β x − q y2 / S) dt                   + σ1 x (x − x*) dB1
        dy1 = (α y2 − (d1 + b) y1 − a1 y1²) dt            + σ2 y1 (y1 − y1*) dB2
        dy2 = (b y1 − d2 y2 − a2 y2² + p x y2 / S) dt     − σ3 y2 (y2 − y2*) dB3

    with S = 1 + m x + n y2. The equilibrium (x*, y1*, y2*) is solved for, differentiably, and moves
    with the parameters. `r` is the paper's γ, and `sigma` its (σ, σ1, σ2).

    Args:
        r, beta, q, p, m, n, alpha, b, d1, d2, a1, a2: numbers >= 0, or arrays for the closed forms.
        options: those of `Model`: `sigma`, `gamma`, `jump_rate` and the rest.

    >>> import jaxpp as pp
    >>> pp.ZhaoSong(r=0.75, beta=0.15, q=0.9, p=0.4, m=0.8, n=0.5,
    ...             alpha=0.9, b=0.4, d1=0.34, d2=0.12, a1=0.1, a2=0.6).states
    ('x', 'y1', 'y2')
    """

    _stages: ClassVar = (("prey", ("x",)), ("predator", ("y1", "y2")))
    _names: ClassVar = ("r", "beta", "q", "p", "m", "n", "alpha", "b", "d1", "d2", "a1", "a2")
    _why_undefined: ClassVar = (
        "ZhaoSong has no positive equilibrium at these parameters, so its noise is undefined. "
        "Change them (often a smaller q or d2), or use model.deterministic()."
    )

    def __init__(
        self,
        *,
        r: Any,
        beta: Any,
        q: Any,
        p: Any,
        m: Any,
        n: Any,
        alpha: Any,
        b: Any,
        d1: Any,
        d2: Any,
        a1: Any,
        a2: Any,
        **options: Any,
    ) -> None:
        given = (r, beta, q, p, m, n, alpha, b, d1, d2, a1, a2)
        params = dict(zip(self._names, given, strict=True))
        self._assemble(
            params, options, growth=_growth, inflow=_inflow, noise=_noise, derived=_derived
        )
