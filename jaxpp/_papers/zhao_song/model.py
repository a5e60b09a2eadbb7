"""Zhao and Song's model of a prey and a staged predator, whose noise vanishes at the equilibrium.

As in any `Model`, the drift of a state u is u · growth + inflow: a rate per head, and what arrives
from the other states. Its noise is σ u · noise dB.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._model.published import Published
from ..._tracing.calling import Params
from .equilibrium import positive_equilibrium


def _growth(u: Array, p: Params) -> list[ArrayLike]:
    x, y1, y2 = u
    searching = 1 / (1 + p.m * x + p.n * y2)  # the fraction of its time that a predator hunts
    return [
        p.r - p.beta * x - p.q * y2 * searching,
        -(p.d1 + p.b) - p.a1 * y1,
        p.p * x * searching - p.d2 - p.a2 * y2,
    ]


def _inflow(u: Array, p: Params) -> list[ArrayLike]:
    births = p.alpha * u[2]  # from the mature predators, y2
    maturing = p.b * u[1]  # from the immature predators, y1
    return [0.0, births, maturing]


def _noise(u: Array, p: Params) -> list[ArrayLike]:
    """Return each state's factor on σ u dB, which is its distance from the equilibrium."""
    # As in the paper, the noise of y2 has the opposite sign to that of x and y1.
    return [u[0] - p.x_star, u[1] - p.y1_star, p.y2_star - u[2]]


def _equilibrium_as_parameters(p: Params) -> dict[str, Array]:
    """Return x*, y1* and y2*, for `_noise` to read."""
    # Without noise the equilibrium plays no part, so its absence must not stop a run.
    has_no_noise = (p.sigma1 == 0) & (p.sigma2 == 0) & (p.sigma3 == 0)
    equilibrium = positive_equilibrium(p)
    x, y1, y2 = jnp.where(has_no_noise & jnp.isnan(equilibrium), 1.0, equilibrium)
    return {"x_star": x, "y1_star": y1, "y2_star": y2}


class ZhaoSong(Published):
    """Zhao and Song's model: prey x, immature predator y1 and mature predator y2.

        dx  = x (r − β x − q y2 / S) dt                   + σ1 x (x − x*) dB1
        dy1 = (α y2 − (d1 + b) y1 − a1 y1²) dt            + σ2 y1 (y1 − y1*) dB2
        dy2 = (b y1 − d2 y2 − a2 y2² + p x y2 / S) dt     − σ3 y2 (y2 − y2*) dB3

    S = 1 + m x + n y2 makes the response that of Beddington and DeAngelis. The noise vanishes at
    the positive equilibrium (x*, y1*, y2*). That is solved for, and moves with the parameters.

    Each parameter is a number >= 0. For `zhao_song_theorems` it may also be an array of values.

    Args:
        r: The prey's intrinsic growth rate, per unit of time. The paper calls it γ.
        beta: Competition among the prey, per unit of density and of time.
        q: The attack rate, in the same unit.
        p: The rate at which hunting adds to the mature predators, in the same unit.
        m: The saturation of the response in the prey, per unit of density.
        n: Interference among mature predators, per unit of density.
        alpha: The birth rate of a mature predator, per unit of time.
        b: The rate at which immature predators mature, per unit of time.
        d1: Their death rate, per unit of time.
        d2: The death rate of mature predators, per unit of time.
        a1: Competition among immature predators, per unit of density and of time.
        a2: The same among mature predators.
        options: The options of `Model`, such as `sigma`, which is (σ1, σ2, σ3) above. The paper
            calls these three σ, σ1 and σ2.

    >>> import jaxpp as pp
    >>> pp.ZhaoSong(r=0.75, beta=0.15, q=0.9, p=0.4, m=0.8, n=0.5,
    ...             alpha=0.9, b=0.4, d1=0.34, d2=0.12, a1=0.1, a2=0.6).states
    ('x', 'y1', 'y2')
    """

    # Each species, with its states.
    _stages: ClassVar = (("prey", ("x",)), ("predator", ("y1", "y2")))
    # The error's explanation if `_equilibrium_as_parameters` finds no equilibrium.
    _why_undefined: ClassVar = (
        "ZhaoSong has no positive equilibrium at these parameters, so its noise is undefined. "
        "Change them (often a smaller q or d2), or use model.deterministic()."
    )

    def __init__(
        self,
        *,
        r: ArrayLike,
        beta: ArrayLike,
        q: ArrayLike,
        p: ArrayLike,
        m: ArrayLike,
        n: ArrayLike,
        alpha: ArrayLike,
        b: ArrayLike,
        d1: ArrayLike,
        d2: ArrayLike,
        a1: ArrayLike,
        a2: ArrayLike,
        **options: Any,
    ) -> None:
        of_prey_and_hunting = dict(r=r, beta=beta, q=q, p=p, m=m, n=n)
        of_predator = dict(alpha=alpha, b=b, d1=d1, d2=d2, a1=a1, a2=a2)
        self._assemble(
            of_prey_and_hunting | of_predator,
            options,
            growth=_growth,
            inflow=_inflow,
            noise=_noise,
            derived=_equilibrium_as_parameters,
        )

    def _latex_drifts(self) -> list[str]:
        return [
            r"x\,(r - \beta\,x) - \frac{q\,x\,y_{2}}{1 + m\,x + n\,y_{2}}",
            r"\alpha\,y_{2} - (d_{1} + b)\,y_{1} - a_{1}\,y_{1}^2",
            r"b\,y_{1} - d_{2}\,y_{2} - a_{2}\,y_{2}^2 + \frac{p\,x\,y_{2}}{1 + m\,x + n\,y_{2}}",
        ]

    def _latex_noise_factors(self) -> list[str]:
        return [r"x\,(x - x^*)", r"y_{1}\,(y_{1} - y_{1}^*)", r"y_{2}\,(y_{2}^* - y_{2})"]
