"""What a parameter may be: an error for concrete values, a flag for traced ones."""

from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_traced
from .._parameters import ANY, Rule
from .._random.counts import LARGEST_MEAN
from .._terms.forcing import Values
from .structure import ModelStructure


def parameter_rules(structure: ModelStructure, values: Values) -> Iterator[Rule]:
    largest = float(jnp.finfo(jnp.result_type(float)).max)
    for name, value in values.items():
        yield Rule(
            name, abs(value) <= largest, f"finite, and under {largest:.2g} in this precision"
        )
        limits = (
            structure.table[name].range if name in structure.table else ANY
        )  # not for a whole array
        if limits != ANY and name not in structure.hidden:
            yield Rule(name, limits.holds(value), limits.words)
    for variant in structure.variants(values):
        for forcing in structure.forcings:
            yield from forcing.rules(variant, structure.states)


def step_rules(structure: ModelStructure, values: Values, h: Any, sampler: str) -> Iterator[Rule]:
    """The conditions under which a step of h is short enough for the model's events."""
    clocks = [x for x in structure.table.values() if x.most_events and not x.copy_of]
    for p in structure.variants(values):
        for name, most in ((x.name, x.most_events) for x in clocks if x.name in p):
            reason = f", for sampler={sampler!r}" if most > LARGEST_MEAN[sampler] else ""
            most = min(most, LARGEST_MEAN[sampler])
            wanted = f"such that {name} * dt is at most {most:g}{reason}"
            yield Rule(name, p[name] * h <= most, wanted)
        for period, phase in structure.declared("events"):
            holds = (p[period] >= h * (1 - 1e-9)) & (p[period] * (1 + p[phase]) > h)
            yield Rule(period, holds, "so long that no two impulses fall in one step")


def enforce(rules: Iterable[Rule], values: Values, fix: str = "") -> None:
    """Raise for the first concrete value that breaks a rule."""
    for name, holds, wanted in rules:
        if is_traced(holds) or np.all(holds):
            continue
        found = ""
        if name in values:
            value, holds = np.broadcast_arrays(values[name], holds)
            found = f", but got {value[~holds].flat[0]:g}"
        raise ValueError(f"{name} must be {wanted}{found}.{fix}")


def check(structure: ModelStructure, values: Values) -> None:
    try:
        np.broadcast_shapes(*{np.shape(value) for value in values.values()})
    except ValueError:
        shapes = {name: np.shape(value) for name, value in values.items() if np.ndim(value)}
        raise ValueError(
            f"Arrays of parameters must broadcast together, but got {shapes}."
        ) from None
    enforce(parameter_rules(structure, values), values)


def all_hold(rules: Iterable[Rule]) -> Array:
    return reduce(jnp.logical_and, (jnp.all(rule.holds) for rule in rules), jnp.asarray(True))
