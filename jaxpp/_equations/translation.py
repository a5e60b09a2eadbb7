"""From equations to all that a model is built of."""

import difflib
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._terms.auxiliary import Signed
from .._terms.fluctuations import WhiteNoise
from .._terms.general import Jump
from .auxiliary import as_parameters, signed_lines, with_lines_as_parameters
from .distributed import Distributed
from .drift import Probe, split
from .edition import CURRENT_EDITION, Edition
from .functions import JumpRate, Rate
from .names import Names, key
from .noise import GeneralClock, Noise
from .printing import Printer
from .source import source_of
from .system import MOST_STATES, LackingError, System, Terms, is_clock, read
from .tree import MistakeError, Node, number, substituted, total, value_of
from .typed import Typed


class Recipe(NamedTuple):
    """All that decides how a text is read. Results store the fields that are not None."""

    text: str
    params: dict[str, float]  # 0 for a traced value
    states: list[str]  # in the user's order, if species were given
    varying: list[str]  # the parameters that fluctuate
    marked: bool  # the jump sizes come from a law in gamma=
    signed: list[str] | None = None  # the signed lines, if the user has named them
    marks: list[str] | None = None  # the names that stand for a law
    entries: list[str] | None = None  # the parameters that came in arrays, and need not be used
    functions: list[str] | None = None  # the names that stand for a Python function
    switching: bool | None = (
        None  # regimes were given, and the text has coefficients such as r(ξ(t))
    )
    # Of the rules for reading. It is stored only if it matters, so that the record of any other
    # text stays the same, and its unfinished sweeps resume. None stands for the first.
    edition: int | None = CURRENT_EDITION


class Translation(NamedTuple):
    states: list[str]
    functions: dict[str, Any]
    own: list[str]  # the parameters that no forcing has a name for
    spent: set[str]  # those that only served to write the equations out
    options: dict[str, Any]
    sizes: dict[str, int]  # the marks that stand for a state's part of gamma=, with its place
    typed: Typed
    # The marks whose names a forcing has for something else. A run has them after an underscore.
    moved_marks: list[str]


class LackingParameters(ValueError):
    """The message, with the names that are missing."""

    names: Collection[str] = ()


def _in_order(
    equations: Mapping[str, Terms], lines: Sequence[str], states: Sequence[str]
) -> list[str]:
    found = [name for name in equations if name not in lines]
    if states and set(states) != set(found):
        raise ValueError(
            f"species must name each state that has an equation ({', '.join(found)}), "
            f"and no other, but names {', '.join(states)}."
        )
    return list(states) or found


def _refuse_unused(given: Sequence[str], used: set[str]) -> None:
    if lacking := sorted(used - set(given)):
        alias = next((x for x in given if key(x).startswith("lambda") and x not in used), None)
        fix = f" If {alias} is that rate, rename it." if alias else ""
        raise ValueError(
            f"The equations have jumps, so params needs their rate, {' and '.join(lacking)}: "
            f"dict({', '.join(f'{x}=...' for x in lacking)}).{fix}"
        )
    for name in (name for name in given if name not in used):
        close = difflib.get_close_matches(name, sorted(used), 1)
        misspelling = f", or for a {close[0]} that should be {name}" if close else ""
        raise ValueError(
            f"params has {name!r}, which the equations do not use. Look for a missing term or "
            f"definition{misspelling}. Drop it only if the model has no {name}."
        )


def _parameters_in(*expressions: Node) -> set[str]:
    return set[str]().union(*(x.named("param") for x in expressions))


