"""Build a `Model` from the arguments of `Model.from_equations`, or from a stored record.

The user's `params` may hold numbers, arrays, laws of random jump sizes and Python functions. We
sort those out, have the text translated, and join the options that it sets with the user's own.

Some arguments can be placed only once the text is read, and reading needs them placed. There we
try the candidates in a fixed order, and the last attempt reports any mistake.
"""

import contextlib
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._checks import is_traced, real_array
from .._model.model import Blueprint, Model, model_from_blueprint, params_as_dict
from .._model.options import Arguments
from .._model.spellings import name_key
from .._model.structure import ModelStructure, Species, parse_species
from .._spelling import keyboard_name
from .._terms.forcing import Record, Values
from .._terms.marks import StatePartOfLaw
from .._terms.regimes import Regimes
from .._terms.size_laws import JumpSizes, Uniform
from .._tracing.rates import entry_names
from .recipe import Recipe
from .size_laws import (
    Laws,
    as_one_law,
    state_sizes,
    with_families,
    with_laws_by_name,
    with_one_mark,
)
from .translation import MissingParametersError, Translation, UserFunctions, translate

_OPTIONS_OF_THE_TEXT = ("diffusion", "jumps", "kernels")
# These bring Brownian motions of their own, whose correlations are then fixed by the text.
_OTHER_MOTIONS = {"fluctuations", "demographic", "diffusion"}
_LINE_END = re.compile(r"\r\n?")  # as Windows and old Macs write it
# A stored record holds its laws apart from its text. Any law can stand in until they are restored.
_STAND_IN_LAW = Uniform(0, 1)


def model_from_equations(equations: Any, params: Any, species: Any, options: Arguments) -> Model:
    """Check the arguments of `Model.from_equations`, and build the model."""
    if not isinstance(equations, str):
        raise ValueError(f"equations must be text, but got a {type(equations).__name__}.")
    params = params_as_dict(params)
    for name in params:
        if not (isinstance(name, str) and keyboard_name(name).isidentifier()) or name[0] == "_":
            raise ValueError(f"params has the name {name!r}; use letters, digits and _.")

    options = dict(options)
    for name in _OPTIONS_OF_THE_TEXT:
        if options.get(name) is not None:
            raise ValueError(
                f"Typed equations hold their own {name}. Write them there, and drop {name}=."
            )
    if options.get("jump_rate") is not None and "jump_rate" not in params:
        params["jump_rate"] = options.pop("jump_rate")

    params = with_laws_by_name(params)
    marks = options.pop("marks", None) or {}
    if not isinstance(marks, Mapping):
        raise ValueError(f"marks must map names to laws, but got {marks!r}.")
    laws = dict(marks) | {name: law for name, law in params.items() if isinstance(law, JumpSizes)}
    params = {name: value for name, value in params.items() if name not in laws}

    def read_with(**law_options: Any) -> Blueprint:
        return _read(equations, params, species, {**options, **law_options})

    has_gamma = options.get("gamma") is not None
    return model_from_blueprint(_place_laws(read_with, laws, has_gamma))


def model_of_record(record: Record) -> Model:
    """Build a stored model from its text. The caller restores its values and its other options."""
    recipe = Recipe.from_record(record["equations"])
    species = tuple((name, tuple(states)) for name, states in record["species"])
    return model_from_blueprint(_blueprint(recipe, species, recipe.params, {}, {}))


