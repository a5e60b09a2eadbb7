"""Decide what becomes of each name in `params`, and refuse those that are missing or unused.

A *forcing* is anything that drives a model besides its rates, such as a noise or a kind of jump.
The forcings of a `Model` have fixed names for their numbers: sigma1 is the noise of the first
state, and gamma1 the size of its jumps. A paper's names need not agree with those. In

    dx = x (r − gamma1 x) dt + s x dB,    dy = −y dt + sigma2 y dB₂

- r and s are *own* parameters of the model, and sigma1 is *tied* to s by a formula;
- sigma2 is *direct*: it is the forcing's parameter of that name, and needs no formula;
- gamma1 is *borrowed*: the text uses a forcing's name for something else, so a run holds the
  user's number as _gamma1.

A name may also be *spent*. It has served only to write the equations out, as the n of i = 1, …, n
does, and is no parameter of the model. A *hidden* parameter is one that parsing has added, such as
the one that holds a delay. A *mark* is a name for a random number that each jump draws anew.

A noise or jump is *proportional* if it has a forcing's own form, such as gamma1 x dN, and *general*
otherwise. A *law* is a probability distribution. The *deterministic copy* of a model is the same
model with its randomness removed.
"""

import difflib
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from .._model.spellings import name_key
from .._model.ties import Tie, Ties
from .._parameters import ANY, NONNEGATIVE, Range
from .functions import Formula
from .model_terms import ModelTerms
from .printing import Printer
from .recipe import Recipe
from .system import System, is_jump
from .tree import Leaf, Node, number, parameters_in, substituted

_JUMP_SIZES = Range("> -1", low=-1, reaches_low=False)
# The forcings' parameters that a deterministic copy sets to 0 itself. It does so with the rates of
# proportional jumps, but not with those of general ones, which are ordinary parameters.
_STRENGTH = re.compile(r"(sigma|gamma)\d*")
_STRENGTH_OR_RATE = re.compile(r"(sigma|gamma|jump_rate)\d*")


class ParameterRoles(NamedTuple):
    """The roles of one model's parameters.

    Attributes:
        own: The entries of the model's `params`, including the hidden ones.
        spent: The value of each spent parameter, as a tree that can take its place.
        ties: The formulas for the forcings' parameters, and the borrowed names.
        starts: The values at t = 0 that the text gives, with the spent parameters filled in.
        sizes_from_gamma: Where general jumps read a size from the law in `gamma=`: the name of that
            size in a run, with the index of its state.
        renamed_marks: The user's random sizes that have a forcing's name, and so get an underscore.
    """

    own: list[str]
    spent: dict[Leaf, Node]
    ties: Ties
    starts: dict[str, Node]
    sizes_from_gamma: dict[str, int]
    renamed_marks: list[str]


def assign_roles(
    recipe: Recipe, system: System, terms: ModelTerms, law_names: Sequence[str]
) -> ParameterRoles:
    """Give each parameter its role.

    Args:
        recipe: Holds the user's parameters and the names of the marks.
        system: The equations as they were read.
        terms: The same equations, sorted into the parts of a model.
        law_names: The names gamma1, gamma2 and so on if `gamma=` has a law; else empty.
    """
    marks = recipe.marks or []
    usage = _find_usage(recipe, system, terms)
    outside_jumps = usage.in_rates | _read_outside_jumps(terms)
    _refuse_marks_outside_jumps(marks, outside_jumps)
    sizes_from_gamma = _sizes_from_gamma(terms, law_names, usage.direct_strengths, outside_jumps)

    spent_names = _spent_names(recipe, system, usage)
    spent = {Leaf("param", name): number(recipe.params[name]) for name in spent_names}
    remaining = [name for name in recipe.params if name not in spent_names]
    starts = {name: substituted(start, spent) for name, start in system.starts.items()}
    formulas = usage.formulas | _start_formulas(terms, starts)

    hidden = _hidden_names(system, terms, formulas)
    needed = usage.used - {*hidden, *law_names, *terms.auxiliaries}
    _refuse_missing_or_unused([*remaining, *marks], needed)
    is_jump_rate_misused = "jump_rate" in remaining and "jump_rate" not in usage.direct
    if is_jump_rate_misused and not terms.noise.general_jumps:
        raise ValueError("jump_rate is the rate of dN, which the equations lack. Rename it.")

    # A forcing's name that the text uses for something else is borrowed.
    forcing_names = _forcing_names(terms, formulas)
    borrowed = tuple(name for name in remaining if name in forcing_names - usage.direct)
    for name in borrowed:
        formulas.setdefault(name, number(0))  # The forcing must not see the user's number.

    # These have set the model's structure, and so cannot be changed afterwards.
    shaping = {*system.sizes, *terms.kernels.fixed} - spent_names
    show = Printer(system.delays)
    ties = Ties(
        formulas=tuple((name, _tie(name, tree, show)) for name, tree in formulas.items()),
        borrowed=borrowed,
        fixed={name: recipe.params[name] for name in sorted(shaping)},
        noise_strengths=_general_noise_strengths(system, terms),
        noise_only=_noise_only(recipe, system, terms, starts, borrowed),
    )
    not_own = forcing_names | {f"{name}_start" for name in terms.auxiliaries}
    return ParameterRoles(
        own=[*(name for name in remaining if name not in not_own), *hidden],
        spent=spent,
        ties=ties,
        starts=starts,
        sizes_from_gamma=sizes_from_gamma,
        renamed_marks=[name for name in marks if name in forcing_names],
    )


