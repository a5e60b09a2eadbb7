"""Find the model that `jaxpp analyze` is asked about, and the settings that come with it.

The command's argument names a preset, a file of equations, an experiment file or a stored result.
"""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jaxpp as pp

from .._checks import per_state
from .._estimators.starts import default_start
from .._execution.grid import Grid
from .._io.run_record import restore_model, run_arguments
from .._io.text_files import read_equations
from .._io.typed_toml import has_lambda, spell
from .experiment import read_experiment
from .missing_dt import with_dt
from .study import refuse_absurd

# A result may come from anyone, so it can set only what says how to simulate.
_STORED_SETTINGS = "u0 t1 dt burn_in paths key scheme sampler extinction_threshold".split()
_PATHS_OF_A_PRESET = 400
_START = "u0_"  # before a state's name, in --set


class SubjectArguments(NamedTuple):
    """The arguments of the command that say what to analyse.

    Attributes:
        source: The name of a preset, or the path of a file.
        assignments: The values of --set, such as "sigma1=0.8".
        overrides: Those of --t1, --dt, --paths and --seed that were given, by name.
    """

    source: str
    assignments: Sequence[str]
    overrides: Mapping[str, float]


class Subject(NamedTuple):
    """What is to be analysed.

    Attributes:
        model: The model.
        run: The arguments that say how to simulate it. The studies choose any that are missing.
        note: Anything that the user should be told about these two.
    """

    model: pp.Model
    run: dict[str, Any]
    note: str = ""


def read_subject(arguments: SubjectArguments) -> Subject:
    """Read the preset or the file, and apply the command line's changes to it."""
    source, assignments, overrides = arguments
    path = Path(source)
    suffix = path.suffix.lower()
    if suffix in (".tex", ".txt"):
        subject = _from_equations(path, assignments)
    elif suffix == ".nc":
        subject = _with_assignments(_from_result(source), assignments)
    elif suffix == ".toml" or path.is_file():
        subject = _from_experiment(path, assignments, overrides)
    else:
        subject = _with_assignments(_from_preset(source), assignments)

    run = {**subject.run, **overrides}
    if "seed" in run:
        run.pop("key", None)  # A result stores its random key, which --seed replaces.
    return subject._replace(run=run)


def _parse_assignments(assignments: Sequence[str], own_lambda: bool) -> dict[str, float]:
    """Read the values of --set, with their names spelt out."""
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


def _with_assignments(subject: Subject, assignments: Sequence[str]) -> Subject:
    """Change the parameters and the start of a model that has all its numbers already."""
    model = subject.model
    own_names = {spell(name, own_lambda=True): name for name in model.parameters}
    own_lambda = has_lambda(model.equations or "") or "λ" in own_names.values()
    numbers = _parse_assignments(assignments, own_lambda)
    changes = {own_names.get(name, name): number for name, number in numbers.items()}

    start = dict(zip(model.states, per_state("u0", subject.run["u0"], model.states), strict=True))
    u0 = tuple(float(changes.pop(_START + state, start[state])) for state in model.states)
    return Subject(model.replace(**changes), subject.run | {"u0": u0}, subject.note)


def _from_equations(path: Path, assignments: Sequence[str]) -> Subject:
    text = read_equations(path)
    numbers = _parse_assignments(assignments, has_lambda(text))
    params = {name: number for name, number in numbers.items() if not name.startswith(_START)}
    try:
        model = pp.Model.from_equations(text, params)
    except ValueError as error:
        message = f"{path}, {str(error).removeprefix('equations, ')}"
        if "params" in str(error):
            message += "\nHere, params are given as --set NAME=NUMBER."
        raise ValueError(message) from None

    starts = {name.removeprefix(_START): numbers[name] for name in numbers if name not in params}
    if not starts:
        return Subject(model, {})
    usual = zip(model.states, map(float, default_start(model, None, True)), strict=True)
    return Subject(model, {"u0": dict(usual) | starts})


def _from_result(source: str) -> Subject:
    settings = json.loads(pp.load(source).attrs.get("settings", "{}"))
    if not settings:
        raise ValueError(f"{source} holds no model. Give a result of a sweep or of jaxpp run.")
    stored = run_arguments(settings["run"])
    run = {name: stored[name] for name in _STORED_SETTINGS if stored.get(name) is not None}
    run["paths"] = max(run["paths"], 2)  # One path has no standard error.
    model = restore_model(settings["model"], None)
    return Subject(model, run, "This is the result's model, without its grid.")


def _from_preset(name: str) -> Subject:
    preset = pp.preset(name)
    run = {"u0": preset.u0, "t1": preset.t1, "dt": preset.dt, "paths": _PATHS_OF_A_PRESET}
    return Subject(preset.model, run)


def _from_experiment(
    path: Path, assignments: Sequence[str], overrides: Mapping[str, Any]
) -> Subject:
    experiment = read_experiment(path)
    refuse_absurd(experiment)
    note = (
        "This is the file's [model]; its [grid] is for jaxpp run." if experiment.grid.axes else ""
    )
    model, run, _ = _with_assignments(Subject(experiment.model, experiment.run), assignments)

    # A missing step must suit the model and the horizon as the command line has changed them.
    changed = dataclasses.replace(experiment, model=model, run={**run, **overrides}, grid=Grid({}))
    return Subject(model, with_dt(changed).run, note)