class _Translator:
    def __init__(self, recipe: Recipe, system: System, sizes: Sequence[str]) -> None:
        """`sizes` are the names gamma1, gamma2, ..., if a law in gamma= gives them."""
        self.recipe, self.system, self.sizes = recipe, system, sizes
        self.show = Printer(system.delays)
        self.probe = Probe(recipe.params, self.show)
        self.lines = signed_lines(system, recipe.states, recipe.signed, self.probe)
        self.states = _in_order(system.equations, self.lines, recipe.states)
        self.printed = as_parameters(system, self.lines)
        self.kernels = Distributed(recipe.params)
        self.equations = {
            state: {name: self.kernels.lowered(x) for name, x in self.printed[state].items()}
            for state in (*self.states, *self.lines)
        }
        varying = [*recipe.varying, *self.lines, *(recipe.marks or ())]
        self.jump_rates = {
            label: self.kernels.lowered(with_lines_as_parameters(rate, self.lines))
            for label, rate in system.jump_rates.items()
        }
        self.noise = Noise(self.equations, self.states, varying, self.probe, self.jump_rates)
        self.clocks = self.noise.general_clocks()
        self.drifts = {
            state: total([terms.get("t"), *self.noise.compensators[state]]) or number(0)
            for state, terms in self.equations.items()
        }

    def rates(self) -> tuple[dict[str, list[Node]], list[str]]:
        """The entries of growth, inflow and noise; and any delayed losses, in words."""
        growth, inflow, losses = [], [], []
        for state in self.states:
            own, fed, loses = split(self.drifts[state], state, self.probe)
            growth.append(total([own, *self.noise.growth[state]]) or number(0))
            inflow.append(fed or number(0))
            losses += [f"the delayed loss in the equation of {state}"] * loses
        factors = [self.noise.factors.get(state, number(1)) for state in self.states]
        return {
            "growth": growth,
            "inflow": inflow,
            "noise": factors if self.noise.factors else [],
        }, losses

    def general_terms(self) -> list[Node]:
        columns = [x for name, terms in self.noise.general.items() for x in terms.values()]
        kernels = [
            x for kernel in self.kernels.kernels.values() for x in (kernel.of, kernel.weight) if x
        ]
        drifts = [self.drifts[name] for name in self.lines]
        return [*columns, *kernels, *drifts, *self.jump_rates.values()]

    def check_marks(self, elsewhere: set[str], slots: Collection[str]) -> dict[str, int]:
        """Refuse a mark outside a jump. Returns those that come from gamma=, with their places."""
        others = [
            x
            for name, terms in self.noise.general.items()
            if not is_clock(name)
            for x in terms.values()
        ]
        elsewhere = elsewhere | _parameters_in(
            *others, *self.drifts.values(), *self.jump_rates.values()
        )
        for name in (x for x in self.recipe.marks or () if x in elsewhere):
            raise ValueError(
                f"{name} has a law, and is drawn for each jump. Keep it to terms in dN or dÑ."
            )
        wanted = {f"gamma{i + 1}": i for i in range(len(self.states))}
        used = _parameters_in(*self.general_terms()) & set(self.sizes)
        fits = used and used <= wanted.keys() if self.clocks else wanted.keys() <= set(slots)
        if self.sizes and (elsewhere & set(self.sizes) or not fits):
            raise ValueError(
                "With a law in gamma=, the equation of state i must have the one jump term "
                "gamma_i x dN or gamma_i x dÑ, and gamma_i must stand nowhere else."
            )
        return {f"_{name}": wanted[name] for name in sorted(used)}

    def options(
        self, borrowed: Sequence[str], moved_marks: Sequence[str], starts: Mapping[str, Node]
    ) -> dict[str, Any]:
        """Those of `Model` that the equations set."""
        noise, states, found = self.noise, self.states, dict(self.noise.options)
        moved = [*borrowed, *self.sizes, *moved_marks]

        def column(name: str, terms: Terms) -> Rate:
            entries = [terms.get(x, number(0)) for x in self.equations]
            shown = (self.printed[x].get(name) or terms.get(x, number(0)) for x in states)
            labels = [f"the term {self.show.at_rank(x, 1)[:80]} d{name}" for x in shown]
            return Rate(entries, states, moved, labels)

        def jump(name: str, clock: GeneralClock) -> Jump:
            rate = clock.rate.value
            if clock.is_typed:
                rate = JumpRate(Rate([clock.rate], states, borrowed), f"the rate of d{name}")
            return Jump(column(name, clock.sizes), rate, compensated=clock.compensated)

        def line(name: str) -> Signed:
            start = starts.get(name)
            value = start and (1.0 if start.leaves else value_of(start, float, np))  # type: ignore[arg-type]
            value = self.recipe.params.get(f"{name}_start", value)
            return Signed(
                Rate([self.drifts[name]], states, borrowed), value, log=name in self.system.logs
            )

        if noise.rates:
            found["jump_rate"] = 0.0 if "jump_rate" in noise.rates.values() else [0.0] * len(states)
        further = {
            "delays": list(self.system.delays),
            "fluctuations": dict.fromkeys(noise.white, WhiteNoise(0)),
            "diffusion": [column(*x) for x in noise.general.items() if not is_clock(x[0])],
            "jumps": [jump(*clock) for clock in self.clocks.items()],
            "signed": {name: line(name) for name in self.lines},
            "kernels": self.kernels.options(states, borrowed),
        }
        return found | {name: x for name, x in further.items() if x}

    def translation(self, functions: Mapping[str, Callable[..., Any]]) -> Translation:
        recipe, system, noise, states = self.recipe, self.system, self.noise, self.states
        rates, losses = self.rates()
        slots = noise.slots | system.delays | self.kernels.ties
        ties = {name: x for name, x in slots.items() if (x.kind, x.value) != ("param", name)}
        behind = _parameters_in(*(x for entries in rates.values() for x in entries), *ties.values())
        marks = self.check_marks(behind, slots.keys() - ties.keys())
        direct = (slots.keys() - ties.keys()) | set(noise.rates.values())
        used = (
            behind
            | direct
            | _parameters_in(*self.general_terms())
            | _parameters_in(*(clock.rate for clock in self.clocks.values()))
        )
        used |= {
            f"{name}_start" for name in self.lines if name not in system.starts
        } & recipe.params.keys()
        spent = {
            *system.sizes,
            *(recipe.entries or ()),
            *_parameters_in(*system.starts.values()),
        } - used
        numbers = {("param", x): number(recipe.params[x]) for x in spent}
        starts = {state: substituted(x, numbers) for state, x in system.starts.items()}
        ties |= {f"{x}_start": starts[x] for x in self.lines if x in starts and starts[x].leaves}
        hidden = [
            x for x in ties if x in noise.white or x in system.delays or x in self.kernels.ties
        ]
        given = [x for x in recipe.params if x not in spent]
        _refuse_unused([*given, *(recipe.marks or ())], used - {*hidden, *self.sizes, *self.lines})

        kinds = ["sigma", "gamma", *["demographic"] * ("demographic" in noise.options)]
        taken = {f"{kind}{i + 1}" for kind in kinds for i in range(len(states))}
        taken |= {*noise.rates.values(), *(name for name in ties if name.startswith("rho"))}
        borrowed = tuple(name for name in given if name in taken - direct)
        moved_marks = [name for name in recipe.marks or () if name in taken]
        if "jump_rate" in given and "jump_rate" not in direct and not self.clocks:
            raise ValueError("jump_rate is the rate of dN, which the equations lack. Rename it.")
        ties |= {name: ties.get(name, number(0)) for name in borrowed}
        taken |= {f"{name}_start" for name in self.lines}
        fixed = {x: recipe.params[x] for x in sorted({*system.sizes, *self.kernels.fixed} - spent)}
        order = [*states, *self.lines]
        # Outside the equations a signed line is read as a parameter.
        renamed = numbers | {("state", name): Node("param", 0, name) for name in self.lines}
        # A mark has no value there, and must not pass for the parameter of the same name.
        for name in (*self.sizes, *(recipe.marks or ())):
            renamed["param", name] = Node("param", 0, f"_{name}")
        definitions = tuple(
            x._replace(body=substituted(x.body, renamed)) for x in system.definitions
        )
        typed = Typed(
            recipe.text,
            borrowed,
            "; ".join(f"{name} = {self.show(x)}" for name, x in ties.items()),
            ties=ties,
            system=system._replace(
                equations={x: system.equations[x] for x in order},
                starts=starts,
                definitions=definitions,
            ),
            recipe={name: x for name, x in recipe._asdict().items() if x is not None},
            losses=tuple(losses),
            fixed=fixed,
            general=tuple(noise.general),
            functions=functions,
        )
        return Translation(
            states,
            {kind: Rate(x, states, borrowed) if x else None for kind, x in rates.items()},
            [*(name for name in given if name not in taken), *hidden],
            spent,
            self.options(borrowed, moved_marks, starts),
            marks,
            typed,
            moved_marks,
        )


