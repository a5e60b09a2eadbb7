"""Turn keyword arguments into a model's form and its flat table of named numbers."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from .._checks import labels_of, real_array, unknown_name_error
from .._equations.typed import Typed
from .._terms.brownian import standard_deviation
from .._terms.forcing import FORCINGS, ModelDraft
from .structure import ModelStructure

Values = dict[str, Any]


def option_names() -> list[str]:
    return [option for kind in FORCINGS for option in kind.options]


def _sorted_out(structure: ModelStructure, given: Mapping[str, Any]) -> tuple[Values, Values]:
    """Whole options, and single parameters. For a name that is both, a number is the parameter."""

    def is_number(x: Any) -> bool:
        listed = np.shape(x) == (len(structure.states),) if hasattr(x, "shape") else False
        return (np.isscalar(x) or hasattr(x, "shape")) and not listed and not labels_of(x)

    known = option_names()
    options = {
        k: x
        for k, x in given.items()
        if k in known and not (k in structure.user_parameters and is_number(x))
    }
    return options, {name: x for name, x in given.items() if name not in options}


def _apply(structure: ModelStructure, values: Values, options: Mapping[str, Any]) -> ModelStructure:
    """`values` receives the options' numbers."""
    if "sigma" in options and "sigma_sq" in options:
        raise ValueError("Both sigma and sigma_sq were given. Keep one of them.")
    for forcing in structure.forcings:
        for option in (option for option in forcing.options if option in options):
            draft = ModelDraft(structure.states, values, partial(_expand, structure))
            structure = structure.with_forcings(
                forcing := forcing.configure(option, options[option], draft)
            )
    return structure


def _named(
    structure: ModelStructure, singles: Mapping[str, Any], kind: str, known: list[str]
) -> Values:
    """With each variance turned into its parameter."""
    roots, found = {structure.table[name].variance: name for name in known}, {}
    for name, given in singles.items():
        if name not in known and name not in roots:
            raise unknown_name_error(kind, name, known)
        if roots.get(name) in singles:
            raise ValueError(f"Both {roots[name]} and {name} were given. Keep one of them.")
        value = real_array(name, given)
        found[roots.get(name, name)] = standard_deviation(name, value) if name in roots else value
    return found


def _expand(structure: ModelStructure, given: Mapping[str, Any]) -> Values:
    options, singles = _sorted_out(structure, given)
    known, found = [name for name, x in structure.table.items() if x.switchable], Values()
    for option, value in options.items():
        written = Values()
        _apply(structure, written, {option: value})
        found |= written or {option: value}
    kind = "parameter for a regime"
    return _named(structure, found, kind, known) | _named(structure, singles, kind, known)


def configure(
    structure: ModelStructure,
    values: Mapping[str, Any],
    options: Mapping[str, Any],
    singles: Mapping[str, Any],
) -> tuple[ModelStructure, Values]:
    """Apply whole options first, then single parameters."""
    before, old, values = structure.hidden, values, dict(values)
    structure = _apply(structure, values, options)
    values |= _named(structure, singles, "parameter", list(structure.table))
    # A copy of a parameter that has no value yet, as of the jump rate, switches its forcing on.
    asleep = {
        x.copy_of: 0.0 for x in structure.table.values() if x.copy_of and x.copy_of not in values
    }
    structure = _apply(structure, values, asleep)
    copies = [x for x in structure.table.values() if x.copy_of in structure.hidden & before]
    kept = all(values[x.name] is old.get(x.name) or x.name in singles for x in copies)
    for name in (x.copy_of for x in copies if kept and values[x.copy_of] is not old[x.copy_of]):
        raise ValueError(
            f"Every regime sets its own {name}, so a change of it would be ignored. Change "
            f"{', '.join(x.name for x in copies if x.copy_of == name)} instead."
        )
    return structure, {name: value for name, value in values.items() if name in structure.table}


def reconfigure(
    structure: ModelStructure, values: Values, given: Mapping[str, Any]
) -> tuple[ModelStructure, Values]:
    old, (structure, values) = values, configure(structure, values, *_sorted_out(structure, given))
    values |= structure.forcing(Typed).kept(old, values, given)
    used = set[str]().union(*(x.used_parameters for x in structure.functions)) - set(
        structure.declared("varies")
    )
    for name in sorted(
        x
        for x in used | structure.rates.used_parameters
        if x not in structure.table and x[0] != "_"
    ):
        raise ValueError(f"The model's functions read p.{name}, which this change would remove.")
    return structure.bound(), values
