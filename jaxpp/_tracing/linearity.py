"""Whether a model's drift is linear in some parameters, and which sums of states it conserves."""

from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from . import host
from .interpreter import MOVES, SUMS, evaluate
from .rates import Rates

_LINEAR = SUMS | {"neg", "copy", "convert_element_type", "reduce_sum", "cumsum"}
# Functions that a sample of their values cannot pass off as 0, as it could a switch.
_GENERIC = SUMS | set("mul div neg copy convert_element_type integer_pow square sin cos".split())


def _degree(eqn: JaxprEqn, operands: list[Any]) -> list[int]:
    """0 for a constant, 1 for a linear function, and more for anything else."""
    name, degrees = eqn.primitive.name, [x if isinstance(x, int) else 0 for x in operands]
    free = {**MOVES, "div": slice(1), "select_n": slice(1, None)}.get(name, slice(0))
    if name in _LINEAR or (name == "integer_pow" and eqn.params["y"] == 1):
        free = slice(None)
    found = sum(degrees) if name in ("mul", "dot_general") else max(degrees, default=0)
    if name not in ("mul", "dot_general") and sum(degrees) > sum(degrees[free]):
        found = 2
    return [found] * len(eqn.outvars)


def _degrees(closed: ClosedJaxpr, inputs: Sequence[int]) -> list[int]:
    return [x if isinstance(x, int) else 0 for x in evaluate(closed, inputs, _degree)]


def degrees(rates: Rates, names: Collection[str]) -> np.ndarray:
    """Of growth, inflow and noise, (3, states), in all these parameters together."""
    given = [int(name in names) for name in rates.parameter_names]
    given += _degrees(rates.derivation.float64_program, given) if rates.derivation else []
    inputs = [*[0] * (len(rates.states) + 1), *given, *[0] * len(rates.past)]
    return np.reshape(_degrees(rates.delayed.float64_program, inputs), (3, -1))


def is_generic(rates: Rates) -> bool:
    """Whether samples of the rates can be trusted to show every term that they hold."""
    return (
        rates.is_concrete
        and {eqn.primitive.name for eqn in rates.delayed.float64_program.eqns} <= _GENERIC
    )


@lru_cache(256)
def conserved_groups(rates: Rates, name: str) -> list[dict[int, float]]:
    """Disjoint groups of states whose sum is kept by the drift's part with that parameter."""
    n, program = len(rates.states), rates.delayed.float64_program
    if not is_generic(rates):
        return []
    random, count = np.random.default_rng(0), 64 + 4 * n
    rows = random.uniform(0.3, 0.9, (len(program.in_avals), count))
    rows[:n] *= 10 ** np.linspace(-15, 15, count)

    def terms(value: float) -> np.ndarray:
        rows[n + 1 + rates.parameter_names.index(name)] = value
        growth, inflow, _ = np.reshape(host.run(program, rows), (3, n, count))
        return np.array([rows[:n] * growth, inflow])

    both = [terms(1.0), -terms(0.0)]
    sizes = abs(np.array(both)).sum(axis=(0, 1))
    flows = np.sum(both, axis=(0, 1))
    moving = np.flatnonzero((abs(flows) > 1e-9 * sizes).any(axis=1))
    scaled = flows[moving] / (sizes[moving].max(axis=0, initial=1e-300))
    if len(moving) < 2 or not np.isfinite(scaled).all():
        return []
    left, strengths, _ = np.linalg.svd(scaled)
    null = left[:, strengths < 1e-10]
    groups = {tuple(moving[abs(row) > 1e-6].tolist()) for row in null @ null.T}
    found: list[list[int]] = []
    for group in sorted(map(list, groups), key=lambda x: (-len(x), x)):
        kept = np.all(abs(flows[group].sum(axis=0)) <= 1e-12 * sizes[group].sum(axis=0))
        if len(group) > 1 and kept and not any(set(group) & set(x) for x in found):
            found.append(group)
    return [dict.fromkeys(group, 1.0) for group in found]
