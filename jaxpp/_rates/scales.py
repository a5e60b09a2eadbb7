"""The densities at which a model's terms balance, which follow any change of its units.

Terms that are added or compared have the same units. Each such pair gives a linear equation in the
logarithms of the states, and least squares solves them all.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from . import host, ladder
from .interpreter import COMPARISONS, ELEMENTWISE, SUMS, evaluate, is_float, read
from .rates import Rates

_ALIKE = SUMS | COMPARISONS | {"max", "min", "clamp", "select_n", "rem"}
_POWERS = {"sqrt": 1 / 2, "rsqrt": -1 / 2, "cbrt": 1 / 3, "square": 2}
_POWERS |= dict.fromkeys(("neg", "abs", "copy", "stop_gradient", "convert_element_type"), 1)


class _Size(np.ndarray):
    """A value's logarithm: its coefficient on each state's, and then a constant."""


def natural_scales(rates: Rates, values: Mapping[str, Any], around: Any = 1.0) -> np.ndarray:
    """One density for each state; as near to `around` as can be, where the model sets none."""
    n, closed = len(rates.states), rates.apart.function.exact
    probe, equations = dict[Any, Any](), list[Any]()
    rest = ladder.inputs_of(rates, values, ladder.derived_values(rates, values))
    host.run(closed, [*np.ones((n + 1, 1)), *rest], env=probe)
    unit = np.eye(n + 1).view(_Size)

    def size(x: Any, atom: Any) -> Any:
        if isinstance(x, _Size) or not is_float(atom):
            return x if isinstance(x, _Size) else None
        typical = np.max(abs(np.asarray(read(probe, [atom])[0], float)), initial=0)
        return np.log(typical) * unit[n] if 0 < typical < np.inf else None

    def rule(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        name, result = eqn.primitive.name, None
        if not any(isinstance(x, _Size) for x in operands):
            return [None] * len(eqn.outvars)
        sizes = list(map(size, operands, eqn.invars))
        known = [x for x in sizes if x is not None]
        if name in _ALIKE:
            equations.extend(x - known[0] for x in known[1:])
            result = sum(known) / len(known)
        elif name in ("mul", "div") and len(known) == 2:
            result = known[0] + known[1] * (1 if name == "mul" else -1)
        elif name in _POWERS or name == "integer_pow":
            result = known[0] * eqn.params.get("y", _POWERS.get(name))
        elif name == "pow" and isinstance(operands[0], _Size):
            result = known[0] * float(np.mean(read(probe, eqn.invars[1:])[0]))
        elif name in ELEMENTWISE and len(sizes) == 1:
            # ln x − ln K says nothing of x's units, so a logarithm has little weight.
            equations.append(known[0] * (1e-3 if name == "log" else 1))
            result = 0 * unit[n]
        return [result if is_float(v) else None for v in eqn.outvars]

    outputs = evaluate(closed, [*unit[:n], *[None] * (1 + len(rest))], rule)
    sizes = list(map(size, outputs, closed.jaxpr.outvars))
    pairs = zip(unit, sizes[:n], sizes[n:], strict=False)
    equations += [
        u + growth - inflow
        for u, growth, inflow in pairs
        if growth is not None and inflow is not None
    ]
    system = np.nan_to_num(np.array([*equations, 0 * unit[n]]))
    gaps = system @ np.append(np.log(around) * np.ones(n), 1)
    return around * np.exp(np.linalg.lstsq(system[:, :n], -gaps, rcond=1e-6)[0])
