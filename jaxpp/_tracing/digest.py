"""A number that stands for what a program computes, and is the same in every process.

We run the program on integers modulo a large prime, with a hash of each input's name as that
input's value. Sums, products and quotients are computed exactly, and any other operation gives a
hash of its name and its operands. This is polynomial identity testing (Schwartz, 1980, "Fast
probabilistic algorithms for verification of polynomial identities").

So r (1 - x) and r - x r have the same digest. Any real edit changes it, even one that acts only at
times or densities which no sample of the function would reach.

Users' result files hold these digests. Nothing here may change the number that a program gets.
"""

import hashlib
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from .interpreter import evaluate, is_float, nested_programs

if TYPE_CHECKING:
    from .function import TracedFunction
    from .rates import Rates

PRIME = 2**61 - 1
_Traced = TypeVar("_Traced", "TracedFunction", "Rates")


def _divide(a: int, b: int) -> int:
    """Divide modulo the prime p. By Fermat's little theorem, 1 / b is b**(p - 2)."""
    return a * pow(b, PRIME - 2, PRIME) % PRIME


_ARITHMETIC: dict[str, Callable[..., int]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": _divide,
    "neg": operator.neg,
    "square": lambda a: a * a,
    "copy": lambda a: a,
    "stop_gradient": lambda a: a,
    "convert_element_type": lambda a: a,
}
_COMMUTATIVE = ("max", "min", "and", "or")


def hashed(*parts: object) -> int:
    """Hash the printed form of the parts to an integer below the prime."""
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:8]) % PRIME


def rounded_entries(array: np.ndarray) -> list[str]:
    """Write each entry with ten digits, since another machine may compute other last digits."""
    entries = np.asarray(array, float).ravel() + 0.0  # Adding 0 turns -0.0 into 0.0.
    return [f"{entry:.9e}" for entry in entries]


def _residue(value: int | np.ndarray) -> int:
    """Turn a constant into an integer modulo the prime. A computed value already is one."""
    if isinstance(value, int):
        return value
    if value.ndim or not np.isfinite(value):
        return hashed(rounded_entries(value))
    # A single number is rounded to twelve digits, and enters the arithmetic as an exact fraction.
    return _divide(*float(f"{float(value):.11e}").as_integer_ratio())


def _stable_settings(eqn: JaxprEqn) -> list[int | tuple[int, ...]]:
    """List those of an equation's settings that print the same in every process."""
    settings: list[int | tuple[int, ...]] = []
    for _, setting in sorted(eqn.params.items()):
        is_tuple_of_integers = type(setting) is tuple and set(map(type, setting)) == {int}
        if isinstance(setting, ClosedJaxpr):
            settings.append(_positional_digest(setting))
        elif isinstance(setting, int) or is_tuple_of_integers:
            settings.append(setting)
    return settings


def _apply_modulo_prime(eqn: JaxprEqn, operands: list[int | np.ndarray]) -> list[int]:
    name = eqn.primitive.name
    residues = list(map(_residue, operands))
    if name == "integer_pow":
        # Powers repeat with the period p - 1, so a negative one can be made positive.
        return [pow(residues[0], eqn.params["y"] % (PRIME - 1), PRIME)]
    if name in _ARITHMETIC and is_float(eqn.outvars[0]):
        return [_ARITHMETIC[name](*residues) % PRIME]
    if name in _COMMUTATIVE:
        residues.sort()
    settings = _stable_settings(eqn)
    return [hashed(name, settings, residues, output) for output in range(len(eqn.outvars))]


def program_digest(program: ClosedJaxpr, input_names: Sequence[str | int]) -> int:
    """Return the digest of a program whose inputs have these names."""
    outputs = evaluate(program, list(map(hashed, input_names)), _apply_modulo_prime)
    return hashed(list(map(_residue, outputs)))


def _positional_digest(program: ClosedJaxpr) -> int:
    """Return the digest of a program whose inputs are known by their positions."""
    return program_digest(program, range(len(program.in_avals)))


def nested_digest(function: "TracedFunction") -> int:
    """Digest what `program_digest` leaves out: branches within calls, and derivative rules."""
    programs = [function.float64_program, *function.custom_derivatives]
    bodies = [body for program in programs for body in nested_programs(program)]
    return hashed(list(map(_positional_digest, [*function.custom_derivatives, *bodies])))


def digests(owner: "TracedFunction | Rates") -> list[int]:
    """Return the digest of each of the owner's `functions`, or 0 for one that is missing."""
    return [
        hashed(_positional_digest(function.float64_program), nested_digest(function))
        if function
        else 0
        for function in owner.functions
    ]


def retrace(
    constructor: Callable[..., _Traced], arguments: Sequence[Any], expected: Sequence[int]
) -> _Traced:
    """Unpickle by tracing the user's functions again, and check that they compute the same.

    Args:
        constructor: The class of the object that was pickled.
        arguments: The arguments with which it was built.
        expected: Its `digests`.
    """
    copy = constructor(*arguments)
    if digests(copy) != list(expected):
        raise ValueError(
            "A copy of the model computes other rates than the original: a global or a helper has "
            "changed since it was built, or differs in this process. Build the model again."
        )
    return copy
