"""Tell whether two traced programs are identical, so that they can share compiled code.

A key covers every operation and every bit of every constant. A printed jaxpr would not do, since it
leaves out large constants. Unlike the digests that result files hold, a key is valid only within
one process.
"""

import hashlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .._checks import is_traced
from .interpreter import Atom


class _Opaque(NamedTuple):
    """An object whose contents cannot be read, such as a tracer or a Python callback."""

    description: str


def _program_tokens(program: ClosedJaxpr | Jaxpr) -> Iterator[object]:
    """Yield its operations and constants, with each variable numbered in order of appearance."""
    jaxpr = program.jaxpr if isinstance(program, ClosedJaxpr) else program
    numbers = {variable: k for k, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operands(atoms: Sequence[Atom]) -> Iterator[object]:
        for atom in atoms:
            yield from _tokens(atom.val if isinstance(atom, Literal) else numbers[atom])

    for eqn in jaxpr.eqns:
        yield from operands(eqn.invars)
        yield eqn.primitive.name, [variable.aval for variable in eqn.outvars]
        for name, parameter in sorted(eqn.params.items()):
            # A derivative rule is a new Python object in each trace. Callers pass its program too.
            if "jvp" not in name:
                yield from _tokens(parameter)
        for variable in eqn.outvars:
            numbers[variable] = len(numbers)
    yield from operands(jaxpr.outvars)
    if isinstance(program, ClosedJaxpr):
        yield from _tokens(program.consts)


def _tokens(part: object) -> Iterator[object]:
    """Yield all that a compiled program could take from this part of a trace."""
    if isinstance(part, ClosedJaxpr | Jaxpr):
        yield from _program_tokens(part)
    elif isinstance(part, list | tuple):
        for entry in part:
            yield from _tokens(entry)
    elif is_traced(part):
        yield _Opaque(f"tracer {id(part)}")
    elif hasattr(part, "__array__"):
        array = np.asarray(part)
        yield array.shape, array.dtype.name, array.tobytes()
    elif isinstance(part, int | float | str):
        yield part
    else:
        yield _Opaque(repr(part))


def program_key(program: ClosedJaxpr, derivatives: Sequence[ClosedJaxpr]) -> str:
    """Return the key of a program, together with those of the user's own derivative rules."""
    description = repr([program.in_avals, *_tokens([program, *derivatives])])
    return hashlib.sha256(description.encode()).hexdigest()


def have_same_contents(first: ClosedJaxpr, second: ClosedJaxpr) -> bool:
    """Compare two traces of one function by their operations and constants.

    Opaque objects are left out, since those that a root finder holds are new in every trace.
    """

    def contents(program: ClosedJaxpr) -> str:
        return repr([token for token in _tokens(program) if not isinstance(token, _Opaque)])

    return contents(first) == contents(second)
