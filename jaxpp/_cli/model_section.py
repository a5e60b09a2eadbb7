"""Build the model that the [model] section of an experiment file describes.

The section starts from one of three keys: `preset`, the name of a paper's figure; `type`, the name
of a built-in model; or `equations`. Its other keys are parameters and options of that model.
"""

import difflib
import inspect
from typing import Any

import jaxpp as pp

from .._checks import choice
from .._model.model import structure_of, values_of
from .._model.options import configure, option_names
from .._model.published import PUBLISHED
from .mistakes import KeyMistake, unknown_key

_SOURCES_OF_A_MODEL = ("preset", "type", "equations")


def build_model(section: dict[str, Any]) -> tuple[pp.Model, pp.Preset | None]:
    """Return the model, and the preset from which it comes if there is one."""
    sources = [key for key in _SOURCES_OF_A_MODEL if key in section]
    if len(sources) > 1:
        first, second, *_ = sources
        raise KeyMistake(f"Both {first} and {second} were given. Keep one of them.", first, second)
    other_keys = {key: value for key, value in section.items() if key not in sources}

    if "equations" in section:
        return _typed_model(section), None
    if "type" in section:
        return _built_in_model(section["type"], other_keys), None
    if "preset" in section:
        preset = pp.preset(section["preset"])
        return with_changes(preset.model, other_keys), preset

    for source in _SOURCES_OF_A_MODEL:
        if misspellings := difflib.get_close_matches(source, list(section)):
            raise unknown_key(misspellings[0], _SOURCES_OF_A_MODEL)
    raise ValueError(
        'The file names no model. Give preset (such as "wu-yuan/fig3"), type '
        f"({', '.join(PUBLISHED)}) or equations."
    )


def _typed_model(section: dict[str, Any]) -> pp.Model:
    known = ["equations", "params", "species", *option_names()]
    for key in section:
        if key not in known:
            raise unknown_key(key, known, "Parameters go under [model.params].")
    return pp.Model.from_equations(**section)


def _rates_of(model_class: type[pp.Model]) -> dict[str, inspect.Parameter]:
    """Return the arguments that belong to a built-in model alone, such as its growth rate r."""
    arguments = inspect.signature(model_class.__init__).parameters
    return {
        name: argument
        for name, argument in arguments.items()
        if argument.kind is argument.KEYWORD_ONLY
    }


def _built_in_model(name: str, keys: dict[str, Any]) -> pp.Model:
    """Build a model such as WuYuan from its rates, and then apply the other keys to it."""
    model_class = PUBLISHED[choice("type", name, PUBLISHED)]
    rates = _rates_of(model_class)
    given_rates = {key: value for key, value in keys.items() if key in rates}
    changes = {key: value for key, value in keys.items() if key not in rates}

    missing = [key for key, rate in rates.items() if rate.default is rate.empty and key not in keys]
    if missing:
        # A rate that seems to be missing may only be misspelt, or be in the wrong case.
        for key in changes:
            if difflib.get_close_matches(key.lower(), [rate.lower() for rate in missing]):
                raise unknown_key(key, rates)
        raise KeyMistake(f"{model_class.__name__} also needs {', '.join(missing)}.", "type")
    return with_changes(model_class(**given_rates), changes)


def with_changes(model: pp.Model, changes: dict[str, Any]) -> pp.Model:
    """Do as `model.replace`, but for a misspelt key suggest options as well as parameters."""
    structure = structure_of(model)
    # An option brings parameters of its own, such as gamma1_sd with a law for gamma.
    options = {key: value for key, value in changes.items() if key in option_names()}
    structure_with_options, *_ = configure(structure, values_of(model), options, {})
    parameters = [
        name
        for name, variable in structure_with_options.variables.items()
        if variable.state is None  # The others are starts, such as u0_x.
    ]

    known = dict.fromkeys([*_rates_of(type(model)), *option_names(), *parameters])
    for key in changes:
        if key not in known and key not in structure.table:
            raise unknown_key(key, known)
    return model.replace(**changes)
