"""Apply the keyword arguments of `Model` and `Model.replace` to a model's structure and values.

A *forcing* is anything that drives a model besides its rates, such as noise, a delay or a harvest.
The structure lists the forcings, and its `table` describes each parameter by name.

An argument is one of two things:

- An *option* belongs to a forcing, and may change the structure. `sigma=[0.1, 0.2]` writes the two
  parameters sigma1 and sigma2; `regimes=Regimes(...)` adds random switching and its parameters.
- A *single parameter* sets one number, as `sigma1=0.3` does, or its square, as `sigma1_sq=0.09`.

Options are applied first, so that a single parameter overrides what an option has written.

A forcing's parameter may be *tied* to the user's by a formula. In dx = ... + (s/2) x dB, sigma1 is
tied to s, and each run computes it as s/2. See ties.py.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._checks import labels_of, real_array, unknown_name_error
from .._terms.brownian import standard_deviation
from .._terms.forcing import FORCINGS, ModelDraft, Values
from .structure import ModelStructure

Arguments = Mapping[str, Any]
"""Keyword arguments as the user gave them, which have not been checked."""


def option_names() -> list[str]:
    """List the options of all the forcings."""
    return [option for kind in FORCINGS for option in kind.options]


def configure(
    structure: ModelStructure, values: Values, options: Arguments, singles: Arguments
) -> tuple[ModelStructure, dict[str, Any]]:
    """Apply the options and then the single parameters. Return the new structure and values."""
    new_values = dict(values)
    new_structure = _apply_options(structure, new_values, options)
    new_values |= _as_parameters(new_structure, singles, new_structure.table, "parameter")

    # A regime may set the rate of jumps in a model that has no jumps otherwise. Giving that option
    # the value 0 adds the forcing, so that there is a rate for the regime to replace. A regime's
    # own value is a parameter too, whose `copy_of` names the one that it replaces.
    set_by_regimes_alone = {
        parameter.copy_of: 0.0
        for parameter in new_structure.table.values()
        if parameter.copy_of and parameter.copy_of not in new_values
    }
    new_structure = _apply_options(new_structure, new_values, set_by_regimes_alone)

    _refuse_change_under_regimes(structure, values, new_structure, new_values, singles)
    # The parameters of a forcing that has been removed go with it.
    remaining = {name: value for name, value in new_values.items() if name in new_structure.table}
    return new_structure, remaining


def reconfigure(
    structure: ModelStructure, values: Values, changes: Arguments
) -> tuple[ModelStructure, dict[str, Any]]:
    """Apply the arguments of `replace` to a model whose functions have been traced."""
    options, singles = _options_and_singles(structure, changes)
    new_structure, new_values = configure(structure, values, options, singles)
    structure.ties.refuse_ignored_changes(values, new_values, changes)
    return _completed(new_structure, new_values, values, changes)


def without_noise(
    structure: ModelStructure, values: Values, options: Arguments
) -> tuple[ModelStructure, dict[str, Any]]:
    """Apply the options that remove the forcings' randomness, and switch off any tied noise."""
    # `source` holds the equations from which the model was built, if there are any. The flag
    # also makes them print without their noise.
    if structure.source or structure.ties.formulas:
        structure = replace(structure, ties=replace(structure.ties, is_noise_off=True))
    new_structure, new_values = configure(
        structure, values, *_options_and_singles(structure, options)
    )
    return _completed(new_structure, new_values, values, options)


def _completed(
    structure: ModelStructure, values: dict[str, Any], old_values: Values, changed: Collection[str]
) -> tuple[ModelStructure, dict[str, Any]]:
    """Make sure that the model's functions still find all that they read after a change.

    Then bind each forcing to the rates, so that it checks that it fits and traces its functions.
    """
    # A name is borrowed if the user and a forcing mean different things by it, as with a death rate
    # gamma1. An option such as gamma=None overwrites the user's number, so we put it back.
    for name in structure.ties.borrowed:
        if name not in changed:
            values[name] = old_values[name]

    read = {name for function in structure.functions for name in function.used_parameters}
    # A forcing supplies what it varies, such as a jump's mark, but only to its own functions.
    # `declared` gathers those names from the active forcings.
    supplied_by_forcings = structure.declared("varies")
    needed = read.difference(supplied_by_forcings) | structure.rates.used_parameters
    for name in sorted(needed):
        if name not in structure.table and not name.startswith("_"):
            raise ValueError(
                f"The model's functions read p.{name}, which this change would remove."
            )
    return structure.bound(), values


