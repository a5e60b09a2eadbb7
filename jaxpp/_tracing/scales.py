"""The densities at which a model's terms balance, which follow any change of its units.

Terms that are added or compared have the same units. Each such pair gives a linear equation in the
logarithms of the states, and least squares solves them all.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from . import host, host_rates
from .interpreter import COMPARISONS, ELEMENTWISE, SUMS, evaluate, is_float, read
from .rates import Rates

_ALIKE = SUMS | COMPARISONS | {"max", "min", "clamp", "select_n", "rem"}
_POWERS = {"sqrt": 1 / 2, "rsqrt": -1 / 2, "cbrt": 1 / 3, "square": 2}
_POWERS |= dict.fromkeys(("neg", "abs", "copy", "stop_gradient", "convert_element_type"), 1)
# ln x − ln K says nothing of x's units, so the argument of a logarithm has little weight.
_LOG_WEIGHT = 1e-3
_NUMBERS_AT_A_TIME = 2**15  # points × states², which bounds the memory of the equations


class _Size(np.ndarray):
    """A value's logarithm, (points, states + 1): its coefficient on each state's, and a constant.

    A row is NaN where the value has no size, as when a parameter in it is 0.
    """


def _either(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(first), second, first)


def _balances(rates: Rates, parameters: Sequence[np.ndarray], points: int) -> np.ndarray:
    """The equations, (points, equations, states + 1), each a `_Size` that is to be 0."""
    n, program = len(rates.states), rates.as_scalars.function.float64_program
    unit = np.eye(n + 1)[:, None].view(_Size)
    equations: list[Any] = [np.zeros((points, n + 1))]
    # The program is first run with all states at 1, to learn the values of its constants.
    probe: dict[Any, Any] = {}
    host.run(program, [*np.ones((n + 1, 1)), *parameters], env=probe)

    def entries(atom: Any) -> np.ndarray:
        value = read(probe, [atom])[0]
        rows = len(value) if isinstance(value, host.Rows) else 1
        return np.asarray(value, float).reshape(rows, -1)

    def size(x: Any, atom: Any) -> np.ndarray | None:
        if not is_float(atom):
            return None
        if isinstance(x, _Size) and not np.isnan(x).any():
            return x
        typical = abs(entries(atom)).max(axis=1, keepdims=True, initial=0)
        constant = np.log(np.where((typical > 0) & (typical < np.inf), typical, np.nan)) * unit[n]
        return _either(x, constant) if isinstance(x, _Size) else constant

    def rule(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        name, result = eqn.primitive.name, None
        if not any(isinstance(x, _Size) for x in operands):
            return [None] * len(eqn.outvars)
        sizes = [x for x in map(size, operands, eqn.invars) if x is not None]
        if name in _ALIKE:
            first = reduce(_either, sizes)
            equations.extend(x - first for x in sizes[1:])
            count = sum(~np.isnan(x) for x in sizes)
            result = sum(map(np.nan_to_num, sizes)) / np.where(count > 0, count, np.nan)
        elif name in ("mul", "div"):
            result = sizes[0] + sizes[1] if name == "mul" else sizes[0] - sizes[1]
        elif name in _POWERS or name == "integer_pow":
            result = sizes[0] * eqn.params.get("y", _POWERS.get(name))
        elif name == "pow" and isinstance(operands[0], _Size):
            result = sizes[0] * entries(eqn.invars[1]).mean(axis=1, keepdims=True)
        elif name in ELEMENTWISE and len(operands) == 1:  # its argument is a pure number
            equations.append(sizes[0] * (_LOG_WEIGHT if name == "log" else 1))
            result = 0 * sizes[0]
        result = None if result is None else result.view(_Size)
        return [result if is_float(v) else None for v in eqn.outvars]

    outputs = evaluate(program, [*unit[:n], *[None] * (1 + len(parameters))], rule)
    sizes = list(map(size, outputs, program.jaxpr.outvars))
    for u, growth, inflow in zip(unit, sizes[:n], sizes[n:], strict=False):
        equations.append(u + growth - inflow)
    return np.nan_to_num(np.stack(np.broadcast_arrays(*equations), axis=1))


def natural_scales(rates: Rates, values: Mapping[str, Any], around: Any = 1.0) -> np.ndarray:
    """One density for each state; as near to `around` as can be, where the model sets none.

    Args:
        rates: The model's functions.
        values: Its parameters, each a number or an array (points,).
        around: A number, or densities of the shape (states,) or (points, states).

    Returns:
        (states,), or (points, states) if any argument has points.
    """
    n = len(rates.states)
    own = {name: values.get(name, 0.0) for name in rates.parameter_names}
    shape = np.broadcast_shapes(np.shape(around)[:-1], *map(np.shape, own.values()))
    around = np.broadcast_to(np.asarray(around, float), (*shape, n)).reshape(-1, n)

    scales = []
    batch = max(1, _NUMBERS_AT_A_TIME // n**2)
    for first in range(0, len(around), batch):
        rows = slice(first, first + batch)
        part = {name: x[rows] if np.ndim(x) else x for name, x in own.items()}
        derived = host_rates.derived_values(rates, part) if rates.derivation else np.zeros((0, 1))
        parameters = host_rates.parameter_inputs(rates, part, derived)
        system = _balances(rates, parameters, len(around[rows]))
        slopes, constants = system[..., :n], system[..., n:]
        gaps = slopes @ np.log(around[rows, :, None]) + constants
        shifts = np.linalg.pinv(slopes, rcond=1e-6) @ -gaps
        scales.append(around[rows] * np.exp(shifts[..., 0]))
    return np.concatenate(scales).reshape(*shape, n)
