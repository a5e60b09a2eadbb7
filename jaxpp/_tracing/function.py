"""A user's function, traced once. What it computed then is all that the rest of jaxpp sees."""

import contextlib
import hashlib
import inspect
import pickle
import random
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from .._checks import is_traced
from . import arrays, host
from .digest import digests, retraced
from .interpreter import COMPARISONS, all_equations, evaluate, input_dependencies, is_float, read
from .scalars import flatten

_STEPS = COMPARISONS - {"eq", "ne"} | set("floor ceil round sign rem argmax argmin".split())
_KEEP_SIGN = frozenset("add mul div sqrt square integer_pow convert_element_type copy".split())


def _generators(functions: Sequence[Any]) -> list[Any]:
    """The states of the random generators that these functions can be seen to reach.

    The global ones count only if they are named, since other threads may draw from them too.
    """
    found: list[Any] = []
    for function in functions:
        with contextlib.suppress(TypeError, ValueError):
            reach = inspect.getclosurevars(function)
            found += [*reach.nonlocals.values(), *reach.globals.values()]
            found += [np.random] * ("random" in reach.unbound)
        found += getattr(function, "__dict__", {}).values()
    found = [
        random.random if x is random else np.random.rand if x is np.random else x for x in found
    ]
    found += [x.__self__ for x in found if inspect.isroutine(x) and hasattr(x, "__self__")]
    kinds = (np.random.Generator, np.random.RandomState, random.Random)
    own = [x for x in found if isinstance(x, kinds) and not isinstance(x, random.SystemRandom)]
    return list(map(pickle.dumps, own))


class _Opaque(NamedTuple):
    """An object whose contents cannot be read, such as a tracer or a Python callback."""

    description: str


