"""Tell which equations are signed lines, such as that of a random rate, and which are species."""

from collections.abc import Collection, Sequence

import numpy as np

from .drift import Probe
from .names import key
from .system import System, Terms, is_clock
from .tree import MistakeError, Node, inverse, negative, number, product, substituted, total


def _may_go_negative(state: str, terms: Terms, probe: Probe) -> bool:
    for name, x in terms.items():
        has_one_sign = name == "t" or name[0] == "N"
        if np.any(probe(x, state) < 0) if has_one_sign else not probe.vanishes(x, state):
            return True
    return False


def _with_jump_rates(terms: Terms, system: System) -> list[Node]:
    """An equation's terms, and those rates of its jumps that the text gives."""
    labels = [name[1:] for name in terms if is_clock(name)]
    return [*terms.values(), *(system.jump_rates[x] for x in labels if x in system.jump_rates)]


def signed_lines(
    system: System, species: Collection[str], given: Sequence[str] | None, probe: Probe
) -> list[str]:
    """Those that are `given`. By default, the lines that can go below 0 and read no species.

    One that `species` names is none, and neither is one that no species reads.
    """
    equations = system.equations
    if given is not None:
        spellings = {key(state): state for state in equations}
        for name in (x for x in given if key(x) not in spellings or x in species):
            raise ValueError(
                f"signed names {name!r}, which has no equation or is in species. Drop it."
            )
        found = {spellings[key(name)] for name in given}
        if found == set(equations):
            raise ValueError("signed names every equation, but a model needs a species. Drop one.")
        return [state for state in equations if state in found]
    expressions = {state: _with_jump_rates(terms, system) for state, terms in equations.items()}
    reads = {
        state: {name for x in expressions[state] for name in x.named("state")}
        for state in equations
    }
    every = [x for state in equations for x in expressions[state]]
    delayed = {
        y for x in every for y in (*x.named("lagged"), *(state for state, _ in x.named("past")))
    }
    found = {
        state
        for state, terms in equations.items()
        if state not in {*species, *delayed}
        and not any(x.named("past", "lagged") for x in expressions[state])
        and (state in system.logs or _may_go_negative(state, terms, probe))
    }
    for _ in equations:
        wanted = set[str]().union(*(reads[x] - {x} for x in equations))
        found = {x for x in found if reads[x] <= found and x in wanted}
    return [state for state in equations if state in found] if found != set(equations) else []


def _of_density(state: str, terms: Terms) -> Terms:
    """The equation of x from that of ln x, by Itô's formula."""
    own, found = Node("state", 0, state), Terms()
    halves = [
        product([x, x, inverse(number(2))])
        for k, x in terms.items()
        if k != "t" and not is_clock(k)
    ]
    for name, x in (terms | {"t": total([terms.get("t"), *halves]) or number(0)}).items():
        if name[0] == "Ñ":
            raise MistakeError(
                x.at,
                f"write the equation of {state} itself. Or write its jumps with dN, and subtract "
                "their mean size times their rate from the drift.",
            )
        change = (
            total([Node("call", x.at, "exp", [x]), negative(number(1))]) if is_clock(name) else x
        )
        found[name] = product([own, change])
    return found


def with_lines_as_parameters(x: Node, lines: Sequence[str]) -> Node:
    """The expression with each signed line read as a parameter, which is how a run holds it."""
    read_in_the_past = {*x.named("lagged"), *(state for state, _ in x.named("past"))}
    if read_in_the_past & set(lines):
        raise MistakeError(x.at, "the past of a signed line is not kept. Make it a species.")
    return substituted(x, {("state", name): Node("param", 0, name) for name in lines})


def as_parameters(system: System, lines: Sequence[str]) -> dict[str, Terms]:
    """The equations with the lines read as parameters, and with no species in its logarithm."""
    equations = {}
    for state, terms in system.equations.items():
        if state in system.logs and state not in lines:
            terms = _of_density(state, terms)
        equations[state] = {name: with_lines_as_parameters(x, lines) for name, x in terms.items()}
    return equations
