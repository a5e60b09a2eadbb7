"""Tell the equations of auxiliary variables from those of densities.

    dx = x (r − x) dt
    dr = θ (1 − r) dt + s dB

Here r is a growth rate that varies at random. It may be negative, and is not a species. A `Model`
takes such a variable in `signed=`, and its rates read it in `p`, as if it were a parameter.
"""

from collections.abc import Collection, Iterable, Sequence

from .._model.spellings import name_key
from .probing import Probe
from .system import System, Terms, is_compensated, is_jump, label_of
from .tree import (
    Leaf,
    MistakeError,
    Node,
    inverse,
    negative,
    number,
    parameter,
    product,
    substituted,
    total,
)


def auxiliary_variables(
    system: System, densities: Collection[str], signed: Sequence[str] | None, probe: Probe
) -> list[str]:
    """List the auxiliary variables, in the order of their equations.

    Args:
        system: The equations.
        densities: The states that the user has named in `species`, if any.
        signed: The user's own list of auxiliary variables, or None to find them.
        probe: Evaluates terms.
    """
    if signed is None:
        names = _inferred(system, densities, probe)
    else:
        names = _checked(signed, system, densities)
    return [name for name in system.equations if name in names]


def _checked(signed: Sequence[str], system: System, densities: Collection[str]) -> set[str]:
    """Return the user's names as the equations spell them."""
    spellings = {name_key(name): name for name in system.equations}
    for name in signed:
        if name_key(name) not in spellings or name in densities:
            raise ValueError(
                f"signed names {name!r}, which has no equation or is in species. Drop it."
            )
    names = {spellings[name_key(name)] for name in signed}
    if names == set(system.equations):
        raise ValueError("signed names every equation, but a model needs a species. Drop one.")
    return names


def _inferred(system: System, densities: Collection[str], probe: Probe) -> set[str]:
    """Find the variables that drive the others, are driven by no density, and can be negative."""
    trees = {name: _trees_of(terms, system) for name, terms in system.equations.items()}
    reads = {name: _present_states(trees[name]) for name in trees}
    reads_past = {name: _past_states(trees[name]) for name in trees}
    read_by_others = {other for name in trees for other in reads[name] - {name}}
    read_in_past = {other for name in trees for other in reads_past[name]}

    candidates = set()
    for name, terms in system.equations.items():
        # A run keeps the past of densities only.
        if name in densities or name in read_in_past or reads_past[name]:
            continue
        # The equation of ln r is the usual way to write a random rate that stays positive.
        if name in system.logs or _may_go_negative(name, terms, probe):
            candidates.add(name)
    candidates &= read_by_others

    # Dropping a candidate makes it a density, so those that read it must go too.
    while dropped := {name for name in candidates if not reads[name] <= candidates}:
        candidates -= dropped
    return set() if candidates == set(system.equations) else candidates


def _trees_of(terms: Terms, system: System) -> list[Node]:
    """List an equation's terms, and the rates of its jumps where the text gives those."""
    labels = [label_of(differential) for differential in terms if is_jump(differential)]
    rates = [system.jump_rates[label] for label in labels if label in system.jump_rates]
    return [*terms.values(), *rates]


def _present_states(trees: Iterable[Node]) -> set[str]:
    return {state for tree in trees for state in tree.symbols("state")}


def _past_states(trees: Iterable[Node]) -> set[str]:
    states = set()
    for tree in trees:
        states |= tree.symbols("lagged")
        states |= {state for state, _ in tree.symbols("past")}
    return states


def _may_go_negative(name: str, terms: Terms, probe: Probe) -> bool:
    """Test whether any term can push the variable down from 0."""
    for differential, factor in terms.items():
        # dt and dN are never negative. dB and dÑ take both signs, so their factor must vanish.
        if differential == "t" or (is_jump(differential) and not is_compensated(differential)):
            if probe.can_be_negative(factor, absent=name):
                return True
        elif not probe.vanishes(factor, name):
            return True
    return False


def as_model_reads_them(system: System, auxiliaries: Sequence[str]) -> dict[str, Terms]:
    """Return the equations with auxiliary variables as parameters, and no d ln x for a density."""
    equations = {}
    for name, terms in system.equations.items():
        if name in system.logs and name not in auxiliaries:
            terms = _equation_of_density(name, terms)
        equations[name] = {
            differential: with_auxiliaries_as_parameters(factor, auxiliaries)
            for differential, factor in terms.items()
        }
    return equations


def with_auxiliaries_as_parameters(tree: Node, auxiliaries: Sequence[str]) -> Node:
    if _past_states([tree]).intersection(auxiliaries):
        raise MistakeError(
            tree.at,
            "the past of a variable in signed= is not kept. Name it in species instead.",
        )
    return substituted(tree, {Leaf("state", name): parameter(name) for name in auxiliaries})


def _equation_of_density(state: str, log_terms: Terms) -> Terms:
    """Turn the equation of ln x into that of x, by Itô's formula.

    d ln x = a dt + b dB + c dN  gives  dx = x (a + b²/2) dt + x b dB + x (exp(c) − 1) dN.
    """
    corrections = [
        product([factor, factor, inverse(number(2))])
        for differential, factor in log_terms.items()
        if differential != "t" and not is_jump(differential)
    ]
    corrected = log_terms | {"t": total([log_terms.get("t"), *corrections])}

    terms = {}
    for differential, factor in corrected.items():
        if is_compensated(differential):
            raise MistakeError(
                factor.at,
                f"write the equation of {state} itself. Or write its jumps with dN, and subtract "
                "their mean size times their rate from the drift.",
            )
        if is_jump(differential):
            factor = total([Node("call", factor.at, "exp", [factor]), negative(number(1))])
        terms[differential] = product([Node("state", 0, state), factor])
    return terms
