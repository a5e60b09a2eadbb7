"""Wang and Zhao's model of a prey with a juvenile and an adult stage, and of its predator.

As in any `Model`, the drift of a state u is u · growth + inflow: a rate per head, and what arrives
from the other states.
"""

from typing import Any, ClassVar

from jax import Array
from jax.typing import ArrayLike

from ..._model.published import Published
from ..._tracing.calling import Params


def _growth(u: Array, p: Params) -> list[ArrayLike]:
    x1, _, y = u
    risk = p.a / (p.b + x1)  # the rate at which one predator kills one juvenile
    return [-(p.d1 + p.alpha) - risk * y, -p.d2, p.k * risk * x1 - p.d - p.beta * y]


def _inflow(u: Array, p: Params) -> list[ArrayLike]:
    births = p.e * u[1]  # from the adults, x2
    maturing = p.alpha * u[0]  # from the juveniles, x1
    return [births, maturing, 0.0]


class WangZhao(Published):
    """Wang and Zhao's model: juvenile prey x1, adult prey x2, and a predator y of the juveniles.

        dx1 = (e x2 − (d1 + α) x1 − a x1 y / (b + x1)) dt + σ1 x1 dB1
        dx2 = (α x1 − d2 x2) dt                           + σ2 x2 dB2
        dy  = y (−d + k a x1 / (b + x1) − β y) dt         + σ3 y dB3

    Nothing limits the prey but a predator that saturates, so it can grow without bound.

    Each parameter is a number >= 0. For `wang_zhao_theorems` it may also be an array of values.

    Args:
        e: The birth rate of an adult prey, per unit of time, as are the other rates.
        d1: The death rate of juvenile prey.
        alpha: The rate at which they mature.
        a: The highest rate at which one predator can eat them.
        b: The density of juveniles at which it eats at half that rate.
        d2: The death rate of adult prey.
        d: The death rate of the predator.
        k: The predators that are born for each prey eaten.
        beta: Competition among predators, per unit of density and of time.
        options: The options of `Model`, such as `sigma`, `gamma` and `jump_rate`.

    >>> import jaxpp as pp
    >>> pp.WangZhao(e=0.5, d1=0.1, alpha=0.2, a=0.6, b=0.07, d2=0.05, d=0.2, k=1, beta=0.1).states
    ('x1', 'x2', 'y')
    """

    _stages: ClassVar = (("prey", ("x1", "x2")), ("predator", ("y",)))
    _dependants: ClassVar = {"prey": ("predator",)}

    def __init__(
        self,
        *,
        e: ArrayLike,
        d1: ArrayLike,
        alpha: ArrayLike,
        a: ArrayLike,
        b: ArrayLike,
        d2: ArrayLike,
        d: ArrayLike,
        k: ArrayLike,
        beta: ArrayLike,
        **options: Any,
    ) -> None:
        params = dict(e=e, d1=d1, alpha=alpha, a=a, b=b, d2=d2, d=d, k=k, beta=beta)
        self._assemble(params, options, growth=_growth, inflow=_inflow)

    def _latex_drifts(self) -> list[str]:
        return [
            r"e\,x_{2} - (d_{1} + \alpha)\,x_{1} - \frac{a\,x_{1}\,y}{b + x_{1}}",
            r"\alpha\,x_{1} - d_{2}\,x_{2}",
            r"\frac{k\,a\,x_{1}\,y}{b + x_{1}} - d\,y - \beta\,y^2",
        ]
