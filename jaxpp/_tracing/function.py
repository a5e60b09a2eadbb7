"""A user's function, traced once into a program.

The rest of jaxpp sees only that program, and never calls the Python function again. So a model does
not change when a global variable does, and two functions that were typed separately but compute the
same can share their compiled code.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Var, jaxprs_in_params
from jax.typing import ArrayLike

from .._checks import is_traced
from .arrays import as_array_program, with_scalar_interface
from .digest import digests, retrace
from .interpreter import all_equations, evaluate, has_64_bits, input_dependencies, variables
from .pickling import make_custom_vjp_picklable
from .program_keys import have_same_contents, program_key
from .randomness import generator_states, randomness_error, uses_jax_random
from .scalars import scalarise
from .switches import switch_inputs

_Copied = TypeVar("_Copied")

# A `TracedFunction` is pickled as the user's functions, which may call anything of JAX's.
make_custom_vjp_picklable()


class _Recipe(NamedTuple):
    """The arguments of `TracedFunction` that are needed to trace it again."""

    build: Callable[..., Any]
    shapes: Sequence[tuple[int, ...]]
    split: Sequence[bool]
    users: Sequence[object]
    what: str


class TracedFunction:
    """A function as a program on single numbers. Two are equal if their programs are.

    Args:
        build: The function to trace, which calls the user's. It takes one float array for each of
            `shapes`, and returns a list of arrays. Each of their entries is an output.
        shapes: The shapes of its arguments.
        split: For each argument, whether each of its entries is a separate input of the program.
        users: The user's own functions that `build` calls. They must not draw random numbers.
        what: Their name in an error message.
        may_keep_arrays: For a large model, a test of whether its program may keep its operations
            on whole arrays. Without it, they are always written out entry by entry.

    Attributes:
        float64_program: The program in float64. Checks, analyses and fingerprints use this one.
            It is in float32 only if the function cannot be traced in float64.
        array_program: The same with whole arrays as its inputs and outputs, if those were kept.
        is_concrete: False if it reads values that an enclosing `jax.jit` or `jax.grad` traces. It
            can then not be sampled in NumPy.
        runs_in_any_precision: Whether `float64_program` can be run in float32 too. If not, as when
            it holds a root finder, the function is traced a second time in float32.
        custom_derivatives: The float64 program of its derivative, if the user gave a rule for that
            with `jax.custom_jvp`. Otherwise this list is empty.
    """

    def __init__(
        self,
        build: Callable[..., Any],
        shapes: Sequence[tuple[int, ...]],
        split: Sequence[bool],
        users: Sequence[object],
        what: str,
        may_keep_arrays: Callable[[ClosedJaxpr], bool] | None = None,
    ) -> None:
        self._recipe = _Recipe(build, shapes, split, users, what)
        self.array_program: ClosedJaxpr | None = None
        generators_before = generator_states(users)

        try:
            program = self._trace(may_keep_arrays, in_float64=True)
        except TypeError:
            # The function may hold a float32 where JAX wants a single type, as in a loop's carry.
            # If it fails in the user's own precision too, that error is the one to show.
            program = self._trace(may_keep_arrays, in_float64=_is_float64_on())
        self.float64_program = program
        self.is_concrete = not is_traced(program.consts)
        self.runs_in_any_precision = self.is_concrete and _runs_in_any_precision(program)
        if self.runs_in_any_precision:
            self._float32_program = program
        else:
            self._float32_program = self._trace(may_keep_arrays, in_float64=False)

        self.custom_derivatives: list[ClosedJaxpr] = []
        float32_derivatives = []
        if self.is_concrete and not self.runs_in_any_precision:
            self.custom_derivatives = _trace_custom_derivative(program)
            float32_derivatives = _trace_custom_derivative(self._float32_program)
        self._key = program_key(program, [*self.custom_derivatives, *float32_derivatives])

        if generator_states(users) != generators_before:
            raise randomness_error(what)
        if self.is_concrete:
            second_trace = self._trace(may_keep_arrays, has_64_bits(program.jaxpr.invars))
            if not have_same_contents(program, second_trace):
                raise randomness_error(what)

    def _trace(
        self, may_keep_arrays: Callable[[ClosedJaxpr], bool] | None, in_float64: bool
    ) -> ClosedJaxpr:
        """Trace the function. If its arrays are kept whole, also set `array_program`."""
        recipe = self._recipe
        dtype = np.float64 if in_float64 else np.float32
        # By default a GPU would multiply matrices with fewer digits than float32 has.
        matmul_precision = jax.config.jax_default_matmul_precision or "highest"  # type: ignore[attr-defined]

        with jax.enable_x64(in_float64):
            placeholders = [jax.ShapeDtypeStruct(shape, dtype) for shape in recipe.shapes]
            with jax.default_matmul_precision(matmul_precision):
                # The lambda is a new function each time, or JAX would return an earlier trace.
                program = jax.make_jaxpr(lambda *arrays: recipe.build(*arrays))(*placeholders)
            if uses_jax_random(program):
                raise randomness_error(recipe.what)

            if may_keep_arrays and in_float64:
                array_program = as_array_program(program)
                if array_program is not None and may_keep_arrays(array_program):
                    self.array_program = array_program
                    return with_scalar_interface(array_program)
            return scalarise(program, recipe.split)

    def as_scalars(self) -> "TracedFunction":
        """Return a copy in which the operations of `array_program` are written out by entries."""
        assert self.array_program is not None
        copy = uncached_copy(self)
        with jax.enable_x64(True):
            copy.float64_program = scalarise(self.array_program, self._recipe.split)
        copy._float32_program = copy.float64_program
        copy.array_program = None
        copy._key = f"{self._key} as scalars"
        return copy

    @property
    def program(self) -> ClosedJaxpr:
        """The program to run in JAX's current precision."""
        return self.float64_program if _is_float64_on() else self._float32_program

    def __call__(self, *inputs: ArrayLike) -> list[Array]:
        return evaluate(self.program, [jnp.asarray(value, float) for value in inputs])

    @cached_property
    def operations(self) -> frozenset[str]:
        """The names of the JAX primitives in it."""
        return frozenset(eqn.primitive.name for eqn in all_equations(self.float64_program))

    @cached_property
    def dependencies(self) -> dict[Var, frozenset[int]]:
        """For each variable of `float64_program`, the positions of the inputs that it needs."""
        return input_dependencies(self.float64_program)

    def reads(self, outputs: slice = slice(None)) -> frozenset[int]:
        """Return the positions of the inputs on which any of these outputs depends."""
        chosen = variables(self.float64_program.jaxpr.outvars[outputs])
        return frozenset[int]().union(*(self.dependencies[output] for output in chosen))

    def switches(self, positive_inputs: Iterable[int] = ()) -> list[frozenset[int]]:
        """For each discontinuity, list the inputs that decide where it is. See `switch_inputs`."""
        return switch_inputs(self.float64_program, positive_inputs)

    @property
    def functions(self) -> tuple["TracedFunction"]:
        """The functions whose digests are compared after unpickling."""
        return (self,)

    def __reduce__(self) -> tuple[object, ...]:
        # A traced program cannot be pickled, so a worker process traces the function again.
        return retrace, (TracedFunction, tuple(self._recipe), digests(self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedFunction) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def uncached_copy(original: _Copied) -> _Copied:
    """Make a shallow copy without the values of its cached properties.

    `copy.copy` would go through `__reduce__`, and trace the user's functions again.
    """
    cls = type(original)
    copy = object.__new__(cls)
    for name, value in vars(original).items():
        if not isinstance(getattr(cls, name, None), cached_property):
            setattr(copy, name, value)
    return copy


def _is_float64_on() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def _runs_in_any_precision(program: ClosedJaxpr) -> bool:
    """Test that no equation has a body, a callback or a bit pattern that fixes its precision."""
    for eqn in program.jaxpr.eqns:
        name = eqn.primitive.name
        if any(jaxprs_in_params(eqn.params)) or "bitcast" in name or name == "pure_callback":
            return False
    return True


def _trace_custom_derivative(program: ClosedJaxpr) -> list[ClosedJaxpr]:
    """Return the program's derivative if that follows a rule of the user's, and otherwise nothing.

    JAX traces such a rule only when it is first needed, by when the user may have edited it.
    """
    if not any(eqn.primitive.name == "custom_jvp_call" for eqn in all_equations(program)):
        return []

    def derivative(*inputs: Array) -> object:
        return jax.jvp(lambda *values: evaluate(program, values), inputs, inputs)

    try:
        with jax.enable_x64(has_64_bits(program.jaxpr.invars)):
            return [jax.make_jaxpr(derivative)(*program.in_avals)]
    except Exception:
        # The function has no derivative. That matters only if one is asked for, and JAX says so.
        return []
