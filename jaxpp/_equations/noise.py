"""Give each noise term of the equations to the forcing that steps it best."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

from . import tree
from .drift import Probe, divided, per_head
from .names import key
from .system import Terms, is_clock
from .tree import Node, inverse, negative, number, product


def _square(x: Node) -> Node:
    def squared(y: Node) -> Node:
        half = y.kind == "pow" and y.args[1].kind == "number" and y.args[1].value == 0.5
        if half or (y.kind, y.value) == ("call", "sqrt"):
            return y.args[0]
        return inverse(squared(y.args[0])) if y.kind == "inv" else product([y, y])

    return product(map(squared, tree.factors(x)))


class GeneralClock(NamedTuple):
    rate: Node  # a parameter, or an expression that the text gives
    is_typed: bool  # it is the latter
    compensated: bool
    sizes: Terms  # by state


class Noise:
    """`slots` holds the expression for each of the forcings' parameters that the equations set."""

    def __init__(
        self,
        equations: Mapping[str, Terms],
        states: Sequence[str],
        varying: Collection[str],
        probe: Probe,
        typed_rates: Mapping[str, Node],
    ) -> None:
        """`equations` holds those of the states and of any signed lines.

        `typed_rates` are the rates of jumps that the text gives, by the clock's number.
        """
        self.typed_rates = typed_rates
        self.states, self.varying, self.probe = states, varying, probe
        self.slots: dict[str, Node] = {}
        self.options: dict[str, Any] = {}
        self.factors: dict[str, Node] = {}  # by state, for the function `noise`
        self.growth: dict[str, list[Node]] = defaultdict(list)  # further terms
        self.compensators: dict[str, list[Node]] = defaultdict(list)  # further terms of the drift
        self.white: list[str] = []
        self.rates: dict[str, str] = {}  # by state, the parameter that is its clock's rate
        self.general: dict[str, Terms] = {}  # by differential, what only the general scheme takes
        by_name: dict[str, Terms] = defaultdict(dict)
        for state, terms in equations.items():
            for name in (name for name in terms if name != "t"):
                by_name[name][state] = terms[name]
        clocks = {name: x for name, x in by_name.items() if is_clock(name)}
        # The fast scheme for proportional jumps counts them ahead, so their rates must be constant.
        rates_vary = typed_rates or any(key(name).startswith("jumprate") for name in varying)
        if rates_vary or not self._jumps(clocks):
            self.general |= clocks
        motions = {name: x for name, x in by_name.items() if not is_clock(name)}
        self.general |= {name: x for name, x in motions.items() if not x.keys() <= set(states)}
        self._brownian({name: x for name, x in motions.items() if name not in self.general})

    def _slot(self, kind: str, state: str) -> str:
        return f"{kind}{self.states.index(state) + 1}"

    def _constant(self, x: Node, state: str) -> Node | None:
        """x / state, if that stays the same during a run."""
        a, b = divided(x, state)
        moves = b or a.named("state", "past", "time") or a.named("param") & set(self.varying)
        return None if moves else a

    def _brownian(self, motions: Mapping[str, Terms]) -> None:
        left, shared = {}, list[Sequence[str]]()
        for name, terms in motions.items():
            slots = {
                self._slot("sigma", state): self._constant(x, state) for state, x in terms.items()
            }
            if all(slots.values()) and not slots.keys() & self.slots.keys():
                self.slots |= slots  # type: ignore[arg-type]
                shared.append(list(terms))
            else:
                left[name] = terms
        if any(len(group) > 1 for group in shared):
            n = len(self.states)
            self.options["correlation"] = [[float(i == j) for j in range(n)] for i in range(n)]
            for (i, a), (j, b) in combinations(enumerate(self.states, 1), 2):
                self.slots[f"rho{i}_{j}"] = number(any(a in x and b in x for x in shared))
        for name, terms in left.items():
            vanishes = all(self.probe.vanishes(x, state) for state, x in terms.items())
            if vanishes and len(terms) == 1 and self._alone(*next(iter(terms.items()))):
                continue
            if vanishes and not any(divided(x, state)[1] for state, x in terms.items()):
                self._white(name, terms)
            else:
                self.general[name] = terms

    def _alone(self, state: str, x: Node) -> bool:
        """Whether a forcing for one state's own noise has taken the term."""
        delta, own = self._constant(_square(x), state), self._slot("sigma", state)
        if delta and self._slot("demographic", state) not in self.slots:
            self.slots[self._slot("demographic", state)] = delta
            self.options["demographic"] = 0.0
            return True
        if own in self.slots:
            return False
        factors = tree.factors(x)
        named = next((y for y in factors if (y.kind, y.value) == ("param", own)), None)
        rest = product(y for k, y in enumerate(factors) if not named or k != factors.index(named))
        self.slots[own] = named or number(1)
        self.factors[state] = per_head(negative(rest) if x.kind == "neg" else rest, state)
        return True

    def _white(self, name: str, terms: Terms) -> None:
        self.white.append(hidden := f"_d{name}")
        self.slots |= {hidden: number(0), f"{hidden}_intensity": number(1)}
        for state, x in terms.items():
            own = divided(x, state)[0]
            self.growth[state].append(product([Node("param", x.at, hidden), own]))

    def _jumps(self, clocks: Mapping[str, Terms]) -> bool:
        """Whether each state has at most one jump, a constant times itself; then they are taken.

        The states must also have one clock together, or each one of its own, under its own number.
        """
        rows = [(name, state, x) for name, terms in clocks.items() for state, x in terms.items()]
        sizes = {
            state: self._constant(x, state) if state in self.states else None
            for _, state, x in rows
        }
        distinct, given = {name[1:] for name in clocks}, self.probe.values
        if len(sizes) < len(rows) or not all(sizes.values()) or 1 < len(distinct) < len(rows):
            return False
        is_common = "jump_rate" in given or len(distinct) == 1
        rates = {x: "jump_rate" if is_common else self._slot("jump_rate", x) for x in sizes}
        for name, state, _ in rows:
            own = f"jump_rate{name[1:]}"
            if name[1:].isdigit() and rates[state] != own and (own in given or not is_common):
                return False
        self.rates = rates
        self.slots |= {self._slot("gamma", state): x for state, x in sizes.items() if x}
        if clocks:
            self.options["clocks"] = "separate" if len(distinct) > 1 else "shared"
            self.options["compensated"] = all(name[0] == "Ñ" for name in clocks)
        for name, state, _ in rows:
            if name[0] == "Ñ" and not self.options["compensated"]:  # only some are compensated
                rate, size = Node("param", 0, rates[state]), self.slots[self._slot("gamma", state)]
                self.growth[state].append(negative(product([rate, size])))
        return True

    def _rate_of(self, label: str, is_only_clock: bool) -> Node:
        """The rate of the general clock with this number."""
        if label in self.typed_rates:
            return self.typed_rates[label]
        spellings = {key(name): name for name in self.probe.values}
        is_common = is_only_clock or "jump_rate" in self.probe.values
        usual = "jump_rate" if is_common else f"jump_rate{label}"
        return Node("param", 0, spellings.get(key(f"jump_rate{label}"), usual))

    def general_clocks(self) -> dict[str, GeneralClock]:
        """Each general clock, by its differential.

        Where a clock is compensated in some equations alone, those get the compensator as drift.
        """
        clocks = {}
        labels = dict.fromkeys(name[1:] for name in self.general if is_clock(name))
        for label in labels:
            rate = self._rate_of(label, is_only_clock=len(labels) == 1)
            plain = self.general.get(f"N{label}", {})
            compensated = self.general.get(f"Ñ{label}", {})
            sizes = {
                state: tree.total([plain.get(state), compensated.get(state)])
                for state in {**plain, **compensated}
            }
            differential = f"N{label}" if plain else f"Ñ{label}"
            clocks[differential] = GeneralClock(rate, label in self.typed_rates, not plain, sizes)
            if plain:
                for state, size in compensated.items():
                    self.compensators[state].append(negative(product([rate, size])))
        return clocks
