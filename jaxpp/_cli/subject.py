"""What `jaxpp analyze` is asked about: a preset, a result, an experiment or a file of equations."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jaxpp as pp

from .._rarity.starts import default_start
from .._running.record import restore_model, run_arguments
from .experiment import read_experiment
from .missing_dt import with_dt
from .study import refuse_absurd
from .text_files import read_equations
from .typed_toml import has_lambda, spell

_SETTINGS = "u0 t1 dt burn_in paths key scheme sampler extinction_threshold".split()
_EQUATIONS = (".tex", ".txt")


class Subject(NamedTuple):
    model: pp.Model
    run: dict[str, Any]  # the settings that it comes with; a file of equations has none
    note: str = ""


def _assignments(texts: Sequence[str], own_lambda: bool) -> dict[str, float]:
    numbers: dict[str, float] = {}
    for text in texts:
        name, _, value = text.partition("=")
        try:
            number = float(value.replace("−", "-"))
        except ValueError:
            raise ValueError(
                f"--set takes NAME=NUMBER, such as sigma1=0.8, but got {text!r}."
            ) from None
        name = spell(name, own_lambda).strip()
        if numbers.setdefault(name, number) != number and not math.isnan(number):
            raise ValueError(f"--set gives {name} two values. Keep one.")
    return numbers


def _from_equations(path: Path, assignments: Sequence[str]) -> Subject:
    text = read_equations(path)
    changes = _assignments(assignments, has_lambda(text))
    params = {name: x for name, x in changes.items() if not name.startswith("u0_")}
    try:
        model = pp.Model.from_equations(text, params)
    except ValueError as error:
        message = str(error).removeprefix("equations, ")
        advice = "\nHere, params are given as --set NAME=NUMBER." * ("params" in message)
        raise ValueError(f"{path}, {message}{advice}") from None
    starts = {name.removeprefix("u0_"): x for name, x in changes.items() if name not in params}
    usual = dict(zip(model.states, default_start(model, None, True), strict=True))
    return Subject(model, {"u0": usual | starts} if starts else {})


def _stored(source: str) -> Subject:
    if source.lower().endswith(".nc"):
        settings = json.loads(pp.load(source).attrs.get("settings", "{}"))
        if not settings:
            raise ValueError(f"{source} holds no model. Give a result of a sweep or of jaxpp run.")
        run, note = run_arguments(settings["run"]), "This is the result's model, without its grid."
        run |= {"u0": tuple(run["u0"]), "paths": max(run["paths"], 2)}
        # A file may come from anyone, so it can set only what says how to simulate.
        kept = {name: run[name] for name in _SETTINGS if run.get(name) is not None}
        return Subject(restore_model(settings["model"], None), kept, note)
    if not source.lower().endswith(".toml") and not Path(source).is_file():
        preset = pp.preset(source)
        return Subject(
            preset.model, {"u0": preset.u0, "t1": preset.t1, "dt": preset.dt, "paths": 400}
        )
    experiment = read_experiment(Path(source))
    refuse_absurd(experiment)
    note = "This is the file's [model]; its [grid] is for jaxpp run." * bool(experiment.grid.axes)
    return Subject(experiment.model, with_dt(experiment).run, note)


def subject_of(source: str, assignments: Sequence[str]) -> Subject:
    """With the changes of --set."""
    if source.lower().endswith(_EQUATIONS):
        return _from_equations(Path(source), assignments)
    model, run, note = _stored(source)
    own = {spell(name, True): name for name in model.parameters}
    given = _assignments(assignments, has_lambda(model.equations or "") or "λ" in own.values())
    changes = {own.get(name, name): x for name, x in given.items()}
    start = (
        run["u0"]
        if isinstance(run["u0"], dict)
        else dict(zip(model.states, run["u0"], strict=True))
    )
    u0 = tuple(changes.pop(f"u0_{state}", start[state]) for state in model.states)
    return Subject(model.replace(**changes), run | {"u0": u0}, note)
