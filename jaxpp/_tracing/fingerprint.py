"""The fingerprint of a user's functions, by which a stored result knows the model that made it.

A file cannot hold a function, so it holds these marks of it:

- `digest` and `nested` change with any edit, and must be the same under one version of JAX.
- Another version of JAX may trace the same function into other operations. The function then passes
  if its `constants` and its `tables` are the same.
- In either case its values at many points, the `probes`, must agree.

Files that were written before a mark was introduced lack it, and are judged by the others. Nothing
here may change the marks that a function gets.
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
from .digest import PRIME, hashed, nested_digest, program_digest, rounded_entries
from .function import TracedFunction
from .interpreter import input_types, is_float, literal_value, nested_programs

_PROBES = 512
_PROBE_SUMS = 8  # The outputs at the probes are summed in so many groups, to keep the record short.
_PROBE_DECADES = 3  # Each input ranges over so many powers of ten on either side of 1.
_HUGE_EXPONENT = 20  # A power of two from 2**20 up is taken for one of JAX's guards.
_NOT_FINITE = 1e30  # The earliest files hold this for infinity, and its negative for NaN.


def _literals(program: ClosedJaxpr) -> list[Literal]:
    operands = (atom for eqn in program.jaxpr.eqns for atom in eqn.invars)
    return [atom for atom in operands if isinstance(atom, Literal)]


def _constants_digest(program: ClosedJaxpr) -> int:
    """Digest the set of numbers that the user wrote, whatever their signs and their order."""
    values = [*map(literal_value, filter(is_float, _literals(program))), *program.consts]
    flattened = [np.ravel(np.asarray(value, float)) for value in values]
    sizes = np.abs(np.concatenate([np.zeros(0), *flattened]))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]

    # JAX's own formulas bring in 1/2, 1 and 2, and its guards bring in extreme powers of two.
    exponent = np.log2(sizes)
    is_power_of_two = exponent % 1 == 0
    may_be_from_jax = is_power_of_two & ((exponent <= 1) | (exponent >= _HUGE_EXPONENT))
    return hashed(sorted(set(rounded_entries(sizes[~may_be_from_jax]))))


def _tables(function: TracedFunction) -> Iterator[np.ndarray]:
    """Yield each constant array that the function reads, within its loops and calls too."""
    for program in (function.float64_program, *nested_programs(function.float64_program)):
        for value in (*map(literal_value, _literals(program)), *program.consts):
            if np.size(value) > 1 and not is_traced(value):
                yield np.asarray(value)


def _probes(function: TracedFunction, input_names: Sequence[str]) -> list[float]:
    """Return weighted sums of the function's outputs at quasi-random inputs.

    Each input follows a sequence k α mod 1 of its own, whose step α comes from the input's name.
    """
    program = function.float64_program
    probe_numbers = np.arange(1, _PROBES + 1)
    inputs = []
    for name, array_type in zip(input_names, input_types(program), strict=True):
        fractions = probe_numbers * (hashed(name) / PRIME) % 1
        values = 10 ** (2 * _PROBE_DECADES * fractions - _PROBE_DECADES)
        inputs.append(np.multiply.outer(values, np.ones(array_type.shape)))

    try:
        outputs = np.array(host.run(program, inputs), float)
    except (RuntimeError, ValueError):  # JAX raises either.
        # A root finder may give up at inputs that the model never meets. The result must still be
        # stored, so the fingerprint goes without probes.
        return []

    # The arctangent keeps one huge output from hiding the rest, and never gives the 2 of a NaN.
    bounded = np.nan_to_num(np.arctan(outputs), nan=2)
    weights = np.cos(np.arange(bounded.size)).reshape(bounded.shape)
    grouped = (weights * bounded).reshape(len(bounded), _PROBE_SUMS, -1)
    return grouped.sum(axis=(0, 2)).tolist()


def _are_close(values: Any, stored: Any) -> bool:
    """Test whether they agree but for the last digits, which differ between machines."""
    same_shape = np.shape(values) == np.shape(stored)
    return same_shape and np.allclose(values, stored, rtol=1e-5, atol=1e-6)


@dataclass(frozen=True)
class Fingerprint:
    """The fingerprint of some functions.

    Attributes:
        functions: Each function, with the names of its inputs.
        sample: It computes the few values that the earliest files hold in place of the marks.
    """

    functions: Sequence[tuple[TracedFunction, Sequence[str]]]
    sample: Callable[[], Any]

    @cached_property
    def record(self) -> dict[str, Any]:
        """The marks that a file stores."""
        digests = []
        nested = []
        constants = []
        tables = set()
        probes = []
        for function, input_names in self.functions:
            digests.append(program_digest(function.float64_program, input_names))
            nested.append(nested_digest(function))
            constants.append(_constants_digest(function.float64_program))
            tables |= {hashed(rounded_entries(table)) for table in _tables(function)}
            probes += _probes(function, input_names)
        return {
            "jax": jax.__version__,
            "digest": f"{hashed(digests):x}",
            "nested": f"{hashed(nested):x}",
            "constants": f"{hashed(constants):x}",
            "tables": f"{hashed(sorted(tables)):x}",
            "probes": probes,
        }

    def matches(self, stored: Mapping[str, Any] | Sequence[float]) -> bool:
        """Test whether these are the functions whose fingerprint a file holds."""
        if not isinstance(stored, Mapping):
            values = np.asarray(self.sample(), float).ravel()
            values = np.nan_to_num(
                values, nan=-_NOT_FINITE, posinf=_NOT_FINITE, neginf=-_NOT_FINITE
            )
            return _are_close(values, stored)

        def agree(*marks: str) -> bool:
            return all(self.record[mark] == stored[mark] for mark in marks if mark in stored)

        same_operations = agree("digest", "nested")
        may_be_traced_differently = not agree("jax") and agree("constants", "tables")
        same_values = _are_close(self.record["probes"], stored.get("probes"))
        return (same_operations or may_be_traced_differently) and same_values
