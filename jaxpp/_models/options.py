"""Turn keyword arguments into a model's form and its flat table of named numbers."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import choice, flag, is_traced, numeric, per_state, unknown, whole
from .events import Impulse, Regimes
from .form import Form, regime_name
from .marks import MARK_NAME, JumpSizes

Values = dict[str, Any]
RESERVED = re.compile(
    r"sigma\d+(_sq)?|gamma\d+(_\w+)?|gamma_(a|b|weight\d+)|jump_rate|(rho|switch)\d+_\d+"
    r"|impulse\d+_\w+|\w+_regime\d+"
)


def _drop(values: Values, pattern: str) -> None:
    for name in [name for name in values if re.fullmatch(pattern, name)]:
        del values[name]


def _root(name: str, variance: Any) -> Any:
    if not is_traced(variance) and not np.all(variance >= 0):
        raise ValueError(f"{name} is a variance and must be >= 0, but got {variance}.")
    return variance**0.5


def _sigma(form: Form, values: Values, given: Any) -> Form:
    entries = per_state("sigma", [0.0] * len(form.states) if given is None else given, form.states)
    values.update({f"sigma{i}": entry for i, entry in enumerate(entries, 1)})
    return form


def _sigma_sq(form: Form, values: Values, given: Any) -> Form:
    entries = per_state("sigma_sq", given, form.states)
    return _sigma(form, values, [_root("sigma_sq", entry) for entry in entries])


def _gamma(form: Form, values: Values, given: Any) -> Form:
    _drop(values, MARK_NAME.pattern)
    if isinstance(given, JumpSizes):
        values.update(given._parameters(form.states))
        return replace(form, marks=given._kind)
    entries = per_state("gamma", [0.0] * len(form.states) if given is None else given, form.states)
    values.update({f"gamma{i}": entry for i, entry in enumerate(entries, 1)})
    return replace(form, marks="fixed")


def _jump_rate(form: Form, values: Values, given: Any) -> Form:
    values.pop("jump_rate", None)
    if given is not None:
        values["jump_rate"] = numeric("jump_rate", given)
    return replace(form, jumps=given is not None)


def _compensated(form: Form, values: Values, given: Any) -> Form:
    return replace(form, compensated=flag("compensated", given))


def _clocks(form: Form, values: Values, given: Any) -> Form:
    return replace(form, clocks=choice("clocks", given, ("shared", "separate")))


def _correlation(form: Form, values: Values, given: Any) -> Form:
    _drop(values, r"rho\d+_\d+")
    if given is None:
        return replace(form, correlated=False)
    n, matrix = len(form.states), numeric("correlation", given)
    fits = matrix.shape == (n, n) and (
        is_traced(matrix) or (np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1))
    )
    if not fits:
        raise ValueError(
            f"correlation must be a symmetric {n} x {n} matrix with ones on its diagonal, "
            f"but got {given!r}."
        )
    values.update({f"rho{j + 1}_{i + 1}": matrix[j, i] for i in range(n) for j in range(i)})
    return replace(form, correlated=True)


def _impulses(form: Form, values: Values, given: Any) -> Form:
    _drop(values, r"impulse\d+_\w+")
    impulses = [] if given is None else [given] if isinstance(given, Impulse) else given
    if not isinstance(impulses, list | tuple) or not all(isinstance(i, Impulse) for i in impulses):
        raise ValueError(f"impulses must be an Impulse or a list of them, but got {given!r}.")
    for index, impulse in enumerate(impulses, 1):
        values.update(impulse._parameters(index, form.states))
    return replace(form, impulses=len(impulses))


def _regimes(form: Form, values: Values, given: Any) -> Form:
    _drop(values, r"switch\d+_\d+|\w+_regime\d+")
    if given is None:
        return replace(form, regimes=(), first_regime=0)
    if not isinstance(given, Regimes):
        raise ValueError(f"regimes must be a Regimes(params, rates), but got {given!r}.")
    values.update(given._switching())
    changes = [_regime_changes(form, changes) for changes in given.params]
    for regime, changed in enumerate(changes):
        values.update({regime_name(name, regime): value for name, value in changed.items()})
    if not form.jumps and any("jump_rate" in changed for changed in changes):
        form = _jump_rate(form, values, 0.0)
    first = whole("start", given.start, maximum=len(changes)) - 1
    return replace(form, regimes=tuple(map(tuple, changes)), first_regime=first)


def _switchable(form: Form) -> list[str]:
    vectors = ["sigma", "gamma"] if form.marks == "fixed" else ["sigma"]
    entries = [f"{name}{i + 1}" for name in vectors for i in range(len(form.states))]
    return [*form.ecological_names, *entries, "jump_rate"]


def _regime_changes(form: Form, given: Mapping[str, Any]) -> Values:
    _refuse_clashes(given)
    changed: Values = {}
    for name in sorted(given, key=lambda name: name not in _OPTIONS):
        if name in ("sigma", "sigma_sq", "gamma"):
            _OPTIONS[name](form, changed, given[name])
        else:
            changed.update([_one(name, given[name])])
    for name in changed:
        if name not in _switchable(form):
            raise unknown("parameter for a regime", name, _switchable(form))
    return changed


_OPTIONS: dict[str, Callable[[Form, Values, Any], Form]] = {
    "sigma": _sigma,
    "sigma_sq": _sigma_sq,
    "gamma": _gamma,
    "jump_rate": _jump_rate,
    "compensated": _compensated,
    "clocks": _clocks,
    "correlation": _correlation,
    "impulses": _impulses,
    "regimes": _regimes,
}
OPTION_NAMES = tuple(_OPTIONS)


def _one(name: str, given: Any) -> tuple[str, Any]:
    value = numeric(name, given)
    if re.fullmatch(r"sigma\d+_sq", name):
        return name.removesuffix("_sq"), _root(name, value)
    return name, value


def _refuse_clashes(given: Mapping[str, Any]) -> None:
    for name in given:
        if re.fullmatch(r"sigma\d*", name) and f"{name}_sq" in given:
            raise ValueError(f"Both {name} and {name}_sq were given. Keep one of them.")


def overridden(form: Form) -> set[str]:
    """The names that every regime sets, so that their base values have no effect."""
    return set.intersection(*map(set, form.regimes)) if form.regimes else set()


def parameter_names(form: Form, values: Mapping[str, Any]) -> list[str]:
    """The names that `replace`, sweeps and sensitivities take, in reading order."""
    groups = ("sigma", "gamma", "jump", "rho", "switch", "impulse")

    def place(name: str) -> tuple[int, str]:
        if re.search(r"_regime\d+$", name):
            return len(groups), name
        return next(i for i, group in enumerate(groups) if name.startswith(group)), name

    rest = sorted({*values, "jump_rate"} - set(form.ecological_names), key=place)
    return [name for name in (*form.ecological_names, *rest) if name not in overridden(form)]


def configure(
    form: Form, values: Mapping[str, Any], given: Mapping[str, Any]
) -> tuple[Form, Values]:
    """Apply whole options first, then single parameters."""
    _refuse_clashes(given)
    values = dict(values)
    for option, apply in _OPTIONS.items():
        if option in given:
            form = apply(form, values, given[option])
    names = parameter_names(form, values)
    for spelling, entry in given.items():
        name = spelling.removesuffix("_sq") if spelling.startswith("sigma") else spelling
        touched = {f"{name}{i + 1}" for i in range(len(form.states))} if name in _OPTIONS else set()
        if "regimes" not in given and (lost := sorted((touched | {name}) & overridden(form))):
            raise ValueError(
                f"Every regime sets its own {lost[0]}, so {spelling} would be ignored. "
                f"Change {regime_name(lost[0], 0)}, {regime_name(lost[0], 1)}, ... instead."
            )
        if spelling in _OPTIONS:
            continue
        if spelling not in names and not (name in names and re.fullmatch(r"sigma\d+", name)):
            raise unknown("parameter", spelling, names)
        values.update([_one(spelling, entry)])
    _refuse_idle_options(form, values)
    return form, values


def _refuse_idle_options(form: Form, values: Values) -> None:
    for name in {name for changed in form.regimes for name in changed} - set(_switchable(form)):
        raise ValueError(f"A regime sets {name}, which random jump sizes lack. Give regimes anew.")
    if form.jumps:
        return
    sizes = [v for name, v in values.items() if re.fullmatch(r"gamma\d+(_regime\d+)?", name)]
    used = {
        "gamma": form.marks != "fixed" or any(not is_traced(v) and np.any(v != 0) for v in sizes),
        "compensated": not form.compensated,
        "clocks": form.clocks != "shared",
        "A regime's jump_rate": any("jump_rate" in changed for changed in form.regimes),
    }
    for name, is_used in used.items():
        if is_used:
            raise ValueError(
                f"{name} has no effect in a model without jumps. Give jump_rate with it, "
                "such as jump_rate=1.0."
            )