class _Usage(NamedTuple):
    """Where the equations read their parameters.

    Attributes:
        formulas: The formula of each tied parameter, such as s for sigma1.
        direct_strengths: The direct parameters, apart from the rates of jumps.
        direct: All the direct parameters.
        in_rates: The parameters in the growth, inflow and noise functions, or in a formula.
        used: Every parameter that a run reads.
    """

    formulas: dict[str, Node]
    direct_strengths: set[str]
    direct: set[str]
    in_rates: set[str]
    used: set[str]


def _find_usage(recipe: Recipe, system: System, terms: ModelTerms) -> _Usage:
    # A parameter is direct if its formula is just its own name, and is tied otherwise.
    all_formulas = terms.noise.formulas | system.delays | terms.kernels.formulas
    formulas = {name: tree for name, tree in all_formulas.items() if not tree.is_parameter(name)}
    direct_strengths = all_formulas.keys() - formulas.keys()
    direct = direct_strengths | set(terms.noise.rate_names.values())

    # `terms.rates` holds the model's growth, inflow and noise functions, not the rates of jumps.
    rate_entries = [entry for entries in terms.rates.values() for entry in entries]
    in_rates = parameters_in([*rate_entries, *formulas.values()])
    return _Usage(
        formulas=formulas,
        direct_strengths=direct_strengths,
        direct=direct,
        in_rates=in_rates,
        used=in_rates | direct | _read_by_general_terms(recipe, system, terms),
    )


def _spent_names(recipe: Recipe, system: System, usage: _Usage) -> set[str]:
    """Return the names that no run reads, and that have served only to write the text out."""
    lengths_of_families_and_sums = set(system.sizes)
    entries_of_arrays = set(recipe.entries or ())
    in_starts = parameters_in(system.starts.values())
    return (lengths_of_families_and_sums | entries_of_arrays | in_starts) - usage.used


def _start_formulas(terms: ModelTerms, starts: Mapping[str, Node]) -> dict[str, Node]:
    """Tie the start of each auxiliary variable to what it reads, unless it is a plain number."""
    return {
        f"{name}_start": starts[name]
        for name in terms.auxiliaries
        if name in starts and starts[name].leaves
    }


def _hidden_names(system: System, terms: ModelTerms, formulas: Collection[str]) -> list[str]:
    """Return the names that parsing has made up. The model has them among its own parameters."""
    made_up = {*terms.noise.white_parameters, *system.delays, *terms.kernels.formulas}
    return [name for name in formulas if name in made_up]


def _read_outside_jumps(terms: ModelTerms) -> set[str]:
    """Return the parameters in the drifts, in general Brownian terms and in the rates of jumps."""
    trees = [*terms.drifts.values(), *terms.jump_rates.values()]
    for differential, factors in terms.noise.general.items():
        if not is_jump(differential):
            trees += factors.values()
    return parameters_in(trees)


def _read_by_general_terms(recipe: Recipe, system: System, terms: ModelTerms) -> set[str]:
    """Return the parameters of the general terms, the kernels and the auxiliary variables."""
    rates = [jump.rate for jump in terms.noise.general_jumps.values()]
    start_names = {f"{name}_start" for name in terms.auxiliaries if name not in system.starts}
    given_starts = start_names & recipe.params.keys()
    return parameters_in([*terms.general_expressions(), *rates]) | given_starts


def _forcing_names(terms: ModelTerms, formulas: Collection[str]) -> set[str]:
    """Return the names that this model's forcings have for their numbers."""
    stems = ["sigma", "gamma"]
    if "demographic" in terms.noise.options:
        stems.append("demographic")
    names = {f"{stem}{i + 1}" for stem in stems for i in range(len(terms.states))}
    correlations = {name for name in formulas if name.startswith("rho")}
    return names | correlations | set(terms.noise.rate_names.values())