def _place_laws(read_with: Callable[..., Blueprint], laws: Laws, has_gamma: bool) -> Blueprint:
    """Give the laws to `gamma=` where they fit it, as its jumps are faster, and else to `marks=`.

    Args:
        read_with: Reads the text, with the options `marks` and `gamma` as its keyword arguments.
        laws: The user's laws, by name.
        has_gamma: Whether the user has given `gamma=` already.
    """
    # First: laws for gamma1, ..., gammaN, one for each state, as one law of N sizes.
    sizes = state_sizes(laws)
    is_complete = list(map(name_key, sizes)) == [f"gamma{i + 1}" for i in range(len(sizes))]
    # A lone gamma_1 or γ1 names a general mark like any other, and a seed must keep its paths.
    is_ordinary_mark = len(sizes) == 1 and sizes != ["gamma1"]
    if sizes and is_complete and not is_ordinary_mark and not has_gamma:
        joint_law = as_one_law([laws[name] for name in sizes])
        other_laws = {name: law for name, law in laws.items() if name not in sizes}
        if joint_law:
            with contextlib.suppress(ValueError):
                blueprint = read_with(marks=other_laws, gamma=joint_law)
                if len(blueprint.structure.states) == len(sizes):
                    return blueprint

    # Second: each law as a mark, under its own name.
    try:
        return read_with(marks=with_one_mark(laws))
    except MissingParametersError as error:
        member_laws = with_families(laws, error.names)
        if member_laws.keys() == laws.keys():
            raise

    # Third: the text has h1, h2, ... and params one law h for that family. If the family is gamma,
    # its law may fit gamma= as it stands.
    families = [name for name in laws if name not in member_laws]
    if list(map(name_key, families)) == ["gamma"] and not has_gamma:
        other_laws = {name: law for name, law in laws.items() if name in member_laws}
        with contextlib.suppress(ValueError):
            return read_with(marks=other_laws, gamma=laws[families[0]])
    return read_with(marks=with_one_mark(member_laws))


def _read(equations: str, params: Arguments, species: Any, options: dict[str, Any]) -> Blueprint:
    """Read the text. `params` holds numbers, arrays and functions, and `options` any laws."""
    functions = {name: value for name, value in params.items() if callable(value)}
    numbers = {name: value for name, value in params.items() if name not in functions}
    values, array_entries = _single_numbers(numbers)
    parsed_species = () if species is None else parse_species(species)
    fluctuations = options.get("fluctuations")
    recipe = Recipe(
        text=_LINE_END.sub("\n", equations),
        params={name: 0.0 if is_traced(value) else float(value) for name, value in values.items()},
        states=[state for _, states in parsed_species for state in states],
        varying=sorted(map(str, fluctuations)) if isinstance(fluctuations, Mapping) else [],
        marked=isinstance(options.get("gamma"), JumpSizes),
        signed=_signed_names(options.pop("signed", None)),
        marks=sorted(options["marks"]) or None,
        entries=array_entries or None,
        functions=sorted(functions) or None,
    )
    try:
        return _blueprint(recipe, parsed_species, values, options, functions)
    except ValueError:
        if options.get("regimes") is None:
            raise

    # The text may need the regimes, for a coefficient such as r(ξ(t)).
    recipe = recipe._replace(switching=True)
    try:
        return _blueprint(recipe, parsed_species, values, options, functions)
    except MissingParametersError as error:
        # A parameter that every regime sets need not be in params too.
        in_regimes = _set_by_every_regime(options["regimes"])
        spellings = {name_key(name): name for name in in_regimes}
        names = [spellings[key] for key in map(name_key, error.names) if key in spellings]
        if not names:
            raise
    supplied, _ = _single_numbers({name: in_regimes[name] for name in names})
    recipe = recipe._replace(params=recipe.params | {name: float(supplied[name]) for name in names})
    return _blueprint(recipe, parsed_species, values | supplied, options, functions)


def _single_numbers(params: Arguments) -> tuple[dict[str, Any], list[str]]:
    """Return each number by its name, and the names, such as a1_2, of those that were in arrays."""
    values: dict[str, Any] = {}
    array_entries: list[str] = []
    for name, value in params.items():
        array = real_array(name, value)
        if np.ndim(array) > 2 or not (is_traced(array) or np.all(np.isfinite(array))):
            raise ValueError(
                f"{name} must be one finite number, a vector or a matrix, but got {value!r}."
            )
        names = entry_names(name, np.shape(array))
        for entry in names:
            if entry in values or (entry != name and entry in params):
                raise ValueError(f"params has {entry} by itself, and also in an array. Keep one.")
        if np.ndim(array):
            values |= zip(names, array.ravel(), strict=True)
            array_entries += names
        else:
            values[name] = array
    return values, array_entries


