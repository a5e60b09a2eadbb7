"""Wang and Zhao's staged prey."""

from typing import Any, ClassVar

from jax import Array

from ..._model.published import Published
from ..._tracing.calling import Params


def _growth(u: Array, p: Params) -> list[Any]:
    x1, _, y = u
    attack = p.a / (p.b + x1)
    return [-(p.d1 + p.alpha) - attack * y, -p.d2, p.k * attack * x1 - p.d - p.beta * y]


def _inflow(u: Array, p: Params) -> list[Any]:
    return [p.e * u[1], p.alpha * u[0], 0.0]


class WangZhao(Published):
    """Juvenile prey x1, adult prey x2 and predator y, with a Holling II response.

        dx1 = (e x2 − (d1 + α) x1 − a x1 y / (b + x1)) dt + σ1 x1 dB1
        dx2 = (α x1 − d2 x2) dt                           + σ2 x2 dB2
        dy  = y (−d + k a x1 / (b + x1) − β y) dt         + σ3 y dB3

    Args:
        e, d1, alpha, a, b, d2, d, k, beta: numbers >= 0, or arrays for the closed forms.
        options: those of `Model`: `sigma`, `gamma`, `jump_rate` and the rest.

    >>> import jaxpp as pp
    >>> pp.WangZhao(e=0.5, d1=0.1, alpha=0.2, a=0.6, b=0.07, d2=0.05, d=0.2, k=1, beta=0.1).states
    ('x1', 'x2', 'y')
    """

    _stages: ClassVar = (("prey", ("x1", "x2")), ("predator", ("y",)))
    _dependants: ClassVar = {"prey": ("predator",)}

    def __init__(
        self,
        *,
        e: Any,
        d1: Any,
        alpha: Any,
        a: Any,
        b: Any,
        d2: Any,
        d: Any,
        k: Any,
        beta: Any,
        **options: Any,
    ) -> None:
        params = dict(e=e, d1=d1, alpha=alpha, a=a, b=b, d2=d2, d=d, k=k, beta=beta)
        self._assemble(params, options, growth=_growth, inflow=_inflow)
