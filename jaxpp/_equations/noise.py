"""Give each noise term of the equations to the forcing that steps it best."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations
from typing import Any

from .drift import Probe, divided, per_head
from .reading import Terms
from .tree import MistakeError, Node, inverse, negative, number, product


def _factors(x: Node) -> list[Node]:
    whole = x.args[0] if x.kind == "neg" else x
    return list(whole.args) if whole.kind == "mul" else [whole]


def _square(x: Node) -> Node:
    def squared(y: Node) -> Node:
        half = y.kind == "pow" and y.args[1].kind == "number" and y.args[1].value == 0.5
        if half or (y.kind, y.value) == ("call", "sqrt"):
            return y.args[0]
        return inverse(squared(y.args[0])) if y.kind == "inv" else product([y, y])

    return product(map(squared, _factors(x)))


class Noise:
    """`slots` holds the expression for each of the forcings' parameters that the equations set."""

    def __init__(
        self, equations: Mapping[str, Terms], varying: Collection[str], probe: Probe
    ) -> None:
        self.states, self.varying, self.probe = list(equations), varying, probe
        self.slots: dict[str, Node] = {}
        self.options: dict[str, Any] = {}
        self.factors: dict[str, Node] = {}  # by state, for the function `noise`
        self.growth: dict[str, list[Node]] = defaultdict(list)  # further terms
        self.white: list[str] = []
        self.clocks: dict[str, str] = {}  # by state
        self.mixed: list[str] = []  # the states with dÑ, if others have dN
        by_name: dict[str, Terms] = defaultdict(dict)
        for state, terms in equations.items():
            for name in (name for name in terms if name != "t"):
                by_name[name][state] = terms[name]
        self._jumps({name: x for name, x in by_name.items() if name[0] in "NÑ"})
        self._brownian({name: x for name, x in by_name.items() if name[0] in "BW"})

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
            for state, x in terms.items():
                if not self.probe.vanishes(x, state):
                    raise self.probe.refuse(x, state, f"Give it the factor {state}, or √{state}.")
            if len(terms) > 1 or not self._alone(*next(iter(terms.items()))):
                self._white(name, terms)

    def _alone(self, state: str, x: Node) -> bool:
        """Whether a forcing for one state's own noise has taken the term."""
        delta, own = self._constant(_square(x), state), self._slot("sigma", state)
        if delta and self._slot("demographic", state) not in self.slots:
            self.slots[self._slot("demographic", state)] = delta
            self.options["demographic"] = 0.0
            return True
        if own in self.slots:
            return False
        factors = _factors(x)
        named = next((y for y in factors if (y.kind, y.value) == ("param", own)), None)
        rest = product(y for k, y in enumerate(factors) if not named or k != factors.index(named))
        self.slots[own] = named or number(1)
        self.factors[state] = per_head(negative(rest) if x.kind == "neg" else rest, state)
        return True

    def _white(self, name: str, terms: Terms) -> None:
        self.white.append(hidden := f"_d{name}")
        self.slots |= {hidden: number(0), f"{hidden}_intensity": number(1)}
        for state, x in terms.items():
            a, b = divided(x, state)
            if b:
                raise MistakeError(
                    x.at,
                    f"noise that is shared, or is a state's second, needs that state as a factor, "
                    f"which {self.probe.show(x)[:200]} lacks. Give it a dB of its own, or join it "
                    "with the other under one root.",
                )
            self.growth[state].append(product([Node("param", x.at, hidden), a]))

    def _jumps(self, clocks: Mapping[str, Terms]) -> None:
        for name, terms in clocks.items():
            for state, x in terms.items():
                if (size := self._constant(x, state)) is None or state in self.clocks:
                    raise MistakeError(
                        x.at,
                        f"{state} can have one jump term, a constant times {state}, such as "
                        f"γ {state} dÑ. For jumps of several sizes give a law in gamma=.",
                    )
                self.slots[self._slot("gamma", state)], self.clocks[state] = size, name[1:]
        if not clocks:
            return
        distinct = set(self.clocks.values())
        if 1 < len(distinct) < sum(map(len, clocks.values())):
            raise MistakeError(
                x.at, "some states share a clock and some do not. Give all one dN, or each its own."
            )
        self.options["clocks"] = "separate" if len(distinct) > 1 else "shared"
        self.options["compensated"] = all(name[0] == "Ñ" for name in clocks)
        self.mixed = [
            state
            for name in clocks
            if name[0] == "Ñ" and not self.options["compensated"]
            for state in clocks[name]
        ]

    def rate_names(self, given: Collection[str]) -> dict[str, str]:
        """By state, the parameter that is its clock's rate; and compensate where only some are."""
        common = "jump_rate" in given or self.options.get("clocks") == "shared"
        found = {x: "jump_rate" if common else self._slot("jump_rate", x) for x in self.clocks}
        for state, clock in self.clocks.items():
            if not common and clock.isdigit() and found[state] != f"jump_rate{clock}":
                raise MistakeError(
                    self.slots[self._slot("gamma", state)].at,
                    f"the rate of this clock is {found[state]}, by the place of {state} among the "
                    "states. Give its dN that number.",
                )
        for state in self.mixed:
            size = self.slots[self._slot("gamma", state)]
            self.growth[state].append(negative(product([Node("param", 0, found[state]), size])))
        return found