def _signed_names(signed: Any) -> list[str] | None:
    """Check the argument `signed`, which is one name or a list of names."""
    if signed is None:
        return None
    names = [signed] if isinstance(signed, str) else signed
    if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
        raise ValueError(
            f"signed must list the names of equations, such as ['r'], but got {signed!r}."
        )
    return list(names)


def _set_by_every_regime(regimes: Any) -> dict[str, Any]:
    """Return the first regime's value of each scalar parameter that all the regimes set.

    The argument has not been checked yet. If it is malformed, the model will say so later.
    """
    if not isinstance(regimes, Regimes) or not isinstance(regimes.params, list | tuple):
        return {}
    if not regimes.params or not all(isinstance(regime, Mapping) for regime in regimes.params):
        return {}
    first, *others = regimes.params
    return {
        name: value
        for name, value in first.items()
        if not np.ndim(value) and all(name in other for other in others)
    }


def _blueprint(
    recipe: Recipe, species: Species, values: Values, options: Arguments, functions: UserFunctions
) -> Blueprint:
    """Translate the recipe, and join the result with the user's values and options."""
    translation = translate(recipe, functions)
    roles = translation.parameters
    spent = {leaf.value for leaf in roles.spent}
    # A hidden parameter has no value of the user's. It holds 0 until its formula is applied.
    params = {name: real_array(name, values.get(name, 0)) for name in roles.own}
    singles = {
        name: value for name, value in values.items() if name not in params and name not in spent
    }

    user_options = {name: value for name, value in options.items() if value is not None}
    marks = _take_marks(recipe, translation, user_options)
    _refuse_options_set_twice(user_options, translation, [*roles.ties.names, *singles])
    fluctuations = user_options.get("fluctuations", {})
    if isinstance(fluctuations, Mapping):
        from_text = translation.options.get("fluctuations", {})
        user_options["fluctuations"] = {**from_text, **fluctuations}

    species = species or tuple((state, (state,)) for state in translation.states)
    return Blueprint(
        structure=ModelStructure(species, ties=roles.ties, source=translation.source),
        params=params,
        options=translation.options | user_options | {"marks": marks or None},
        functions=translation.functions | {"derived": None},
        singles=singles,
    )


def _take_marks(recipe: Recipe, translation: Translation, options: dict[str, Any]) -> Laws:
    """Remove from `options` the laws that general jumps draw from, and name them as a run does."""
    roles = translation.parameters
    laws = dict.fromkeys(recipe.marks or (), _STAND_IN_LAW) | options.pop("marks", {})
    marks = {f"_{name}" if name in roles.renamed_marks else name: law for name, law in laws.items()}
    if roles.sizes_from_gamma:
        joint_law = options.pop("gamma", _STAND_IN_LAW)
        for name, state in roles.sizes_from_gamma.items():
            marks[name] = StatePartOfLaw(joint_law, tuple(translation.states), state)
    return marks


def _refuse_options_set_twice(
    options: Arguments, translation: Translation, already_set: list[str]
) -> None:
    """Refuse an option that the text has set, whole or through a parameter such as sigma1."""
    for name in options:
        if name == "fluctuations":  # the user's are added to those of the text
            continue
        numbered = re.compile(rf"{re.escape(name.removesuffix('_sq'))}\d+")
        is_set = name in translation.options or any(map(numbered.fullmatch, already_set))
        if is_set or (name == "correlation" and _OTHER_MOTIONS & translation.options.keys()):
            raise ValueError(f"The equations and params already set {name}. Leave out {name}=.")
