"""The fingerprint of a user's functions, by which a stored result knows the model that made it.

A file cannot hold a function, so it holds these marks of it:

- `digest` and `nested` change with any edit, and must be the same under one version of JAX.
- Another version may spell the same function in other operations. The function then passes if its
  `constants`, its `tables` and its values at many `probes` are the same.

Files that were written before a mark was introduced lack it, and are judged by the others.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from .._checks import is_traced
from . import host
from .digest import PRIME, digits, hashed, nested_digest, run
from .function import TracedFunction
from .interpreter import is_float, nested_programs, read

_PROBES = 512
_PROBE_SUMS = 8  # The outputs at the probes are summed in so many groups, to keep the record short.
_PROBE_DECADES = 3  # Each input ranges over so many powers of ten on either side of 1.


def _literals(program: ClosedJaxpr) -> list[Literal]:
    operands = (atom for equation in program.jaxpr.eqns for atom in equation.invars)
    return [atom for atom in operands if isinstance(atom, Literal)]


def _constants_digest(program: ClosedJaxpr) -> int:
    """A digest of the set of numbers that the user wrote, whatever their signs and their order."""
    values = [*read({}, filter(is_float, _literals(program))), *program.consts]
    flattened = [np.ravel(np.asarray(value, float)) for value in values]
    sizes = np.abs(np.concatenate([np.zeros(0), *flattened]))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]

    # JAX's own formulas bring in 1/2, 1 and 2, and its guards extreme powers of two.
    exponent = np.log2(sizes)
    is_power_of_two = exponent % 1 == 0
    may_be_from_jax = is_power_of_two & ((exponent <= 1) | (exponent >= 20))
    return hashed(sorted(set(digits(sizes[~may_be_from_jax]))))


def _tables(function: TracedFunction) -> Iterator[np.ndarray]:
    """Yield each constant array that the function reads, within its loops and calls too."""
    for program in (function.float64_program, *nested_programs(function.float64_program)):
        for value in (*read({}, _literals(program)), *program.consts):
            if np.size(value) > 1 and not is_traced(value):
                yield np.asarray(value)


def _probes(function: TracedFunction, input_names: Sequence[str]) -> list[float]:
    """Weighted sums of the function's outputs at quasi-random inputs.

    Each input follows a sequence k α mod 1 of its own, whose step α comes from the input's name.
    """
    probe_numbers = np.arange(1, _PROBES + 1)
    inputs = []
    for name, array_type in zip(input_names, function.float64_program.in_avals, strict=True):
        fractions = probe_numbers * (hashed(name) / PRIME) % 1
        values = 10 ** (2 * _PROBE_DECADES * fractions - _PROBE_DECADES)
        inputs.append(np.multiply.outer(values, np.ones(array_type.shape)))  # type: ignore[attr-defined]

    try:
        outputs = np.array(host.run(function.float64_program, inputs), float)
    except (RuntimeError, ValueError):  # JAX raises either.
        # A solver may give up at inputs that the model never meets. That must not cost the result.
        return []

    # The arctangent keeps one huge output from hiding the rest, and never gives the 2 of a NaN.
    bounded = np.nan_to_num(np.arctan(outputs), nan=2)
    weights = np.cos(np.arange(bounded.size)).reshape(bounded.shape)
    grouped = (weights * bounded).reshape(len(bounded), _PROBE_SUMS, -1)
    return grouped.sum(axis=(0, 2)).tolist()


def _are_close(values: Any, stored: Any) -> bool:
    """Whether they agree but for the last digits, which differ between machines."""
    same_shape = np.shape(values) == np.shape(stored)
    return same_shape and np.allclose(values, stored, rtol=1e-5, atol=1e-6)


@dataclass(frozen=True)
class Fingerprint:
    """The fingerprint of some functions.

    Attributes:
        functions: Each function, with the names of its inputs.
        sample: Gives the few values by which the earliest files of format 1 knew the functions.
    """

    functions: Sequence[tuple[TracedFunction, Sequence[str]]]
    sample: Callable[[], Any]

    @cached_property
    def record(self) -> dict[str, Any]:
        """The marks that a file stores."""
        functions = [function for function, _ in self.functions]
        tables = {hashed(digits(table)) for function in functions for table in _tables(function)}
        parts = {
            "digest": [run(function.float64_program, names) for function, names in self.functions],
            "nested": [nested_digest(function) for function in functions],
            "constants": [_constants_digest(function.float64_program) for function in functions],
            "tables": sorted(tables),
        }
        return {
            "jax": jax.__version__,
            **{mark: f"{hashed(values):x}" for mark, values in parts.items()},
            "probes": [x for function, names in self.functions for x in _probes(function, names)],
        }

    def matches(self, stored: Mapping[str, Any] | Sequence[float]) -> bool:
        """Whether the functions are those whose fingerprint a file holds."""
        if not isinstance(stored, Mapping):
            values = np.asarray(self.sample(), float).ravel()
            return _are_close(np.nan_to_num(values, nan=-1e30, posinf=1e30, neginf=-1e30), stored)

        def agree(*marks: str) -> bool:
            return all(self.record[mark] == stored[mark] for mark in marks if mark in stored)

        same_operations = agree("digest", "nested")
        may_be_respelt = not agree("jax") and agree("constants", "tables")
        same_values = _are_close(self.record["probes"], stored.get("probes"))
        return (same_operations or may_be_respelt) and same_values
