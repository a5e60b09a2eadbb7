"""Wu and Yuan's model of a prey, and of a predator with an immature and a mature stage.

As in any `Model`, the drift of a state u is u · growth + inflow: a rate per head, and what arrives
from the other states.
"""

import dataclasses
from typing import Any, ClassVar, Self

from jax import Array
from jax.typing import ArrayLike

from ..._checks import choice, real_array
from ..._model.model import unchecked_copy
from ..._model.published import Published, trace_once
from ..._tracing.calling import Params
from .responses import RESPONSE_PARAMETERS, RESPONSES, checked_parameters

_PAPERS_RESPONSE = "holling2"


# The two rate functions are frozen dataclasses, not closures, so that they compare equal if their
# responses do. All models with one response then share one trace and one compiled program.
@dataclasses.dataclass(frozen=True)
class _Growth:
    response: str

    def __call__(self, u: Array, p: Params) -> list[ArrayLike]:
        x, _, z = u
        risk = RESPONSES[self.response].risk
        return [p.r - p.a * x - z * risk(x, z, p), -(p.D + p.d1), -p.d2]


@dataclasses.dataclass(frozen=True)
class _Inflow:
    response: str

    def __call__(self, u: Array, p: Params) -> list[ArrayLike]:
        x, y, z = u
        risk = RESPONSES[self.response].risk
        return [0.0, p.k * x * (z * risk(x, z, p)), p.D * y]


class WuYuan(Published):
    """Wu and Yuan's model: prey x, immature predator y and mature predator z, with Lévy jumps.

        dx = [x (r − a x) − φ z] dt    + σ1 x dB1 + γ1 x dÑ
        dy = [k φ z − (D + d1) y] dt   + σ2 y dB2 + γ2 y dÑ
        dz = [D y − d2 z] dt           + σ3 z dB3 + γ3 z dÑ

    One compensated Poisson process Ñ hits all three states. `response` chooses φ, the prey that one
    mature predator eats in a unit of time:

        "holling1"              b x
        "holling2"              b x / (1 + m x), the paper's
        "holling3"              b x² / (1 + m x²)
        "holling4"              b x / (1 + m x + w x²)
        "beddington-deangelis"  b x / (1 + m x + w z)
        "crowley-martin"        b x / ((1 + m x)(1 + w z))
        "ratio-dependent"       b x / (z + m x)

    Each parameter is a number >= 0. For the closed forms, such as `persistence_bounds`, it may also
    be an array of values.

    Args:
        r: The prey's intrinsic growth rate, per unit of time.
        a: Competition among the prey, per unit of density and of time.
        b: The attack rate in φ.
        m: The saturation of φ, if the response has it.
        k: The immature predators that are born for each prey eaten.
        D: The rate at which immature predators mature, per unit of time.
        d1: Their death rate, per unit of time.
        d2: The death rate of mature predators, per unit of time.
        response: One of the names above.
        w: The second constant of φ, if the response has it.
        options: The options of `Model`, such as `sigma`, `gamma` and `jump_rate`.

    >>> import jaxpp as pp
    >>> pp.WuYuan(r=0.6, a=0.15, b=0.1, m=0.5, k=0.3, D=0.3, d1=0.03, d2=0.02).species
    {'prey': ('x',), 'predator': ('y', 'z')}
    """

    _stages: ClassVar = (("prey", ("x",)), ("predator", ("y", "z")))
    _dependants: ClassVar = {"prey": ("predator",)}

    def __init__(
        self,
        *,
        r: ArrayLike,
        a: ArrayLike,
        b: ArrayLike,
        m: ArrayLike | None = None,
        k: ArrayLike,
        D: ArrayLike,
        d1: ArrayLike,
        d2: ArrayLike,
        response: str = _PAPERS_RESPONSE,
        w: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        of_response = checked_parameters(response, {"m": m, "w": w})
        params = {"r": r, "a": a, "b": b, **of_response, "k": k, "D": D, "d1": d1, "d2": d2}
        self._assemble(params, options, growth=_Growth(response), inflow=_Inflow(response))

    @property
    def response(self) -> str:
        """The name of the functional response."""
        growth = self._structure.rates.source.functions["growth"]
        assert isinstance(growth, _Growth)
        return growth.response

    def _latex_drifts(self) -> list[str]:
        predation = RESPONSES[self.response].latex
        return [
            rf"x\,(r - a\,x) - {predation}",
            rf"k\,{predation} - (D + d_{{1}})\,y",
            r"D\,y - d_{2}\,z",
        ]

    def _departures(self) -> list[str]:
        return [] if self.response == _PAPERS_RESPONSE else ["another functional response"]

    def _arguments(self) -> dict[str, Any]:
        return {"response": self.response}

    def replace(self, **changes: Any) -> Self:
        """Return a copy of the model with some parameters or options changed.

        Args:
            changes: As in `Model.replace`, and also `response`. A new response keeps the present
                `m` and `w`, as far as it has these parameters.
        """
        if "response" not in changes:
            return super().replace(**changes)
        response = choice("response", changes.pop("response"), RESPONSES)

        arguments = {}
        for name in RESPONSE_PARAMETERS:
            is_needed = name in RESPONSES[response].parameters
            arguments[name] = changes.pop(name, self._values.get(name) if is_needed else None)
        of_response = checked_parameters(response, arguments)
        return self._with_response(response, of_response).replace(**changes)

    def _with_response(self, response: str, of_response: dict[str, ArrayLike]) -> Self:
        """Return a copy with another response and its parameters, and with the same options."""
        values = {
            name: value for name, value in self._values.items() if name not in RESPONSE_PARAMETERS
        }
        values |= {name: real_array(name, value) for name, value in of_response.items()}

        names = ("r", "a", "b", *of_response, "k", "D", "d1", "d2")
        all_scalars = tuple((name, ()) for name in names)
        structure = dataclasses.replace(self._structure, shapes=all_scalars)
        functions = {
            **self._structure.rates.source.functions,
            "growth": _Growth(response),
            "inflow": _Inflow(response),
        }
        return unchecked_copy(self, values, self._traced(structure, functions, trace_once))
