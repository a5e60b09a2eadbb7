"""The conditions that a model's parameters must meet.

Each condition is a `Rule`: a name, whether it holds, and what is wanted. The same rules serve
twice. For concrete numbers `enforce` raises an error that names the parameter. Under `jax.jit` or
`vmap` nothing can be raised, so `all_hold` gives a flag, by which a run marks its paths as invalid.
"""

from collections.abc import Iterable, Iterator
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_traced
from .._parameters import ANY, Rule
from .._random.counts import LARGEST_MEAN
from .._terms.forcing import Values
from .structure import ModelStructure

# A period that equals the step must pass, even if rounding has left it a little shorter.
_ROUNDING = 1e-9


def check(structure: ModelStructure, values: Values) -> None:
    """Raise an error unless the model's concrete parameters are valid."""
    try:
        np.broadcast_shapes(*{np.shape(value) for value in values.values()})
    except ValueError:
        shapes = {name: np.shape(value) for name, value in values.items() if np.ndim(value)}
        raise ValueError(
            f"Arrays of parameters must broadcast together, but got {shapes}."
        ) from None
    enforce(parameter_rules(structure, values), values)


def parameter_rules(structure: ModelStructure, values: Values) -> Iterator[Rule]:
    """Yield each parameter's own range, and then the conditions that join several of them."""
    largest = float(jnp.finfo(jnp.result_type(float)).max)
    for name, value in values.items():
        wanted = f"finite, and under {largest:.2g} in this precision"
        yield Rule(name, abs(value) <= largest, wanted)
        # A large model's run holds whole arrays, of which the table lists only the entries.
        if name in structure.table and name not in structure.hidden:
            allowed = structure.table[name].range
            if allowed != ANY:
                yield Rule(name, allowed.holds(value), allowed.words)

    for variant in structure.variants(values):
        for forcing in structure.forcings:
            yield from forcing.rules(variant, structure.states)
        yield from structure.ties.rules(variant)


def step_rules(
    structure: ModelStructure, values: Values, h: float | Array, sampler: str
) -> Iterator[Rule]:
    """Yield the conditions under which a step is short enough for the model's events.

    Args:
        structure: The model's structure.
        values: Its parameters.
        h: The length of a step, in the model's units of time.
        sampler: The name of the method that draws Poisson counts. Each has a largest mean.
    """
    # A regime's copy of a rate needs no rule of its own: it is the rate in that regime's variant.
    event_rates = [
        parameter
        for parameter in structure.table.values()
        if parameter.most_events and not parameter.copy_of
    ]
    for variant in structure.variants(values):
        for rate in event_rates:
            if rate.name not in variant:
                continue
            limit = min(rate.most_events, LARGEST_MEAN[sampler])
            reason = f", for sampler={sampler!r}" if limit < rate.most_events else ""
            wanted = f"such that {rate.name} * dt is at most {limit:g}{reason}"
            yield Rule(rate.name, variant[rate.name] * h <= limit, wanted)

        for period_name, phase_name in structure.declared("events"):
            period = variant[period_name]
            spans_a_step = period >= h * (1 - _ROUNDING)
            second_impulse = period * (1 + variant[phase_name])
            holds = spans_a_step & (second_impulse > h)
            yield Rule(period_name, holds, "so long that no two impulses fall in one step")


def enforce(rules: Iterable[Rule], values: Values, fix: str = "") -> None:
    """Raise an error for the first rule that concrete values break, with `fix` at its end."""
    for name, holds, wanted in rules:
        if is_traced(holds) or np.all(holds):
            continue
        message = f"{name} must be {wanted}"
        if name in values:
            entries, entry_holds = np.broadcast_arrays(values[name], holds)
            message += f", but got {entries[~entry_holds].flat[0]:g}"
        raise ValueError(f"{message}.{fix}")


def all_hold(rules: Iterable[Rule]) -> Array:
    """Return one boolean, which JAX can trace, for whether all the rules hold."""
    return reduce(jnp.logical_and, (jnp.all(rule.holds) for rule in rules), jnp.asarray(True))
