"""Turn keyword arguments into a model's form and its flat table of named numbers."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from .._checks import labels_of, numeric, unknown
from .._equations.typed import Typed
from .._forcings.brownian import standard_deviation
from .._forcings.forcing import FORCINGS, Draft
from .form import Form

Values = dict[str, Any]


def option_names() -> list[str]:
    return [option for kind in FORCINGS for option in kind.options]


def _sorted_out(form: Form, given: Mapping[str, Any]) -> tuple[Values, Values]:
    """Whole options, and single parameters. For a name that is both, a number is the parameter."""

    def is_number(x: Any) -> bool:
        listed = np.shape(x) == (len(form.states),) if hasattr(x, "shape") else False
        return (np.isscalar(x) or hasattr(x, "shape")) and not listed and not labels_of(x)

    known = option_names()
    options = {
        k: x for k, x in given.items() if k in known and not (k in form.own and is_number(x))
    }
    return options, {name: x for name, x in given.items() if name not in options}


def _apply(form: Form, values: Values, options: Mapping[str, Any]) -> Form:
    """`values` receives the options' numbers."""
    if "sigma" in options and "sigma_sq" in options:
        raise ValueError("Both sigma and sigma_sq were given. Keep one of them.")
    for forcing in form.forcings:
        for option in (option for option in forcing.options if option in options):
            draft = Draft(form.states, values, partial(_expand, form))
            form = form.with_forcings(forcing := forcing.configure(option, options[option], draft))
    return form


def _named(form: Form, singles: Mapping[str, Any], kind: str, known: list[str]) -> Values:
    """With each variance turned into its parameter."""
    roots, found = {form.table[name].variance: name for name in known}, {}
    for name, given in singles.items():
        if name not in known and name not in roots:
            raise unknown(kind, name, known)
        if roots.get(name) in singles:
            raise ValueError(f"Both {roots[name]} and {name} were given. Keep one of them.")
        value = numeric(name, given)
        found[roots.get(name, name)] = standard_deviation(name, value) if name in roots else value
    return found


def _expand(form: Form, given: Mapping[str, Any]) -> Values:
    options, singles = _sorted_out(form, given)
    known, found = [name for name, x in form.table.items() if x.switchable], Values()
    for option, value in options.items():
        written = Values()
        _apply(form, written, {option: value})
        found |= written or {option: value}
    kind = "parameter for a regime"
    return _named(form, found, kind, known) | _named(form, singles, kind, known)


def configure(
    form: Form, values: Mapping[str, Any], options: Mapping[str, Any], singles: Mapping[str, Any]
) -> tuple[Form, Values]:
    """Apply whole options first, then single parameters."""
    before, old, values = form.hidden, values, dict(values)
    form = _apply(form, values, options)
    values |= _named(form, singles, "parameter", list(form.table))
    # A copy of a parameter that has no value yet, as of the jump rate, switches its forcing on.
    asleep = {x.copy_of: 0.0 for x in form.table.values() if x.copy_of and x.copy_of not in values}
    form = _apply(form, values, asleep)
    copies = [x for x in form.table.values() if x.copy_of in form.hidden & before]
    kept = all(values[x.name] is old.get(x.name) or x.name in singles for x in copies)
    for name in (x.copy_of for x in copies if kept and values[x.copy_of] is not old[x.copy_of]):
        raise ValueError(
            f"Every regime sets its own {name}, so a change of it would be ignored. Change "
            f"{', '.join(x.name for x in copies if x.copy_of == name)} instead."
        )
    return form, {name: value for name, value in values.items() if name in form.table}


def reconfigure(form: Form, values: Values, given: Mapping[str, Any]) -> tuple[Form, Values]:
    old, (form, values) = values, configure(form, values, *_sorted_out(form, given))
    values |= form.forcing(Typed).kept(old, values, given)
    used = set[str]().union(*(x.used for x in form.functions)) - set(form.declared("varies"))
    for name in sorted(x for x in used | form.rates.used if x not in form.table and x[0] != "_"):
        raise ValueError(f"The model's functions read p.{name}, which this change would remove.")
    return form.bound(), values
