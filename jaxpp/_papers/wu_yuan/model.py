"""Wu and Yuan's staged predator, and the functional responses that can be swapped in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ..._checks import choice, real_array
from ..._model.model import unchecked_copy
from ..._model.published import Published, trace_once
from ..._tracing.calling import Params


def _ratio(x: Array, z: Array, p: Params) -> Array:
    total = z + p.m * x
    return p.b / jnp.where(total > 0, total, 1.0)


# The prey eaten by one predator in unit time, divided by x, and the parameters that shape it.
_RESPONSES: dict[str, tuple[Callable[[Array, Array, Params], Array], tuple[str, ...]]] = {
    "holling1": (lambda x, z, p: p.b, ()),
    "holling2": (lambda x, z, p: p.b / (1 + p.m * x), ("m",)),
    "holling3": (lambda x, z, p: p.b * x / (1 + p.m * x**2), ("m",)),
    "holling4": (lambda x, z, p: p.b / (1 + p.m * x + p.w * x**2), ("m", "w")),
    "beddington-deangelis": (lambda x, z, p: p.b / (1 + p.m * x + p.w * z), ("m", "w")),
    "crowley-martin": (lambda x, z, p: p.b / ((1 + p.m * x) * (1 + p.w * z)), ("m", "w")),
    "ratio-dependent": (_ratio, ("m",)),
}


@dataclass(frozen=True)
class _Growth:
    response: str

    def __call__(self, u: Array, p: Params) -> list[Any]:
        x, _, z = u
        return [p.r - p.a * x - z * _RESPONSES[self.response][0](x, z, p), -(p.D + p.d1), -p.d2]


@dataclass(frozen=True)
class _Inflow:
    response: str

    def __call__(self, u: Array, p: Params) -> list[Any]:
        x, y, z = u
        return [0.0, p.k * x * (z * _RESPONSES[self.response][0](x, z, p)), p.D * y]


def _shape_parameters(response: Any, **given: Any) -> dict[str, Any]:
    needed = _RESPONSES[choice("response", response, _RESPONSES)][1]
    for name, value in given.items():
        if name in needed and value is None:
            raise ValueError(f"The response {response!r} needs the parameter {name}.")
        if name not in needed and value is not None:
            raise ValueError(f"The response {response!r} has no parameter {name}. Leave it out.")
    return {name: given[name] for name in needed}


class WuYuan(Published):
    """Prey x, immature predator y and mature predator z, with Lévy jumps.

        dx = [x (r − a x) − φ z] dt    + σ1 x dB1 + γ1 x dÑ
        dy = [k φ z − (D + d1) y] dt   + σ2 y dB2 + γ2 y dÑ
        dz = [D y − d2 z] dt           + σ3 z dB3 + γ3 z dÑ

    `response` chooses φ:

        "holling1"              b x
        "holling2"              b x / (1 + m x), the paper's
        "holling3"              b x² / (1 + m x²)
        "holling4"              b x / (1 + m x + w x²)
        "beddington-deangelis"  b x / (1 + m x + w z)
        "crowley-martin"        b x / ((1 + m x)(1 + w z))
        "ratio-dependent"       b x / (z + m x)

    Args:
        r, a, b, k, D, d1, d2: numbers >= 0, or arrays for the closed forms.
        m, w: likewise, where the response has them.
        response: one of the names above.
        options: those of `Model`: `sigma`, `gamma`, `jump_rate` and the rest.

    >>> import jaxpp as pp
    >>> pp.WuYuan(r=0.6, a=0.15, b=0.1, m=0.5, k=0.3, D=0.3, d1=0.03, d2=0.02).species
    {'prey': ('x',), 'predator': ('y', 'z')}
    """

    _stages: ClassVar = (("prey", ("x",)), ("predator", ("y", "z")))
    _dependants: ClassVar = {"prey": ("predator",)}

    def __init__(
        self,
        *,
        r: Any,
        a: Any,
        b: Any,
        m: Any = None,
        k: Any,
        D: Any,
        d1: Any,
        d2: Any,
        response: str = "holling2",
        w: Any = None,
        **options: Any,
    ) -> None:
        shape = _shape_parameters(response, m=m, w=w)
        params = {"r": r, "a": a, "b": b, **shape, "k": k, "D": D, "d1": d1, "d2": d2}
        self._assemble(params, options, growth=_Growth(response), inflow=_Inflow(response))

    @property
    def response(self) -> str:
        growth = self._structure.rates.source.functions["growth"]
        assert isinstance(growth, _Growth)
        return growth.response

    def _departures(self) -> list[str]:
        return ["another functional response"] * (self.response != "holling2")

    def _arguments(self) -> dict[str, Any]:
        return {"response": self.response}

    def replace(self, **changes: Any) -> Self:
        """As `Model.replace`; also takes `response`, and keeps `m` and `w` if it has them."""
        if "response" not in changes:
            return super().replace(**changes)
        response = choice("response", changes.pop("response"), _RESPONSES)
        values = dict(self._values)
        kept = {name: values.pop(name, None) for name in ("m", "w")}
        given = {
            name: changes.pop(name, value if name in _RESPONSES[response][1] else None)
            for name, value in kept.items()
        }
        shape = {n: real_array(n, v) for n, v in _shape_parameters(response, **given).items()}
        own = tuple((name, ()) for name in ("r", "a", "b", *shape, "k", "D", "d1", "d2"))
        rates = {"growth": _Growth(response), "inflow": _Inflow(response)}
        functions = {**self._structure.rates.source.functions, **rates}
        structure = self._traced(replace(self._structure, shapes=own), functions, trace_once)
        return unchecked_copy(self, values | shape, structure).replace(**changes)
