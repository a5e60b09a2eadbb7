"""Find a model's natural densities: those at which the terms of its rates balance.

Defaults such as an extinction threshold must not depend on whether densities are given per square
metre or per hectare. So they are stated relative to densities that follow any change of units.

We find those by dimensional analysis. Terms that are added or compared have the same units, and we
ask that they have the same size too. In r - a x, that gives ln r = ln a + ln x, and so x = r / a.
Each such pair of terms is a linear equation in the log densities, and we solve them all by
least squares.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from jax.extend.core import JaxprEqn
from numpy.typing import ArrayLike

from . import host, host_rates
from .interpreter import COMPARISONS, ELEMENTWISE, SUMS, Atom, Environment, evaluate, is_float, read
from .rates import Rates, Values

_SAME_UNITS = SUMS | COMPARISONS | {"max", "min", "clamp", "select_n", "rem"}
_POWERS = {
    "sqrt": 1 / 2,
    "rsqrt": -1 / 2,
    "cbrt": 1 / 3,
    "square": 2,
    **dict.fromkeys(("neg", "abs", "copy", "stop_gradient", "convert_element_type"), 1),
}
"""The power to which each of these operations raises the size of its operand."""
_LOG_WEIGHT = 1e-3
"""In ln x - ln K, x need not be near 1. So a logarithm's argument has little weight in the fit."""
_SINGULAR_CUTOFF = 1e-6  # It is well below `_LOG_WEIGHT`, so that those equations still count.
_NUMBERS_AT_A_TIME = 2**15  # A limit on points × states², which bounds the memory of the equations.


class _LogSize(np.ndarray):
    """The logarithm of a value's size, as a linear function of the log densities.

    Its shape is (points, states + 1), with a coefficient for each state and then a constant. So
    a x² in a model with the states x and y has the row (2, 0, ln a). A row is NaN where the value
    has no size, as when a parameter in it is 0.
    """


def _first_defined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(first), second, first)


class _BalanceEquations:
    """Run a model's program on `_LogSize`s, and collect the equations among them.

    A value that does not depend on the densities is passed along as None. When its size is needed,
    it is looked up in an ordinary run of the program in which every density is 1.
    """

    def __init__(self, rates: Rates, parameters: Sequence[np.ndarray], points: int) -> None:
        self._count = len(rates.states)
        self._program = rates.as_scalars.function.float64_program
        *self._states, self._constant = np.eye(self._count + 1)[:, None].view(_LogSize)
        # The equation 0 = 0 gives the system its shape, even if there is no other.
        self._equations = [np.zeros((points, self._count + 1))]

        self._values: Environment = {}
        states_and_time = np.ones((self._count + 1, 1))
        host.run(self._program, [*states_and_time, *parameters], env=self._values)

    def collect(self) -> np.ndarray:
        """Return the equations, (points, equations, states + 1). Each row is to equal 0."""
        other_inputs = [None] * (len(self._program.in_avals) - self._count)
        outputs = evaluate(self._program, [*self._states, *other_inputs], self._apply)
        sizes = list(map(self._size, outputs, self._program.jaxpr.outvars))

        # The drift u · growth + inflow is one more sum.
        for position, density in enumerate(self._states):
            growth = sizes[position]
            inflow = sizes[self._count + position]
            self._equations.append(density + growth - inflow)
        # An equation about a value with no size becomes 0 = 0.
        return np.nan_to_num(np.stack(np.broadcast_arrays(*self._equations), axis=1))

    def _entries(self, atom: Atom) -> np.ndarray:
        """Look an atom up in the ordinary run, (points or 1, entries)."""
        value = read(self._values, atom)
        rows = len(value) if isinstance(value, host.RowArray) else 1
        return np.asarray(value, float).reshape(rows, -1)

    def _size(self, value: object, atom: Atom) -> np.ndarray:
        """Return a float's `_LogSize`. Where it has none, take its size in the ordinary run."""
        if isinstance(value, _LogSize) and not np.isnan(value).any():
            return value
        largest = abs(self._entries(atom)).max(axis=1, keepdims=True, initial=0)
        has_size = (largest > 0) & (largest < np.inf)
        constant = np.log(np.where(has_size, largest, np.nan)) * self._constant
        return _first_defined(value, constant) if isinstance(value, _LogSize) else constant

    def _apply(self, eqn: JaxprEqn, operands: list[object]) -> list[np.ndarray | None]:
        size = None
        if any(isinstance(operand, _LogSize) for operand in operands):
            size = self._size_of_result(eqn, operands)
        if size is None:
            return [None] * len(eqn.outvars)
        return [size.view(_LogSize) if is_float(result) else None for result in eqn.outvars]

    def _size_of_result(self, eqn: JaxprEqn, operands: list[object]) -> np.ndarray | None:
        """Record the equations that an operation implies, and return its result's size if known."""
        name = eqn.primitive.name
        sizes = [
            self._size(operand, atom)
            for operand, atom in zip(operands, eqn.invars, strict=True)
            if is_float(atom)
        ]
        if name in _SAME_UNITS:
            first = reduce(_first_defined, sizes)
            self._equations.extend(size - first for size in sizes[1:])
            # The result has the geometric mean of the sizes that are defined.
            defined = np.count_nonzero(~np.isnan(np.broadcast_arrays(*sizes)), axis=0)
            return sum(map(np.nan_to_num, sizes)) / np.where(defined > 0, defined, np.nan)
        if name == "mul":
            return sizes[0] + sizes[1]
        if name == "div":
            return sizes[0] - sizes[1]
        if name in _POWERS:
            return sizes[0] * _POWERS[name]
        if name == "integer_pow":
            return sizes[0] * eqn.params["y"]
        if name == "pow" and isinstance(operands[0], _LogSize):
            return sizes[0] * self._entries(eqn.invars[1]).mean(axis=1, keepdims=True)
        if name in ELEMENTWISE and len(operands) == 1:
            # The argument of exp, tanh and their like has no units, and neither has the result.
            self._equations.append(sizes[0] * (_LOG_WEIGHT if name == "log" else 1))
            return 0 * sizes[0]
        return None


