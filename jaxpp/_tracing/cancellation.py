"""Rewrite a program so that `1 - exp(-x)` and its like keep their digits, however small x is.

Such a value y is 0 when some group of inputs is 0, although its operands are not. So y equals its
own *change* from that point. We split every value on the way to y into a *base*, which it has when
the group is 0, and a change. Each operation's change then follows from those of its operands,
by a formula in which nothing cancels:

    value          base     change
    x              0        x
    -x             0        -x
    exp(-x)        1        1 · expm1(-x)
    1 - exp(-x)    0        -expm1(-x)

The last change is the result. An operation with no such formula gets its change by integrating its
derivative. `cancellation_search.py` finds the operations to rewrite, which are sums, as above, and
logarithms, as in `log(1 + x)`.

A *group* is a set of inputs that may approach 0 together, such as all the stages of one species.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from .cancellation_search import Cancellations, Group, find_cancellations
from .interpreter import (
    SUMS,
    Atom,
    Environment,
    bind,
    defining_equations,
    evaluate,
    has_64_bits,
    input_dependencies,
    is_float,
    read,
)
from .scalars import scalarise

_GAUSS_NODES = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
"""The two-point Gauss–Legendre rule on [0, 1]. Each node has the weight 1/2."""
_QUADRATURE_MARGIN = 8
"""A quadrature is used if it is within so many rounding errors of the plain difference."""
_MAX_CONDITION_NUMBER = 1e4
"""The most by which an operation is taken to magnify the relative rounding of its operands."""
_BASE_MARGIN = 4
"""A base within so many rounding errors of 0 counts as 0."""


class _Split(NamedTuple):
    """A value as base + change. The change is None if it is known to be 0."""

    base: Any
    change: Any


def _times(change: Array | None, factor: Array) -> Array | None:
    return None if change is None else change * factor


def _plus(first: Array | None, second: Array | None) -> Any:
    if first is None:
        return second
    return first if second is None else first + second


def _change_by_identity(
    name: str, splits: Sequence[_Split], operands: Sequence[Array], y0: Array
) -> Array | None:
    """Return the change in y = f(a) or f(a, b), or None if we know no identity for f.

    Here a = a0 + da and b = b0 + db, and y0 is the base of y. Some operand must have a change.
    """
    a0, da = splits[0]
    if name == "neg":
        return -da
    if name == "exp":
        return y0 * jnp.expm1(da)
    if name == "log":
        return jnp.log1p(da / a0)
    if name not in ("mul", "div"):
        return None
    b = operands[1]
    db = splits[1].change
    if name == "mul":
        return _plus(_times(da, b), _times(db, a0))  # a b - a0 b0 = da b + db a0
    return _plus(da, _times(db, -y0)) / b  # a / b - a0 / b0 = (da - db y0) / b


def _change_by_quadrature(
    eqn: JaxprEqn,
    splits: Sequence[_Split],
    operands: Sequence[Array],
    base: Array,
    difference: Array,
    eps: float,
) -> Array:
    """Return the change in f as the integral of f'(a0 + s da) da over s from 0 to 1.

    The quadrature is accurate for a small change, and the plain `difference` f(a) - f(a0) for a
    large one. We use the quadrature wherever the two agree to within the difference's rounding
    error, since it is then at least as good.
    """
    changing = [position for position, split in enumerate(splits) if split.change is not None]

    def operation(*changed_operands: Array) -> Array:
        arguments = list(operands)
        for position, operand in zip(changing, changed_operands, strict=True):
            arguments[position] = operand
        return bind(eqn, arguments)[0]

    def derivative_at(s: float, direction: list[Array]) -> Array:
        point = [splits[position].base + s * splits[position].change for position in changing]
        return jax.jvp(operation, point, direction)[1]

    changes = [splits[position].change for position in changing]
    integral = sum(derivative_at(node, changes) for node in _GAUSS_NODES) / 2

    # Rounding the result costs eps |f|, and rounding the operands costs eps |f'(a) a|. The product
    # f'(a) a is the derivative in the direction of the operands themselves, which we take midway.
    base_size = abs(base)
    changed_operands = [jnp.asarray(operands[position]) for position in changing]
    rounding = base_size + abs(derivative_at(0.5, changed_operands))
    # Without a cap, a huge derivative would let any quadrature pass for agreeing. A base of 0 gives
    # no scale for the cap.
    rounding = jnp.where(
        base == 0, rounding, jnp.minimum(rounding, _MAX_CONDITION_NUMBER * abs(base))
    )
    agrees = abs(integral - difference) <= _QUADRATURE_MARGIN * eps * rounding
    return jnp.where(agrees, integral, difference)


class _Rewriter:
    """Run a program, and replace the result of each operation that cancels by its change."""

    def __init__(self, program: ClosedJaxpr, cancellations: Cancellations, eps: float) -> None:
        self._program = program
        self._cancellations = cancellations
        self._eps = eps
        self._definitions = defining_equations(program)
        self._dependencies = input_dependencies(program)
        self._values: Environment = {}
        self._splits: dict[tuple[Var, Group], _Split] = {}

    def run(self, inputs: Sequence[Array]) -> list[Array]:
        return evaluate(self._program, inputs, self._apply, self._values)

    def _apply(self, eqn: JaxprEqn, operands: list[Any]) -> list[Array]:
        """Evaluate one equation. If it cancels at the 0 of some groups, use its best formula."""
        results = bind(eqn, operands)
        if not eqn.outvars or eqn.outvars[0] not in self._cancellations.groups_by_result:
            return results
        (variable,) = eqn.outvars
        (best,) = results
        self._values[variable] = best  # `_split_results` reads this if it finds no identity.

        # A sum's rounding error is proportional to the size of its terms. Of the plain result and
        # the changes from each group's 0, we take the one whose terms are smallest at run time.
        # A logarithm is treated in the same way, with its operand as the only term.
        smallest_terms = sum(map(abs, operands))
        for group in self._cancellations.groups_by_result[variable]:
            splits = [self._split(atom, group) for atom in eqn.invars]
            ((base, change),) = self._split_results(eqn, splits)
            terms = sum(abs(split.change) for split in splits if split.change is not None)
            # The search used sample parameters. With the real ones, the base may not be 0.
            # Two terms that cancel are equally large, so the first can serve as the scale.
            base_is_zero = abs(base) <= _BASE_MARGIN * self._eps * abs(splits[0].base)
            is_better = base_is_zero & (terms < smallest_terms)
            best = jnp.where(is_better, change, best)
            smallest_terms = jnp.where(is_better, terms, smallest_terms)
        return [best]

    def _split(self, atom: Atom, group: Group) -> _Split:
        """Split a value that the program has already computed, about the point where group is 0."""
        value = read(self._values, atom)
        if isinstance(atom, Literal) or not (self._dependencies[atom] & group):
            return _Split(base=value, change=None)
        # An input in the group has the base 0, and so has any value that the search found to be
        # exactly 0 there. Such a value is all change.
        is_input = atom not in self._definitions
        if is_input or atom in self._cancellations.vanishing[group]:
            return _Split(base=jnp.zeros_like(value), change=value)

        if (atom, group) not in self._splits:
            eqn = self._definitions[atom]
            splits = [self._split(operand, group) for operand in eqn.invars]
            for result, split in zip(eqn.outvars, self._split_results(eqn, splits), strict=True):
                self._splits[result, group] = split
        return self._splits[atom, group]

    def _split_results(self, eqn: JaxprEqn, splits: list[_Split]) -> list[_Split]:
        """Split the results of an equation, given the splits of its operands."""
        name = eqn.primitive.name
        bases = bind(eqn, [split.base for split in splits])
        if not is_float(eqn.outvars[0]):
            return [_Split(base, None) for base in bases]
        if name in SUMS:  # A sum or difference is linear, so it applies to the changes as it is.
            changes = [
                jnp.zeros_like(split.base) if split.change is None else split.change
                for split in splits
            ]
            return [_Split(bases[0], bind(eqn, changes)[0])]

        operands = [read(self._values, atom) for atom in eqn.invars]
        has_change = any(split.change is not None for split in splits)
        if has_change:
            change = _change_by_identity(name, splits, operands, bases[0])
            if change is not None:
                return [_Split(bases[0], change)]

        differences = [
            _Split(base, self._values[result] - base if is_float(result) else None)
            for base, result in zip(bases, eqn.outvars, strict=True)
        ]
        # A call back into Python has no derivative to integrate.
        if not has_change or len(bases) > 1 or name == "pure_callback":
            return differences
        ((base, difference),) = differences
        change = _change_by_quadrature(eqn, splits, operands, base, difference, self._eps)
        return [_Split(base, change)]


def without_cancellation(
    program: ClosedJaxpr, groups: Sequence[Group], state_count: int, final_sums: set[Var]
) -> ClosedJaxpr:
    """Return a program for the same function, which keeps its digits in JAX's current precision.

    Args:
        program: A program on single numbers, whose first inputs are the states.
        groups: The groups of inputs that may approach 0 together, by their positions.
        state_count: The number of states. The other inputs count as parameters.
        final_sums: The sums that are only added into a growth rate or a noise factor. Their small
            absolute errors do no harm, so they are left alone if they cancel only where parameters
            coincide, as a - b exp(-x) does at a = b.
    """
    cancellations = find_cancellations(program, groups, state_count, final_sums)
    if not cancellations.groups_by_result:
        return program
    eps = float(jnp.finfo(jnp.result_type(float)).eps)

    def rewritten(*inputs: Array) -> list[Array]:
        return _Rewriter(program, cancellations, eps).run(inputs)

    # The new program keeps the types of the old one's inputs, whatever the current precision is.
    # `scalarise` makes it a program on single numbers again.
    with jax.enable_x64(has_64_bits(program.jaxpr.invars)):
        return scalarise(jax.make_jaxpr(rewritten)(*program.in_avals))
