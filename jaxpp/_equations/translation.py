"""From equations to all that a model is built of."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp

from .._forcings.fluctuations import WhiteNoise
from .drift import Probe, split
from .grammar import located
from .names import key
from .noise import Noise
from .printing import Printer
from .reading import System, read
from .tree import MistakeError, Node, number, total, value_of
from .typed import Typed


class Recipe(NamedTuple):
    """All that decides how a text is read. It is stored with results."""

    text: str
    params: dict[str, float]  # 0 for a traced value
    states: list[str]  # in the user's order, if species were given
    varying: list[str]  # the parameters that fluctuate
    marked: bool  # the jump sizes come from a law


class Translation(NamedTuple):
    states: list[str]
    functions: dict[str, Any]
    own: list[str]  # the parameters that no forcing has a name for
    options: dict[str, Any]
    typed: Typed


@dataclass(frozen=True)
class _Rate:
    expressions: Sequence[Node]
    states: Sequence[str]
    borrowed: Sequence[str]

    def __call__(self, u: Any, p: Any, t: Any, *, past: Any) -> list[Any]:
        def leaf(kind: str, name: Any) -> Any:
            if kind == "param":
                return p[f"_{name}" if name in self.borrowed else name]
            if kind == "past":
                return past[name[1]][self.states.index(name[0])]
            return t if kind == "time" else u[self.states.index(name)]

        return [value_of(x, leaf, jnp) for x in self.expressions]


def _in_order(system: System, states: Sequence[str]) -> System:
    if not states:
        return system
    if set(states) != set(system.equations):
        raise ValueError(
            f"species must name each state that has an equation ({', '.join(system.equations)}), "
            f"and no other, but names {', '.join(states)}."
        )
    return system._replace(equations={state: system.equations[state] for state in states})


def _refuse_unused(given: Sequence[str], used: set[str]) -> None:
    for name in sorted(used - set(given)):
        alias = next((x for x in given if key(x).startswith("lambda") and x not in used), None)
        fix = f" If {alias} is that rate, rename it." if alias else ""
        raise ValueError(f"The equations have jumps, so params needs their rate, {name}.{fix}")
    for name in (name for name in given if name not in used):
        close = difflib.get_close_matches(name, sorted(used), 1)
        raise ValueError(
            f"params has {name!r}, which the equations do not use. Drop it"
            + (f", or look for a {close[0]} that should be {name}." if close else ".")
        )


def _translated(recipe: Recipe) -> Translation:
    marks = [f"gamma{i}" for i in range(1, 201)] * recipe.marked
    system = _in_order(read(recipe.text, [*marks, *recipe.params], recipe.states), recipe.states)
    states, show = list(system.equations), Printer(system.delays)
    noise = Noise(system.equations, recipe.varying, probe := Probe(recipe.params, show))
    rates, growth, inflow = noise.rate_names(recipe.params), [], []
    for state, terms in system.equations.items():
        own, fed = split(terms["t"], state, probe) if "t" in terms else (None, None)
        growth.append(total([own, *noise.growth[state]]) or number(0))
        inflow.append(fed or number(0))
    factors = [noise.factors.get(state, number(1)) for state in states]
    slots = noise.slots | system.delays
    ties = {name: x for name, x in slots.items() if (x.kind, x.value) != ("param", name)}
    behind = {
        name for x in (*growth, *inflow, *factors, *ties.values()) for name in x.named("param")
    }
    if recipe.marked:
        wanted = {f"gamma{i + 1}" for i in range(len(states))}
        if behind & set(marks) or not wanted <= slots.keys() - ties.keys():
            raise ValueError(
                "With a law in gamma=, the equation of state i must have the one jump term "
                "gamma_i x dN or gamma_i x dÑ, and gamma_i must stand nowhere else."
            )
    used = behind | (slots.keys() - ties.keys()) | set(rates.values())
    _refuse_unused(list(recipe.params), used - set(noise.white) - set(marks))

    kinds = ["sigma", "gamma", *["demographic"] * ("demographic" in noise.options)]
    taken = {f"{kind}{i + 1}" for kind in kinds for i in range(len(states))} | {"jump_rate"}
    taken |= {*rates.values(), *(name for name in ties if name.startswith("rho"))}
    direct = (slots.keys() - ties.keys()) | set(rates.values())
    borrowed = tuple(name for name in recipe.params if name in taken - direct)
    if "jump_rate" in borrowed:
        raise ValueError("jump_rate is the rate of dN, which the equations lack. Rename it.")
    ties |= {name: ties.get(name, number(0)) for name in borrowed}
    options = dict(noise.options)
    if rates:
        options["jump_rate"] = 0.0 if "jump_rate" in rates.values() else [0.0] * len(states)
    options |= {"delays": list(system.delays)} if system.delays else {}
    options |= {"fluctuations": dict.fromkeys(noise.white, WhiteNoise(0))} if noise.white else {}
    functions = {"growth": growth, "inflow": inflow, "noise": noise.factors and factors}
    hidden = [name for name in ties if name in noise.white or name in system.delays]
    layout = "; ".join(f"{name} = {show(x)}" for name, x in ties.items())
    return Translation(
        states,
        {kind: _Rate(x, states, borrowed) if x else None for kind, x in functions.items()},
        [*(name for name in recipe.params if name not in taken), *hidden],
        options,
        Typed(recipe.text, borrowed, layout, False, ties, system, recipe._asdict()),
    )


def translated(recipe: Recipe) -> Translation:
    spellings: Mapping[str, str] = {key(name): name for name in recipe.params}
    for name in recipe.params:
        if key(name) in ("t", "dt") or spellings[key(name)] != name:
            other = "the time" if key(name) in ("t", "dt") else repr(spellings[key(name)])
            raise ValueError(f"params has {name!r}, which reads the same as {other}. Rename it.")
    try:
        return _translated(recipe)
    except MistakeError as mistake:
        raise ValueError(located(recipe.text, mistake)) from None
