"""The numbers and options that `jaxpp analyze` takes from --params and from --set."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ConfigDict

from .._equations.edition import Edition
from .._equations.source import source_of
from .._io.typed_toml import read_document, spell
from .._model.options import option_names
from .._model.spellings import name_key, written_name
from .mistakes import KeyMistake, errors_located, unknown_key
from .parameter_csv import read_parameter_csv
from .schema import ModelOptions, Names, NumbersOrLaw, validated

START = "u0_"
"""Before a state's name, this names its density at t = 0."""

# These are options of a model, but in equations they are the names of parameters.
_ALSO_PARAMETERS = ("sigma", "sigma_sq", "gamma", "jump_rate")
_WORKBOOKS = (".xlsx", ".xls", ".ods", ".numbers")


class UserParameters(NamedTuple):
    """What the user gives besides the equations. Names are spelt as a keyboard has them.

    Attributes:
        params: The number, the array or the law of each parameter, and any starts such as u0_x.
        species: The states of each species, or None to let each state be a species.
        options: Any options of the model, such as `regimes`.
    """

    params: dict[str, Any]
    species: Any
    options: dict[str, Any]


class _ParameterFile(ModelOptions):
    """A TOML file of parameters. They may stand at its top, or under [params] or [parameters]."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, NumbersOrLaw]

    params: dict[str, NumbersOrLaw] = {}
    parameters: dict[str, NumbersOrLaw] = {}
    species: Names = None
    options: ModelOptions = ModelOptions.model_construct()


def read_parameters(
    path: Path | None, assignments: Sequence[str], own_lambda: bool
) -> UserParameters:
    """Read the file of --params, if there is one, and then let --set override its numbers.

    Args:
        path: The file.
        assignments: The values of --set, such as "sigma1=0.8".
        own_lambda: Whether the model has a parameter λ. If not, λ stands for `jump_rate`.
    """
    if path is None:
        from_file = UserParameters({}, None, {})
    elif path.suffix.lower() in _WORKBOOKS:
        raise ValueError(f'{path} is a workbook. Save its sheet as "CSV UTF-8", and give that.')
    elif path.suffix.lower() == ".toml":
        from_file = _from_toml(path, own_lambda)
    else:
        from_file = UserParameters(_from_csv(path, own_lambda), None, {})

    from_file = from_file._replace(params=_with_lambda_as_rate(from_file.params, own_lambda))
    from_flags = _with_lambda_as_rate(_from_assignments(assignments, own_lambda), own_lambda)
    overridden = set(map(name_key, from_flags))
    kept = {
        name: value for name, value in from_file.params.items() if name_key(name) not in overridden
    }
    return from_file._replace(params=kept | from_flags)


def _with_lambda_as_rate(params: dict[str, Any], own_lambda: bool) -> dict[str, Any]:
    """Take the word lambda for the jump rate wherever the letter λ would be taken for it."""
    if own_lambda or "lambda" not in params:
        return params
    if "jump_rate" in params:
        raise ValueError("Both lambda and jump_rate were given for the jump rate. Keep one.")
    return {"jump_rate" if name == "lambda" else name: value for name, value in params.items()}


def _from_assignments(assignments: Sequence[str], own_lambda: bool) -> dict[str, float]:
    numbers: dict[str, float] = {}
    for assignment in assignments:
        name, _, value = assignment.partition("=")
        name = spell(name, own_lambda).strip()
        try:
            number = float(value.replace("−", "-"))
        except ValueError:
            raise ValueError(
                f"--set takes NAME=NUMBER, such as sigma1=0.8, but got {assignment!r}."
            ) from None
        if name in numbers and numbers[name] != number:
            raise ValueError(f"--set gives {name} two values. Keep one.")
        numbers[name] = number
    return numbers


def _keyboard_spelling(name: str, own_lambda: bool) -> str:
    r"""Spell a name from a table as it is typed: sigma1 for σ₁ or $\sigma_1$, and u0_x for x(0)."""
    if "\\" in name or "$" in name:
        name = "".join(source_of(name, Edition(is_current=True), "a name").text.split())
    name = re.sub(r"\^[{⟮]?2[}⟯]?$", "²", name)
    name = re.sub(r"\^?[{⟮]?\*[}⟯]?$", "_star", name)
    if start := re.fullmatch(r"(.+)\(0\)", name):
        return START + _keyboard_spelling(start[1], own_lambda)
    return written_name(spell(name, own_lambda))


def _from_csv(path: Path, own_lambda: bool) -> dict[str, float]:
    numbers: dict[str, float] = {}
    for typed_name, value, line in read_parameter_csv(path):
        try:
            name = _keyboard_spelling(typed_name, own_lambda)
        except ValueError:  # It is LaTeX that cannot be read, and is refused below.
            name = typed_name
        if not name.isidentifier():
            raise ValueError(
                f"{path}, line {line}: {typed_name!r} is not the name of a parameter. Write it "
                "with letters, digits and _, as in sigma1."
            )
        if numbers.setdefault(name, value) != value:
            raise ValueError(f"{path}, line {line}: {name} already has another value. Keep one.")
    return numbers


def _from_toml(path: Path, own_lambda: bool) -> UserParameters:
    document = read_document(path, "file of parameters", own_lambda)
    if not document.data:
        raise document.error("The file has no parameters. Write a line for each, as in r = 0.6.")
    if "model" in document.data:
        raise document.error(
            "A file of parameters has no [model]. Put them at its top or under [params], and the "
            "species under [species]. An experiment file is analysed by itself, with no --params.",
            keys=[("model",)],
        )
    file = validated(document, _ParameterFile)
    at_top = {
        key: value
        for key, value in file.given().items()
        if key not in ("params", "parameters", "species", "options")
    }
    only_options = set(option_names()).difference(_ALSO_PARAMETERS)
    options_at_top = [key for key in at_top if key in only_options]

    options = file.options.given()
    with errors_located(document, "options"):
        for key in options:
            if key not in option_names():
                raise unknown_key(key, option_names(), "Parameters go under [params].")
            if key in options_at_top:
                raise KeyMistake(f"{key} is also at the top of the file. Keep one.", key)
    options |= {key: at_top.pop(key) for key in options_at_top}

    params: dict[str, Any] = {}
    for table in (at_top, file.params, file.parameters):
        if repeated := [key for key in table if key in params]:
            raise document.error(f"{repeated[0]} is given twice. Keep one.", keys=[(repeated[0],)])
        params |= table
    for name, value in params.items():
        if isinstance(value, str):
            raise document.error(
                f"{name} must be a number, a list or a law, but got the text {value!r}.",
                keys=[(name,)] if name in at_top else [("params", name), ("parameters", name)],
            )
    return UserParameters(params, file.species, options)