def _options_and_singles(
    structure: ModelStructure, arguments: Arguments
) -> tuple[Arguments, Arguments]:
    """Sort arguments into options and single parameters.

    The user's own parameter may share its name with an option, as gamma often does. A number then
    sets the parameter, and a value for each state sets the option.
    """
    known_options = option_names()
    options = {}
    singles = {}
    for name, value in arguments.items():
        sets_own = name in structure.user_parameters and _is_single_value(value, structure)
        if name in known_options and not sets_own:
            options[name] = value
        else:
            singles[name] = value
    return options, singles


def _is_single_value(value: Any, structure: ModelStructure) -> bool:
    """Test for a number, or for an array that does not hold one entry for each state."""
    if not hasattr(value, "shape"):
        return np.isscalar(value)
    # An array with labels, such as a pandas Series, gives its values by state.
    return np.shape(value) != (len(structure.states),) and not labels_of(value)


def _apply_options(
    structure: ModelStructure, values: dict[str, Any], options: Arguments
) -> ModelStructure:
    """Hand each option to its forcing, which writes its numbers into `values`."""
    if "sigma" in options and "sigma_sq" in options:
        raise ValueError("Both sigma and sigma_sq were given. Keep one of them.")
    for forcing in structure.forcings:
        for option in forcing.options:
            if option in options:
                draft = ModelDraft(structure.states, values, partial(_regime_values, structure))
                forcing = forcing.configure(option, options[option], draft)
                structure = structure.with_forcings(forcing)
    return structure


def _as_parameters(
    structure: ModelStructure, singles: Arguments, allowed: Collection[str], noun: str
) -> dict[str, Any]:
    """Check single parameters, and turn each variance, such as sigma1_sq, into its square root.

    Args:
        structure: The model's structure.
        singles: The values by name.
        allowed: The parameters that may be set.
        noun: What the message for an unknown name calls them.
    """
    # A parameter's `variance` is the name of its square, if it has one.
    parameter_of_variance = {structure.table[name].variance: name for name in allowed}
    values = {}
    for name, value in singles.items():
        if name in parameter_of_variance:
            parameter = parameter_of_variance[name]
            if parameter in singles:
                raise ValueError(f"Both {parameter} and {name} were given. Keep one of them.")
            values[parameter] = standard_deviation(name, real_array(name, value))
        elif name in allowed:
            values[name] = real_array(name, value)
        else:
            raise unknown_name_error(noun, name, allowed)
    return values


def _regime_values(structure: ModelStructure, arguments: Arguments) -> dict[str, Any]:
    """Turn what one regime sets, such as {"sigma": [0.1, 0.2], "r": 1}, into single parameters."""
    options, singles = _options_and_singles(structure, arguments)
    from_options: dict[str, Any] = {}
    for option, value in options.items():
        written: dict[str, Any] = {}
        _apply_options(structure, written, {option: value})
        # An option that writes no number cannot switch. It is refused below, under its own name.
        from_options |= written or {option: value}

    switchable = [name for name, parameter in structure.table.items() if parameter.switchable]
    noun = "parameter for a regime"
    values = _as_parameters(structure, from_options, switchable, noun)
    return values | _as_parameters(structure, singles, switchable, noun)


def _refuse_change_under_regimes(
    old_structure: ModelStructure,
    old_values: Values,
    structure: ModelStructure,
    values: Values,
    singles: Collection[str],
) -> None:
    """Refuse a new value for a parameter that every regime replaces by a copy of its own."""
    # `hidden` names the parameters whose values have no effect. We look only at those that have no
    # effect both before the change and after it.
    replaced = structure.hidden & old_structure.hidden
    copies = [parameter for parameter in structure.table.values() if parameter.copy_of in replaced]

    # A value that was not written is still the same object, so `is not` finds the written ones.
    # A copy that was written, but not by name, must have come from a new `regimes=`.
    has_new_regimes = any(
        values[copy.name] is not old_values.get(copy.name) and copy.name not in singles
        for copy in copies
    )
    if has_new_regimes:
        return
    for name in [copy.copy_of for copy in copies]:
        if values[name] is not old_values[name]:
            instead = ", ".join(copy.name for copy in copies if copy.copy_of == name)
            raise ValueError(
                f"Every regime sets its own {name}, so a change of it would be ignored. Change "
                f"{instead} instead."
            )