def _refuse_marks_outside_jumps(marks: Sequence[str], outside_jumps: Collection[str]) -> None:
    for name in marks:
        if name in outside_jumps:
            raise ValueError(
                f"{name} has a law, and is drawn for each jump. Keep it to terms in dN or dÑ."
            )


def _sizes_from_gamma(
    terms: ModelTerms, law_names: Sequence[str], direct: set[str], outside_jumps: set[str]
) -> dict[str, int]:
    """Check that the text fits a law in `gamma=`. Return the sizes that general jumps read."""
    if not law_names:
        return {}
    state_of_size = {f"gamma{i + 1}": i for i in range(len(terms.states))}
    in_general_terms = parameters_in(terms.general_expressions()).intersection(law_names)
    if terms.noise.general_jumps:
        fits = bool(in_general_terms) and in_general_terms <= state_of_size.keys()
    else:
        fits = state_of_size.keys() <= direct
    if not fits or outside_jumps.intersection(law_names):
        raise ValueError(
            "With a law in gamma=, the equation of state i must have the one jump term "
            "gamma_i x dN or gamma_i x dÑ, and gamma_i must stand nowhere else."
        )
    return {f"_{name}": state_of_size[name] for name in sorted(in_general_terms)}


def _refuse_missing_or_unused(given: Sequence[str], needed: set[str]) -> None:
    # A missing name that stands in the text has been reported already. So only a jump's rate can
    # be missing here, since dN needs one without naming it.
    if missing_rates := sorted(needed.difference(given)):
        unused_lambdas = [
            name for name in given if name_key(name).startswith("lambda") and name not in needed
        ]
        hint = f" If {unused_lambdas[0]} is that rate, rename it." if unused_lambdas else ""
        raise ValueError(
            f"The equations have jumps, so params needs their rate, {' and '.join(missing_rates)}: "
            f"dict({', '.join(f'{name}=...' for name in missing_rates)}).{hint}"
        )
    for name in given:
        if name not in needed:
            close = difflib.get_close_matches(name, sorted(needed), n=1)
            misspelling = f", or for a {close[0]} that should be {name}" if close else ""
            raise ValueError(
                f"params has {name!r}, which the equations do not use. Look for a missing term or "
                f"definition{misspelling}. Drop it only if the model has no {name}."
            )


def _tie(name: str, tree: Node, show: Printer) -> Tie:
    """Describe the formula for one of the forcings' parameters. Its name tells what it is."""
    is_jump_size = name.startswith("gamma")
    allowed = ANY
    if is_jump_size:
        allowed = _JUMP_SIZES
    elif name.startswith(("demographic", "_delay")):
        allowed = NONNEGATIVE
    return Tie(
        text=show(tree),
        function=Formula(tree),
        inputs=frozenset(tree.symbols("param")),
        is_noise=not (name.startswith("_delay") or name.endswith("_start")),
        noise_group=next((group for group in ("sigma", "gamma") if name.startswith(group)), ""),
        range=allowed,
        # This begins the message for a value that is out of range.
        subject="The jump size" if is_jump_size else "In the equations,",
    )


def _drifts_as_typed(system: System) -> list[Node]:
    """Return the factor of dt in each equation that has one."""
    return [equation["t"] for equation in system.equations.values() if "t" in equation]


def _general_noise_strengths(system: System, terms: ModelTerms) -> dict[str, str]:
    """Map each parameter that is in a general noise or jump, and in no drift, to its group."""
    in_drifts = parameters_in(_drifts_as_typed(system))
    groups = {}
    for variable in (*terms.states, *terms.auxiliaries):
        for differential, factor in system.equations[variable].items():
            if differential in terms.noise.general:
                for name in sorted(factor.symbols("param") - in_drifts):
                    groups[name] = "gamma" if is_jump(differential) else "sigma"
    return groups


def _noise_only(
    recipe: Recipe,
    system: System,
    terms: ModelTerms,
    starts: Mapping[str, Node],
    borrowed: Sequence[str],
) -> frozenset[str]:
    """Return the user's parameters that the deterministic model does not read.

    The forcings' own strengths are left out, since the deterministic copy sets them to 0 itself.
    """
    zeroed = _STRENGTH if terms.noise.general_jumps else _STRENGTH_OR_RATE
    ordinary = {
        name for name in recipe.params if not zeroed.fullmatch(name) and not name.endswith("_start")
    }
    still_read = [*_drifts_as_typed(system), *system.delays.values(), *starts.values()]
    return frozenset(ordinary.union(borrowed) - parameters_in(still_read))
