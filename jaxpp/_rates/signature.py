"""Tell, from a stored record, whether a function still computes what it did.

Its digest must be the same. But another version of JAX may spell a function in other operations,
and it then passes if it has the same constants, and the same values at many probes.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from . import host
from .digest import PRIME, digits, hashed, run
from .function import Function
from .interpreter import is_float, read


def _constants(closed: ClosedJaxpr) -> int:
    """Of the numbers that the user wrote; 0, 1/2, 1, 2 and JAX's own guards do not count."""
    literals = [a for eqn in closed.jaxpr.eqns for a in eqn.invars if isinstance(a, Literal)]
    found = [np.asarray(x, float) for x in (*read({}, filter(is_float, literals)), *closed.consts)]
    sizes = np.abs(np.concatenate([np.zeros(0), *map(np.ravel, found)]))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    power = np.log2(sizes)
    return hashed(sorted(set(digits(sizes[(power % 1 != 0) | ((power > 1) & (power < 20))]))))


def _probes(function: Function, names: Sequence[str]) -> list[float]:
    """Weighted sums of the outputs, with each input from 0.001 to 1000."""
    spread = np.arange(1, 513)
    inputs = [
        np.multiply.outer(
            10 ** (6 * (spread * (hashed(name) / PRIME) % 1) - 3), np.ones(aval.shape)
        )  # type: ignore[attr-defined]
        for name, aval in zip(names, function.exact.in_avals, strict=True)
    ]
    outputs = np.nan_to_num(np.arctan(np.array(host.run(function.exact, inputs), float)), nan=2)
    weights = np.cos(np.arange(outputs.size)).reshape(outputs.shape)
    return (weights * outputs).reshape(len(outputs), 8, -1).sum(axis=(0, 2)).tolist()


@dataclass(frozen=True)
class Signature:
    """Of some functions, each with the names of its inputs.

    `sample` gives the few values by which records without a digest knew the functions.
    """

    functions: Sequence[tuple[Function, Sequence[str]]]
    sample: Callable[[], Any]

    @cached_property
    def record(self) -> dict[str, Any]:
        return {
            "jax": jax.__version__,
            "digest": f"{hashed([run(f.exact, names) for f, names in self.functions]):x}",
            "constants": f"{hashed([_constants(f.exact) for f, _ in self.functions]):x}",
            "probes": [x for f, names in self.functions for x in _probes(f, names)],
        }

    def matches(self, stored: Any) -> bool:
        def close(new: Any, old: Any) -> bool:
            return np.shape(new) == np.shape(old) and np.allclose(new, old, 1e-5, 1e-6)

        if not isinstance(stored, Mapping):
            found = np.asarray(self.sample(), float).ravel()
            return close(np.nan_to_num(found, nan=-1e30, posinf=1e30, neginf=-1e30), stored)
        same = {name: self.record[name] == stored.get(name) for name in self.record}
        respelt = not same["jax"] and same["constants"]
        return (same["digest"] or respelt) and close(self.record["probes"], stored.get("probes"))
