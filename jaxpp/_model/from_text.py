"""Build a model from typed equations."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._checks import is_traced, numeric
from .._equations.translation import Recipe, translated
from .._forcings.marks import JumpSizes
from .._spelling import spelt
from .form import Form, parse_species


class Blueprint(NamedTuple):
    """All that a `Model` is built of."""

    form: Form
    arrays: Mapping[str, Any]  # the user's own parameters
    options: Mapping[str, Any]
    functions: Mapping[str, Any]
    singles: Mapping[str, Any]  # the parameters that belong to forcings


def _one_number(name: Any, value: Any) -> Any:
    if not (isinstance(name, str) and spelt(name).isidentifier()) or name.startswith("_"):
        raise ValueError(f"params has the name {name!r}; use letters, digits and _.")
    found = numeric(name, value)
    if np.ndim(found) or not (is_traced(found) or np.isfinite(found)):
        raise ValueError(f"{name} must be one finite number, but got {value!r}.")
    return found


def from_equations(equations: Any, params: Any, species: Any, options: dict[str, Any]) -> Blueprint:
    if not isinstance(equations, str):
        raise ValueError(f"equations must be text, but got a {type(equations).__name__}.")
    params = dict(params) if hasattr(params, "iloc") else params  # type: ignore[arg-type]
    if not isinstance(params, Mapping | None):
        raise ValueError(f"params must be a dict such as {{'r': 0.6}}, but got {params!r}.")
    if options.get("jump_rate") is not None and "jump_rate" not in (params or {}):
        params = {**(params or {}), "jump_rate": options.pop("jump_rate")}
    values = {name: _one_number(name, x) for name, x in (params or {}).items()}
    stages = () if species is None else parse_species(species)
    varying = options.get("fluctuations")
    recipe = Recipe(
        re.sub(r"\r\n?", "\n", equations),
        {name: 0.0 if is_traced(x) else float(x) for name, x in values.items()},
        [state for _, names in stages for state in names],
        sorted(map(str, varying)) if isinstance(varying, Mapping) else [],
        isinstance(options.get("gamma"), JumpSizes),
    )
    return typed_model(recipe, stages, values, options)


def typed_model(
    recipe: Recipe, species: Any, values: Mapping[str, Any], options: Mapping[str, Any]
) -> Blueprint:
    found, given = translated(recipe), {k: x for k, x in options.items() if x is not None}
    slots = [*found.typed.ties, *(name for name in values if name not in found.own)]
    for name in given:
        stem = name.removesuffix("_sq")
        fixed = name in found.options or any(
            re.fullmatch(rf"{re.escape(stem)}\d+", x) for x in slots
        )
        fixed |= name == "correlation" and bool({"fluctuations", "demographic"} & {*found.options})
        if fixed and name != "fluctuations":
            raise ValueError(f"The equations and params already set {name}. Leave out {name}=.")
    if isinstance(extra := given.get("fluctuations", {}), Mapping):
        given["fluctuations"] = {**found.options.get("fluctuations", {}), **extra}
    stages = tuple((name, tuple(x)) for name, x in species or ((x, [x]) for x in found.states))
    return Blueprint(
        Form(stages, ()).with_forcings(found.typed),
        {name: numeric(name, values.get(name, 0)) for name in found.own},
        found.options | given,
        found.functions | {"derived": None},
        {name: x for name, x in values.items() if name not in found.own},
    )
