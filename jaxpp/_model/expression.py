"""A user's expression of the states, such as a yield, whose long-run average is wanted."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._equations.reading import read_expression
from .._equations.source import source_of
from .._equations.tree import MistakeError, Node, value_of
from .._equations.typed import Typed
from .._forcings.forcing import Values
from .._rates import calling, host
from .._rates.function import Function
from .._rates.rates import entry_names, params_of
from .._rates.signature import Signature
from .model import Model, form_of, values_of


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

    function: Function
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
        return len(self.function.exact.in_avals) - len(self.sources) - 1 in self.function.reads()

    def on_host(self, u: np.ndarray, values: Values) -> np.ndarray:
        """At the points u, (states, points), with the shape (outputs, points)."""
        numbers = [np.atleast_1d(values.get(name, 0.0)) for name, _, _ in self.sources]
        return np.array(host.run(self.function.exact, [*u, np.zeros(1), *numbers]), float)

    def record(self) -> str | dict[str, Signature]:
        """Its text; or for a function, the signature by which a file knows it."""
        names = [str(k) for k in range(len(self.function.exact.in_avals))]
        return self.text or {"fingerprint": Signature([(self.function, names)], list)}


def _function_of(model: Model, average: Any, names: Sequence[str]) -> Callable[..., Any]:
    if isinstance(average, str):
        source = source_of(average, "average")
        try:
            return _Text(read_expression(source, names, model.states), model.states)
        except MistakeError as mistake:
            raise source.located(mistake, "average") from None
    if not callable(average) or calling.takes_past(average):
        raise ValueError(
            f'average must be text, such as "h x", or a function of (u, p), but got {average!r}.'
        )
    calling.check_signature("average", average)
    return average


def expression_of(model: Model, average: Any) -> Expression:
    """Check and trace the argument `average`."""
    form, n = form_of(model), len(model.states)
    shapes = dict(form.shapes)
    borrowed = form.forcing(Typed).borrowed
    if not form.rates.in_arrays:
        shapes |= {x: () for x in values_of(model) if x not in form.own and x not in form.hidden}
        shapes |= dict.fromkeys(model.signed, ())
    sources = tuple(
        (f"_{entry}" if entry in borrowed else entry, name, place)
        for name, shape in shapes.items()
        for entry, place in zip(entry_names(name, shape), np.ndindex(shape), strict=True)
    )
    entries = [entry for item in shapes.items() for entry in entry_names(*item)]
    function, labels, ranks = _function_of(model, average, entries), list[str](), list[int]()

    def build(u: Array, t: Array, *arrays: Array) -> Array:
        given = (u, params_of(shapes, arrays), t)[: 3 if calling.takes_time(function) else 2]
        with calling.explained("average"):
            result = function(*given)
        calling.refuse_past_the_end("average", n, lambda wrap: function(wrap(u), *given[1:]))
        is_dict = isinstance(result, Mapping)
        try:
            vector = jnp.asarray(list(result.values()) if is_dict else result, float)
        except (TypeError, ValueError):
            vector = jnp.zeros(0)
        if result is None or vector.ndim > 1 or not vector.size:
            raise ValueError("average must return a number, a vector, or a dict of numbers.")
        labels[:], ranks[:] = map(str, result if is_dict else range(vector.size)), [vector.ndim]
        return jnp.ravel(vector)

    inputs = [(n,), (), *shapes.values()]
    traced = Function(build, inputs, [True] * len(inputs), [function], "average")
    text = average if isinstance(average, str) else None
    expression = Expression(traced, sources, tuple(labels), ranks == [0], text)
    if expression.reads_time and not any(x.seasonal for x in form.functions):
        raise ValueError("average reads t, but the model's rates have no season. Leave t out.")
    return expression
