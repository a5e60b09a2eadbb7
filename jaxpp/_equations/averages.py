"""Read the argument `average`, the quantity whose long-run mean a study is asked for.

It is a function of (u, p), or a text such as "h x". A text is read like the right side of an
equation, and may use the model's states, its parameters and the definitions in its equations.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_traced
from .._model.expression import Expression, readable_shapes, trace_expression
from .._model.model import Model, structure_of, values_of
from .._tracing import calling
from .._tracing.rates import entry_names
from .edition import Edition
from .printing import Printer
from .reading import read_expression
from .source import source_of
from .tree import MistakeError, Node, value_of
from .typed import TypedEquations


def expression_of(model: Model, average: Any) -> Expression:
    """Check the argument `average`, and trace it as a function of the model's states."""
    if isinstance(average, str):
        edition = Edition()
        tree = _read(model, average, edition)
        function = _TypedAverage(tree, model.states)
        return trace_expression(model, function, _text_to_store(average, tree, edition))

    if not callable(average) or calling.takes_past(average):
        raise ValueError(
            f'average must be text, such as "h x", or a function of (u, p), but got {average!r}.'
        )
    calling.check_signature("average", average)
    return trace_expression(model, average, text=None)


def stored_average(model: Model, text: str) -> str:
    """Return the `average` of a stored result as a text that still means what it meant then."""
    edition = Edition(is_current=False)
    tree = _read(model, text, edition)
    return _text_to_store(text, tree, edition)


@dataclass(frozen=True)
class _TypedAverage:
    """An expression tree as a function of (u, p, t). Unlike a closure, it can be pickled."""

    tree: Node
    states: tuple[str, ...]

    def __call__(self, u: Array, p: calling.Params, t: Array) -> Array:
        def leaf_value(kind: str, name: str) -> Array:
            if kind == "time":
                return t
            if kind == "param":
                return p[name]
            return u[self.states.index(name)]

        return value_of(self.tree, leaf_value, jnp)


def _read(model: Model, text: str, edition: Edition) -> Node:
    """Read the text into an expression tree of the model's states and parameters."""
    params = _readable_parameters(model)
    typed = structure_of(model).source
    definitions = typed.system.definitions if isinstance(typed, TypedEquations) else ()

    source = source_of(text, edition, "average")
    try:
        tree = read_expression(source, params, model.states, definitions)
    except MistakeError as mistake:
        raise source.located(mistake, "average") from None

    if unreadable := sorted(tree.symbols("param") - params.keys()):
        raise ValueError(
            f"average reads {unreadable[0].lstrip('_')} through a definition, but only states and "
            "parameters can be averaged, and not what is drawn for each jump."
        )
    return tree


def _readable_parameters(model: Model) -> dict[str, float]:
    """Return each number that an average may read. One that is traced or an array counts as 0."""
    values = values_of(model)
    params = {}
    for array_name, shape in readable_shapes(model).items():
        for name in entry_names(array_name, shape):
            value = values.get(name, 0.0)
            params[name] = 0.0 if is_traced(value) or np.ndim(value) else float(value)
    return params


def _text_to_store(text: str, tree: Node, edition: Edition) -> str:
    """Return a text that every edition of the reader takes for this tree."""
    return Printer({})(tree) if edition.matters else text
