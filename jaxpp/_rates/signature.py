"""Tell, from a stored record, whether a function still computes what it did.

The digest runs the program in whole numbers modulo a prime, with a hash for each operation that is
not arithmetic. Any edit changes it, wherever in time or state it acts; reordering a sum does not.
Another version of JAX may spell a function in other operations. The function then passes if it has
the same constants, and the same values at many probes.
"""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from . import host
from .function import Function
from .interpreter import evaluate, is_float, read

_PRIME = 2**61 - 1
_ARITHMETIC: dict[str, Callable[..., int]] = {
    **dict.fromkeys(("add", "add_any"), lambda a, b: a + b),
    **dict.fromkeys(("copy", "stop_gradient", "convert_element_type"), lambda a: a),
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a * pow(b, _PRIME - 2, _PRIME),
    "neg": lambda a: -a,
    "square": lambda a: a * a,
}


def _hash(*parts: Any) -> int:
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:8]) % _PRIME


def _digits(x: np.ndarray) -> list[str]:
    """Rounded, since another machine's library may give a table other last digits."""
    return [f"{entry:.9e}" for entry in np.asarray(x, float).ravel() + 0.0]


def _residue(x: Any) -> int:
    if isinstance(x, int):
        return x
    if x.ndim or not np.isfinite(x):
        return _hash(_digits(x))
    top, bottom = float(f"{float(x):.11e}").as_integer_ratio()
    return _ARITHMETIC["div"](top, bottom) % _PRIME


def _modular(eqn: JaxprEqn, operands: list[Any]) -> list[int]:
    name, xs = eqn.primitive.name, list(map(_residue, operands))
    if name == "integer_pow":
        return [pow(xs[0], eqn.params["y"] % (_PRIME - 1), _PRIME)]
    if name in _ARITHMETIC and is_float(eqn.outvars[0]):
        return [_ARITHMETIC[name](*xs) % _PRIME]
    options = [
        _run(x, list(range(len(x.in_avals)))) if isinstance(x, ClosedJaxpr) else x
        for _, x in sorted(eqn.params.items())
        if isinstance(x, ClosedJaxpr | int) or type(x) is tuple and set(map(type, x)) == {int}
    ]
    xs = sorted(xs) if name in ("max", "min", "and", "or") else xs
    return [_hash(name, options, xs, k) for k in range(len(eqn.outvars))]


def _run(closed: ClosedJaxpr, names: Sequence[Any]) -> int:
    return _hash(list(map(_residue, evaluate(closed, list(map(_hash, names)), _modular))))


def digest(function: Function | None) -> int:
    """The same in every process."""
    return _run(function.exact, range(len(function.exact.in_avals))) if function else 0


def retraced(build: Callable[..., Any], arguments: Sequence[Any], digests: Sequence[int]) -> Any:
    """Unpickle by tracing the user's functions again. The result has `functions`."""
    copy = build(*arguments)
    if list(map(digest, copy.functions)) != list(digests):
        raise ValueError(
            "A copy of the model computes other rates than the original: a global or a helper has "
            "changed since it was built, or differs in this process. Build the model again."
        )
    return copy


def _constants(closed: ClosedJaxpr) -> int:
    """Of the numbers that the user wrote; 0, 1/2, 1, 2 and JAX's own guards do not count."""
    literals = [a for eqn in closed.jaxpr.eqns for a in eqn.invars if isinstance(a, Literal)]
    found = [np.asarray(x, float) for x in (*read({}, filter(is_float, literals)), *closed.consts)]
    sizes = np.abs(np.concatenate([np.zeros(0), *map(np.ravel, found)]))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    power = np.log2(sizes)
    return _hash(sorted(set(_digits(sizes[(power % 1 != 0) | ((power > 1) & (power < 20))]))))


def _probes(function: Function, names: Sequence[str]) -> list[float]:
    """Weighted sums of the outputs, with each input from 0.001 to 1000."""
    spread = np.arange(1, 513)
    inputs = [
        np.multiply.outer(
            10 ** (6 * (spread * (_hash(name) / _PRIME) % 1) - 3), np.ones(aval.shape)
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
            "digest": f"{_hash([_run(f.exact, names) for f, names in self.functions]):x}",
            "constants": f"{_hash([_constants(f.exact) for f, _ in self.functions]):x}",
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
