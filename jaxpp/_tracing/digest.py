"""A number that stands for what a program computes, and is the same in every process.

The program is run in whole numbers modulo a prime, with a hash for each operation that is not
arithmetic. Any edit changes it, wherever in time or state it acts; reordering a sum does not.
"""

import hashlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from .interpreter import evaluate, is_float, nested_programs

if TYPE_CHECKING:
    from .function import TracedFunction
    from .rates import Rates

PRIME = 2**61 - 1
_ARITHMETIC: dict[str, Callable[..., int]] = {
    **dict.fromkeys(("add", "add_any"), lambda a, b: a + b),
    **dict.fromkeys(("copy", "stop_gradient", "convert_element_type"), lambda a: a),
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a * pow(b, PRIME - 2, PRIME),
    "neg": lambda a: -a,
    "square": lambda a: a * a,
}


def hashed(*parts: Any) -> int:
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:8]) % PRIME


def digits(x: np.ndarray) -> list[str]:
    """Rounded, since another machine's library may give a table other last digits."""
    return [f"{entry:.9e}" for entry in np.asarray(x, float).ravel() + 0.0]


def _residue(x: Any) -> int:
    if isinstance(x, int):
        return x
    if x.ndim or not np.isfinite(x):
        return hashed(digits(x))
    top, bottom = float(f"{float(x):.11e}").as_integer_ratio()
    return _ARITHMETIC["div"](top, bottom) % PRIME


def _modular(eqn: JaxprEqn, operands: list[Any]) -> list[int]:
    name, xs = eqn.primitive.name, list(map(_residue, operands))
    if name == "integer_pow":
        return [pow(xs[0], eqn.params["y"] % (PRIME - 1), PRIME)]
    if name in _ARITHMETIC and is_float(eqn.outvars[0]):
        return [_ARITHMETIC[name](*xs) % PRIME]
    options = [
        run(x, list(range(len(x.in_avals)))) if isinstance(x, ClosedJaxpr) else x
        for _, x in sorted(eqn.params.items())
        if isinstance(x, ClosedJaxpr | int) or type(x) is tuple and set(map(type, x)) == {int}
    ]
    xs = sorted(xs) if name in ("max", "min", "and", "or") else xs
    return [hashed(name, options, xs, k) for k in range(len(eqn.outvars))]


def run(closed: ClosedJaxpr, names: Sequence[Any]) -> int:
    return hashed(list(map(_residue, evaluate(closed, list(map(hashed, names)), _modular))))


def _unnamed_digest(closed: ClosedJaxpr) -> int:
    """The digest of a program whose inputs are known by their places."""
    return run(closed, range(len(closed.in_avals)))


def nested_digest(function: "TracedFunction") -> int:
    """A digest of what `run` leaves out: branches within calls, and rules for derivatives."""
    programs = [function.float64_program, *function.own_derivative]
    bodies = [body for program in programs for body in nested_programs(program)]
    return hashed([_unnamed_digest(x) for x in (*function.own_derivative, *bodies)])


def digests(owner: "TracedFunction | Rates") -> list[int]:
    """The digest of each of the owner's `functions`, or 0 for one that is missing."""
    return [
        hashed(_unnamed_digest(function.float64_program), nested_digest(function))
        if function
        else 0
        for function in owner.functions
    ]


def retraced(build: Callable[..., Any], arguments: Sequence[Any], expected: Sequence[int]) -> Any:
    """Unpickle by tracing the user's functions again. The result has `functions`."""
    copy = build(*arguments)
    if digests(copy) != list(expected):
        raise ValueError(
            "A copy of the model computes other rates than the original: a global or a helper has "
            "changed since it was built, or differs in this process. Build the model again."
        )
    return copy
