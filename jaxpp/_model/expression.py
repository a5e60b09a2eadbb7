"""A user's expression of the states, such as a yield, whose long-run average is wanted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_traced
from .._equations.edition import Edition
from .._equations.printing import Printer
from .._equations.reading import read_expression
from .._equations.source import source_of
from .._equations.tree import MistakeError, Node, value_of
from .._equations.typed import Typed
from .._terms.forcing import Values
from .._tracing import calling, host
from .._tracing.fingerprint import Fingerprint
from .._tracing.function import TracedFunction
from .._tracing.rates import entry_names, params_of
from .model import Model, structure_of, values_of


@dataclass(frozen=True)
class _Text:
    """A typed expression as a function of (u, p, t)."""

    tree: Node
    states: tuple[str, ...]

    def __call__(self, u: Array, p: calling.Params, t: Array) -> Array:
        def leaf(kind: str, name: str) -> Array:
            return (
                t if kind == "time" else p[name] if kind == "param" else u[self.states.index(name)]
            )

        return value_of(self.tree, leaf, jnp)


@dataclass(frozen=True)
class Expression:
    """The inputs of `function` are the states, t, and then the parameters in `sources`."""

    function: TracedFunction
    # For each parameter: its name in a run, and its array and place there if it has one.
    sources: tuple[tuple[str, str, tuple[int, ...]], ...]
    labels: tuple[str, ...] = field(compare=False)  # one for each output
    is_number: bool = field(compare=False)  # it gives one number, and no vector or dict
    text: str | None = field(compare=False)

    def __call__(self, u: Array, t: Array, p: Values) -> list[Array]:
        """Within a run, where a large model's parameters are held in arrays."""
        reads, first = self.function.reads(), len(u) + 1
        numbers = [
            0.0 if k not in reads else p[name] if name in p else p[array][place]
            for k, (name, array, place) in enumerate(self.sources, first)
        ]
        return self.function(*u, t, *numbers)

    @property
    def reads_time(self) -> bool:
        return (
            len(self.function.float64_program.in_avals) - len(self.sources) - 1
            in self.function.reads()
        )

    def on_host(self, u: np.ndarray, values: Values) -> np.ndarray:
        """At the points u, (states, points), with the shape (outputs, points)."""
        numbers = [np.atleast_1d(values.get(name, 0.0)) for name, _, _ in self.sources]
        return np.array(host.run(self.function.float64_program, [*u, np.zeros(1), *numbers]), float)

    def record(self) -> str | dict[str, Fingerprint]:
        """Its text; or for a function, the signature by which a file knows it."""
        names = [str(k) for k in range(len(self.function.float64_program.in_avals))]
        return self.text or {"fingerprint": Fingerprint([(self.function, names)], list)}


@dataclass
class _Flattened:
    """The user's function with its outputs as one vector. Unlike a closure, it can be pickled.

    Tracing it fills in `labels` and `is_number`.
    """

    function: Callable[..., Any]
    shapes: Mapping[str, tuple[int, ...]]
    labels: tuple[str, ...] = ()
    is_number: bool = True

    def __call__(self, u: Array, t: Array, *arrays: Array) -> Array:
        others: list[Any] = [params_of(self.shapes, arrays)]
        if calling.takes_time(self.function):
            others.append(t)
        with calling.explaining_errors("average"):
            result = self.function(u, *others)
        calling.check_state_indices("average", len(u), lambda wrap: self.function(wrap(u), *others))

        is_dict = isinstance(result, Mapping)
        try:
            vector = jnp.asarray(list(result.values()) if is_dict else result, float)
        except (TypeError, ValueError):
            vector = jnp.zeros(0)
        if result is None or vector.ndim > 1 or not vector.size:
            raise ValueError("average must return a number, a vector, or a dict of numbers.")
        self.labels = tuple(map(str, result if is_dict else range(vector.size)))
        self.is_number = vector.ndim == 0
        return jnp.ravel(vector)


def _readable_shapes(model: Model) -> dict[str, tuple[int, ...]]:
    """The shape of each parameter that an expression may read."""
    structure = structure_of(model)
    shapes = dict(structure.shapes)
    if not structure.rates.in_arrays:
        shapes |= {
            x: ()
            for x in values_of(model)
            if x not in structure.user_parameters and x not in structure.hidden
        }
        shapes |= dict.fromkeys(model.signed, ())
    return shapes


def _read(model: Model, text: str, edition: Edition) -> Node:
    values = values_of(model)
    params = {}
    for array, shape in _readable_shapes(model).items():
        for name in entry_names(array, shape):
            value = values.get(name, 0.0)
            params[name] = 0.0 if is_traced(value) or np.ndim(value) else float(value)
    system = structure_of(model).forcing(Typed).system

    source = source_of(text, edition, "average")
    try:
        tree = read_expression(source, params, model.states, system.definitions if system else ())
    except MistakeError as mistake:
        raise source.located(mistake, "average") from None
    if unreadable := sorted(tree.named("param") - params.keys()):
        raise ValueError(
            f"average reads {unreadable[0].lstrip('_')} through a definition, but only states and "
            "parameters can be averaged, and not what is drawn for each jump."
        )
    return tree


def _lasting_text(text: str, tree: Node, edition: Edition) -> str:
    """The text in a form that every edition of the reader takes for this tree."""
    return Printer({})(tree) if edition.matters else text


def stored_average(model: Model, text: str) -> str:
    """The `average` of a stored result, as a text that still means what it did."""
    edition = Edition(is_current=False)
    return _lasting_text(text, _read(model, text, edition), edition)


def expression_of(model: Model, average: Any) -> Expression:
    """Check and trace the argument `average`."""
    text = None
    if isinstance(average, str):
        edition = Edition()
        tree = _read(model, average, edition)
        text = _lasting_text(average, tree, edition)
        average = _Text(tree, model.states)
    elif callable(average) and not calling.takes_past(average):
        calling.check_signature("average", average)
    else:
        raise ValueError(
            f'average must be text, such as "h x", or a function of (u, p), but got {average!r}.'
        )

    structure = structure_of(model)
    shapes = _readable_shapes(model)
    borrowed = structure.forcing(Typed).borrowed
    sources = tuple(
        (f"_{entry}" if entry in borrowed else entry, name, place)
        for name, shape in shapes.items()
        for entry, place in zip(entry_names(name, shape), np.ndindex(shape), strict=True)
    )
    flattened = _Flattened(average, shapes)
    inputs = [(len(model.states),), (), *shapes.values()]
    traced = TracedFunction(flattened, inputs, [True] * len(inputs), [average], "average")
    expression = Expression(traced, sources, flattened.labels, flattened.is_number, text)
    if expression.reads_time and not any(x.reads_time for x in structure.functions):
        raise ValueError("average reads t, but the model's rates have no season. Leave t out.")
    return expression
