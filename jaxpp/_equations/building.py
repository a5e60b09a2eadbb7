"""Check the arguments of `Model.from_equations`, and gather what the model is built of."""

import contextlib
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._checks import is_data_frame, is_series, is_traced, real_array
from .._model.structure import ModelStructure, parse_species
from .._spelling import keyboard_name
from .._terms.marks import StatePartOfLaw
from .._terms.regimes import Regimes
from .._terms.size_laws import JumpSizes, Uniform
from .._tracing.rates import entry_names
from .names import key
from .size_laws import as_one_law, state_sizes, with_families, with_laws_by_name, with_one_mark
from .translation import LackingParameters, Recipe, translated

_SET_BY_THE_TEXT = ("diffusion", "jumps", "kernels")


class Blueprint(NamedTuple):
    """All that a `Model` is built of."""

    structure: ModelStructure
    arrays: Mapping[str, Any]  # the user's own parameters
    options: Mapping[str, Any]
    functions: Mapping[str, Any]
    singles: Mapping[str, Any]  # the parameters that belong to forcings


def _numbers(params: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Each number by its name, with an array's entries as a1_2; and the names of those entries."""
    values, entries = dict[str, Any](), list[str]()
    for name, given in params.items():
        found = real_array(name, given)
        if np.ndim(found) > 2 or not (is_traced(found) or np.all(np.isfinite(found))):
            raise ValueError(
                f"{name} must be one finite number, a vector or a matrix, but got {given!r}."
            )
        names = entry_names(name, np.shape(found))
        for entry in (x for x in names if x in values or (x != name and x in params)):
            raise ValueError(f"params has {entry} by itself, and also in an array. Keep one.")
        values |= zip(names, found.ravel() if np.ndim(found) else [found], strict=True)
        entries += names * (np.ndim(found) > 0)
    return values, entries


def _named_lines(given: Any) -> list[str] | None:
    names = [given] if isinstance(given, str) else given
    if names is not None and not (
        isinstance(names, list | tuple) and all(isinstance(x, str) for x in names)
    ):
        raise ValueError(
            f"signed must list the names of equations, such as ['r'], but got {given!r}."
        )
    return None if names is None else list(names)


def _in_every_regime(regimes: Any) -> dict[str, Any]:
    """By key, the name and the first value of each parameter that all the regimes set."""
    sets = (
        regimes.params
        if isinstance(regimes, Regimes) and isinstance(regimes.params, list | tuple)
        else ()
    )
    if not sets or not all(isinstance(x, Mapping) for x in sets):
        return {}
    return {
        key(name): (name, x)
        for name, x in sets[0].items()
        if all(name in y for y in sets) and not np.ndim(x)
    }


def from_equations(equations: Any, params: Any, species: Any, options: dict[str, Any]) -> Blueprint:
    if not isinstance(equations, str):
        raise ValueError(f"equations must be text, but got a {type(equations).__name__}.")
    params = dict(params) if is_series(params) or is_data_frame(params) else params
    if not isinstance(params, Mapping | None):
        raise ValueError(f"params must be a dict such as {{'r': 0.6}}, but got {params!r}.")
    params, options = dict(params or {}), dict(options)
    for name in params:
        if not (isinstance(name, str) and keyboard_name(name).isidentifier()) or name.startswith(
            "_"
        ):
            raise ValueError(f"params has the name {name!r}; use letters, digits and _.")
    for name in (name for name in _SET_BY_THE_TEXT if options.get(name) is not None):
        raise ValueError(
            f"Typed equations hold their own {name}. Write them there, and drop {name}=."
        )
    if options.get("jump_rate") is not None and "jump_rate" not in params:
        params["jump_rate"] = options.pop("jump_rate")
    params = with_laws_by_name(params)
    laws = {name: x for name, x in params.items() if isinstance(x, JumpSizes)}
    if not isinstance(marks := options.pop("marks", None) or {}, Mapping):
        raise ValueError(f"marks must map names to laws, but got {marks!r}.")
    others = {name: x for name, x in params.items() if name not in {*marks, *laws}}

    def blueprint(laws: Mapping[str, Any], **further: Any) -> Blueprint:
        return _blueprint(equations, others, species, options | further | {"marks": laws})

    return _with_laws(blueprint, {**marks, **laws}, has_gamma=options.get("gamma") is not None)


def _with_laws(
    blueprint: Callable[..., Blueprint], laws: Mapping[str, Any], has_gamma: bool
) -> Blueprint:
    """Give the laws to `gamma=` where they fit it, since its jumps are stepped much faster.

    Only reading the text tells whether they fit. If it fails, the general way reports any mistake.
    """
    sizes = state_sizes(laws)
    rest = {name: law for name, law in laws.items() if name not in sizes}
    is_complete = list(map(key, sizes)) == [f"gamma{i + 1}" for i in range(len(sizes))]
    # A lone gamma_1 or γ1 names a general mark like any other, and a seed must keep its paths.
    is_ordinary = len(sizes) == 1 and sizes != ["gamma1"]
    may_fit = sizes and is_complete and not is_ordinary and not has_gamma
    if may_fit and (joint := as_one_law([laws[name] for name in sizes])):
        with contextlib.suppress(ValueError):
            fitted = blueprint(rest, gamma=joint)
            if len(fitted.structure.states) == len(sizes):
                return fitted

    try:
        return blueprint(with_one_mark(laws))
    except LackingParameters as error:
        spread = with_families(laws, error.names)
        if spread.keys() == laws.keys():
            raise
    families = [name for name in laws if name not in spread]
    if list(map(key, families)) == ["gamma"] and not has_gamma:
        with contextlib.suppress(ValueError):
            rest = {name: law for name, law in laws.items() if name in spread}
            return blueprint(rest, gamma=laws[families[0]])
    return blueprint(with_one_mark(spread))


def _blueprint(
    equations: str, params: Mapping[str, Any], species: Any, options: dict[str, Any]
) -> Blueprint:
    """`params` holds numbers and functions, and the laws are among the options."""
    laws = options["marks"]
    functions = {name: x for name, x in params.items() if callable(x)}
    values, entries = _numbers({k: x for k, x in params.items() if k not in functions})
    stages = () if species is None else parse_species(species)
    varying = options.get("fluctuations")
    recipe = Recipe(
        re.sub(r"\r\n?", "\n", equations),
        {name: 0.0 if is_traced(x) else float(x) for name, x in values.items()},
        [state for _, names in stages for state in names],
        sorted(map(str, varying)) if isinstance(varying, Mapping) else [],
        isinstance(options.get("gamma"), JumpSizes),
        _named_lines(options.pop("signed", None)),
        sorted(laws) or None,
        entries or None,
        sorted(functions) or None,
    )
    try:
        return typed_model(recipe, stages, values, options, functions)
    except ValueError:
        if options.get("regimes") is None:
            raise
    # The regimes may be what the text needs: for r(ξ(t)), or for the only values that r has.
    recipe, known = recipe._replace(switching=True), _in_every_regime(options["regimes"])
    try:
        return typed_model(recipe, stages, values, options, functions)
    except LackingParameters as error:
        if not (further := dict(known[key(x)] for x in error.names if key(x) in known)):
            raise
    values |= _numbers(further)[0]
    recipe = recipe._replace(params=recipe.params | {x: float(values[x]) for x in further})
    return typed_model(recipe, stages, values, options, functions)


def typed_model(
    recipe: Recipe,
    species: Any,
    values: Mapping[str, Any],
    options: Mapping[str, Any],
    functions: Mapping[str, Callable[..., Any]] | None = None,
) -> Blueprint:
    found, given = (
        translated(recipe, functions),
        {k: x for k, x in options.items() if x is not None},
    )
    values = {name: x for name, x in values.items() if name not in found.spent}
    # A stored record names its laws itself, and any law can hold their place until then.
    law = given.pop("gamma", Uniform(0, 1)) if found.sizes else None
    marks = dict.fromkeys(recipe.marks or (), Uniform(0, 1)) | given.pop("marks", {})
    marks = {f"_{name}" if name in found.moved_marks else name: x for name, x in marks.items()}
    marks |= {name: StatePartOfLaw(law, tuple(found.states), i) for name, i in found.sizes.items()}  # type: ignore[arg-type]
    slots = [*found.typed.ties, *(name for name in values if name not in found.own)]
    for name in given:
        stem = name.removesuffix("_sq")
        fixed = name in found.options or any(
            re.fullmatch(rf"{re.escape(stem)}\d+", x) for x in slots
        )
        fixed |= name == "correlation" and bool(
            {"fluctuations", "demographic", "diffusion"} & {*found.options}
        )
        if fixed and name != "fluctuations":
            raise ValueError(f"The equations and params already set {name}. Leave out {name}=.")
    if isinstance(extra := given.get("fluctuations", {}), Mapping):
        given["fluctuations"] = {**found.options.get("fluctuations", {}), **extra}
    stages = tuple((name, tuple(x)) for name, x in species or ((x, [x]) for x in found.states))
    return Blueprint(
        ModelStructure(stages, ()).with_forcings(found.typed),
        {name: real_array(name, values.get(name, 0)) for name in found.own},
        found.options | given | {"marks": marks or None},
        found.functions | {"derived": None},
        {name: x for name, x in values.items() if name not in found.own},
    )


def model_of_record(record: Mapping[str, Any]) -> Any:
    """Read again the typed equations of a stored model."""
    from .._model.model import model_from_blueprint

    recipe = Recipe(*map(record["equations"].get, Recipe._fields))
    return model_from_blueprint(typed_model(recipe, record["species"], recipe.params, {}))