def _solve_balances(rates: Rates, values: Values, around: np.ndarray) -> np.ndarray:
    """Return the natural densities at some points, with the shape of `around`, (points, states)."""
    derived = host_rates.derived_values(rates, values) if rates.derivation else ()
    parameters = host_rates.parameter_inputs(rates, values, derived)
    equations = _BalanceEquations(rates, parameters, len(around)).collect()
    coefficients = equations[..., :-1]
    constants = equations[..., -1:]

    # Among the least-squares solutions, the pseudo-inverse gives the one that is nearest `around`.
    residuals = coefficients @ np.log(around[..., None]) + constants
    log_shifts = np.linalg.pinv(coefficients, rcond=_SINGULAR_CUTOFF) @ -residuals
    return around * np.exp(log_shifts[..., 0])


def natural_scales(rates: Rates, values: Values, around: ArrayLike = 1.0) -> np.ndarray:
    """Return a natural density for each state.

    Args:
        rates: The model's functions.
        values: Its parameters, each a number or an array (points,).
        around: The densities to stay near where the model sets no scale, as in exponential growth.
            It is a number, or has the shape (states,) or (points, states).

    Returns:
        An array (states,), or (points, states) if any argument has points.
    """
    count = len(rates.states)
    parameters = {name: values.get(name, 0.0) for name in rates.parameter_names}
    points_shape = np.broadcast_shapes(np.shape(around)[:-1], *map(np.shape, parameters.values()))
    centres = np.broadcast_to(np.asarray(around, float), (*points_shape, count)).reshape(-1, count)

    scales = []
    chunk_size = max(1, _NUMBERS_AT_A_TIME // count**2)
    for start in range(0, len(centres), chunk_size):
        chunk = slice(start, start + chunk_size)
        chunk_values = {
            name: value[chunk] if np.ndim(value) else value for name, value in parameters.items()
        }
        scales.append(_solve_balances(rates, chunk_values, centres[chunk]))
    return np.concatenate(scales).reshape(*points_shape, count)