def _program_tokens(program: ClosedJaxpr | Jaxpr) -> Iterator[object]:
    """Yield its operations and constants, with each variable numbered in order of appearance."""
    jaxpr: Any = getattr(program, "jaxpr", program)  # JAX 0.12 has one class for both
    numbers = {variable: k for k, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operands(atoms: Sequence[Any]) -> Iterator[object]:
        for atom in atoms:
            yield from _tokens(atom.val if isinstance(atom, Literal) else numbers[atom])

    for eqn in jaxpr.eqns:
        yield from operands(eqn.invars)
        yield eqn.primitive.name, [variable.aval for variable in eqn.outvars]
        for name, parameter in sorted(eqn.params.items()):
            if "jvp" not in name:  # `_own_derivative` traces these rules.
                yield from _tokens(parameter)
        for variable in eqn.outvars:
            numbers[variable] = len(numbers)
    yield from operands(jaxpr.outvars)
    yield from _tokens(getattr(program, "consts", ()))


def _tokens(part: object) -> Iterator[object]:
    """Yield all that a compiled program could take from this part of a trace.

    A printed jaxpr would not do, since it leaves out large constants.
    """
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


def _digest(*programs: ClosedJaxpr) -> str:
    """A name for the programs, which holds within this process."""
    description = repr([programs[0].in_avals, *_tokens(programs)])
    return hashlib.sha256(description.encode()).hexdigest()


def _numbers(closed: ClosedJaxpr) -> str:
    """Its operations and constants. The objects that a solver holds are new in every trace."""
    return repr([token for token in _tokens(closed) if not isinstance(token, _Opaque)])


def _own_derivative(closed: ClosedJaxpr) -> list[ClosedJaxpr]:
    """The program of its derivative, if that follows a rule of the user's; else none.

    JAX traces such a rule only when it is first needed, by when the user may have edited it.
    """
    if not any(eqn.primitive.name == "custom_jvp_call" for eqn in all_equations(closed)):
        return []

    def pushed(*inputs: Any) -> Any:
        return jax.jvp(lambda *xs: evaluate(closed, xs), inputs, inputs)

    with contextlib.suppress(Exception), jax.enable_x64(host.is_double(closed.jaxpr.invars)):
        return [jax.make_jaxpr(pushed)(*closed.in_avals)]
    return []  # it has no derivative, which matters only if one is asked for


def _is_portable(closed: ClosedJaxpr) -> bool:
    """Whether a float64 trace can be run in float32."""
    return not any(
        any(jaxprs_in_params(eqn.params)) or "bitcast" in name or name == "pure_callback"
        for eqn in closed.jaxpr.eqns
        for name in [eqn.primitive.name]
    )


class TracedFunction:
    """A flat program for each precision. Two are equal if their programs are.

    `build` takes one array for each of `shapes`; those that are `split` enter the program entry by
    entry. `users` are the user's own functions inside it, and `what` names them. A program that
    `may_stay` whole keeps its operations on arrays, and is also at hand as `whole`.
    """

    def __init__(
        self,
        build: Callable[..., Any],
        shapes: Sequence[tuple[int, ...]],
        split: Sequence[bool],
        users: Sequence[Any],
        what: str,
        may_stay: Callable[[ClosedJaxpr], bool] | None = None,
    ) -> None:
        self._recipe = build, shapes, split, users, what
        self.whole: ClosedJaxpr | None = None

        def trace(double: bool) -> ClosedJaxpr:
            precision = jax.config.jax_default_matmul_precision or "highest"  # type: ignore[attr-defined]
            with jax.enable_x64(double), jax.default_matmul_precision(precision):
                examples = [jax.ShapeDtypeStruct(s, "f8" if double else "f4") for s in shapes]
                # A new function object each time, or JAX would return an earlier trace.
                return jax.make_jaxpr(lambda *xs: build(*xs))(*examples)

        def flat(double: bool) -> ClosedJaxpr:
            closed = trace(double)
            if any(
                e.primitive.name.startswith(("random", "threefry")) for e in all_equations(closed)
            ):
                raise drawn
            with jax.enable_x64(double):
                if may_stay and double and (kept := arrays.opened(closed)) and may_stay(kept):
                    self.whole = kept
                    return arrays.by_entries(kept)
                return flatten(closed, split)

        drawn = ValueError(
            f"{what} draws random numbers, which would be drawn once and then frozen. Let jaxpp "
            "draw them: use sigma= (with noise=) for Brownian noise, gamma= and jump_rate= for "
            "jumps, or regimes=. Draw fixed values outside the function."
        )
        before, native = _generators(users), jax.dtypes.canonicalize_dtype(float) == np.float64
        self._programs = {}
        try:
            self._programs[True] = again = flat(True)
        except TypeError:  # it mixes in float32 where JAX wants one type, or fails in any precision
            self._programs[True] = again = flat(native)
        self.is_concrete = not is_traced(again.consts)
        """False if it reads values that an enclosing `jax.jit` or `jax.grad` traces."""
        double = host.is_double(again.jaxpr.invars)
        self.runs_in_any_precision = self.is_concrete and _is_portable(again)
        self._programs[False] = again if self.runs_in_any_precision else flat(False)
        self.own_derivative: list[ClosedJaxpr] = []
        """The program of its derivative in float64, if that follows a rule of the user's."""
        single_derivative: list[ClosedJaxpr] = []
        if self.is_concrete and not self.runs_in_any_precision:
            self.own_derivative = _own_derivative(self._programs[True])
            single_derivative = _own_derivative(self._programs[False])
        self.key = _digest(again, *self.own_derivative, *single_derivative)
        if before != _generators(users) or (
            self.is_concrete and _numbers(again) != _numbers(flat(double))
        ):
            raise drawn

    def as_scalars(self) -> "TracedFunction":
        """The same function with no operation on an array left."""
        assert self.whole is not None
        other = object.__new__(TracedFunction)
        vars(other).update(vars(self))
        vars(other).pop("sources", None)
        vars(other).pop("operations", None)
        with jax.enable_x64(True):
            other._programs = dict.fromkeys((True, False), flatten(self.whole, self._recipe[2]))
        other.whole, other.key = None, f"{self.key} apart"
        return other

    @cached_property
    def operations(self) -> frozenset[str]:
        """The names of JAX's primitives in it."""
        return frozenset(eqn.primitive.name for eqn in all_equations(self.float64_program.jaxpr))

    @property
    def float64_program(self) -> ClosedJaxpr:
        """The program in float64."""
        return self._programs[True]

    @property
    def working(self) -> ClosedJaxpr:
        """The program to run in the present precision."""
        return self._programs[jax.dtypes.canonicalize_dtype(float) == np.float64]

    def __call__(self, *inputs: Any) -> list[Any]:
        return evaluate(self.working, [jax.numpy.asarray(x, float) for x in inputs])

    @property
    def functions(self) -> tuple["TracedFunction"]:
        return (self,)

    def __reduce__(self) -> tuple[Any, ...]:
        return retraced, (TracedFunction, self._recipe, digests(self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedFunction) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    @cached_property
    def dependencies(self) -> dict[Any, frozenset[int]]:
        return input_dependencies(self.float64_program)

    def reads(self, outputs: slice = slice(None)) -> frozenset[int]:
        """The places of the inputs on which some outputs depend."""
        atoms = [
            a for a in self.float64_program.jaxpr.outvars[outputs] if not isinstance(a, Literal)
        ]
        return frozenset[int]().union(*(self.dependencies[atom] for atom in atoms))

    def steps(self, positive: Sequence[int] = ()) -> list[frozenset[int]]:
        """For each operation at which the value may jump, the inputs that decide where.

        Asking whether a sum or product of `positive` inputs is above 0 makes no step.
        """
        jaxpr, found = self.float64_program.jaxpr, []
        signed = {jaxpr.invars[i] for i in positive}
        for eqn in jaxpr.eqns:
            moving = [atom for atom in eqn.invars if not isinstance(atom, Literal)]
            fixed = read({}, (atom for atom in eqn.invars if isinstance(atom, Literal)))
            if signed.issuperset(moving):
                if eqn.primitive.name in _KEEP_SIGN and all(x > 0 for x in fixed):
                    signed.update(eqn.outvars)
                if eqn.primitive.name in COMPARISONS and fixed == [0]:
                    continue
            inner = [] if eqn.primitive.name == "custom_jvp_call" else jaxprs_in_params(eqn.params)
            if eqn.outvars and any(
                map(_jumps, [eqn, *(e for j in inner for e in all_equations(j))])
            ):
                found.append(self.dependencies[eqn.outvars[0]])
        return found


def _jumps(eqn: JaxprEqn) -> bool:
    rounds = eqn.primitive.name == "convert_element_type" and not is_float(eqn.outvars[0])
    return (rounds or eqn.primitive.name in _STEPS) and is_float(eqn.invars[0])