def translated(
    recipe: Recipe, functions: Mapping[str, Callable[..., Any]] | None = None
) -> Translation:
    """`functions` holds those that the recipe names."""
    seen = Names()
    for name in (*recipe.params, *(recipe.marks or ()), *(functions or ())):
        if (other := seen.entry(name)) or key(name) in ("t", "dt"):
            same = repr(other.name) if other else "the time"
            raise ValueError(f"params has {name!r}, which reads the same as {same}. Rename it.")
        seen.add(name, ("param", name))
    sizes = [f"gamma{i + 1}" for i in range(MOST_STATES)] * recipe.marked
    params = (
        dict.fromkeys([*(x for x in sizes if not seen.get(x)), *(recipe.marks or ())], 0.0)
        | recipe.params
    )
    edition = Edition(is_current=recipe.edition is not None)
    source = source_of(recipe.text, edition)
    try:
        system = read(source, params, recipe.states, functions or {}, bool(recipe.switching))
        if not edition.matters:
            recipe = recipe._replace(edition=None)
        return _Translator(recipe, system, sizes).translation(functions or {})
    except LackingError as mistake:
        error = LackingParameters(str(source.located(mistake)))
        error.names = mistake.names
        raise error from None
    except MistakeError as mistake:
        raise source.located(mistake) from None
