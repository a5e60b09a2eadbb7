"""Turn an experiment file into the model and the arguments of a study. A file never runs code."""

import difflib
import inspect
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import jaxpp as pp

from .._checks import choice, whole_number
from .._equations.averages import expression_of
from .._estimators.first_run import choose_t1_and_dt
from .._estimators.starts import default_start
from .._execution.grid import Grid, check_points, parse_grid, with_parameters_enabled
from .._execution.run import build_run
from .._io.typed_toml import Document, read_document, spell
from .._model.model import structure_of, values_of
from .._model.options import configure, option_names
from .._model.published import PUBLISHED
from .._slopes.parameter_names import expand_names
from .schema import OPTIONS, ExperimentFile, KeyMistake, Version, unknown_key, validated

_SOURCES_OF_A_MODEL = ("preset", "type", "equations")
_DEFAULT_PATHS = 256
_DEFAULT_TOLERANCE = 0.005  # of the step's bias, where dt is left out

# Until dt is chosen, a run is checked with this fraction of t1: short enough for any delay or
# period, and within the limit of 1e9 steps.
_PROVISIONAL_STEP = 2e-9


@dataclass(frozen=True)
class Experiment:
    """A checked experiment file.

    Attributes:
        run: The arguments that say how to simulate. It lacks dt if that is still to be chosen.
        tolerance: The bias that a chosen dt may have.
        options: The study's other arguments. They override `run`, and None lets the study choose.
    """

    document: Document
    kind: str
    title: str
    model: pp.Model
    grid: Grid
    run: dict[str, Any]
    tolerance: float
    options: dict[str, Any]


def _keys_named_in(message: str, table: dict[str, Any]) -> list[str]:
    """Return the keys that a message of the library is about, which its first sentence names."""
    sentence = re.split(r"(?<=[\w')\]])\. ", message)[0]
    # A state's number may follow a key, as in sigma2 for sigma.
    names = {*re.findall(r"(?<![\w-])\w+", sentence)}
    names |= {name.rstrip("0123456789") for name in names}
    # "a" is a common parameter, but more often the article.
    if not sentence.startswith("a ") and "'a'" not in sentence:
        names.discard("a")
    return [key for key in table if key in names or repr(key) in sentence]


@contextmanager
def located(document: Document, *sections: str) -> Iterator[None]:
    """Add the file and the line to an error about a key in one of these sections."""
    try:
        yield
    except KeyMistake as error:
        keys = [(sections[0], key) for key in error.keys]
        raise document.error(str(error), sections[0], keys) from None
    except ValueError as error:
        # A model or a study knows nothing of files, but it names the argument at fault.
        for section in sections:
            if named := _keys_named_in(str(error), document.data.get(section, {})):
                keys = [(section, key) for key in named[:2]]
                raise document.error(str(error), section, keys) from None
        raise document.error(str(error), sections[0] if len(sections) == 1 else "") from None


def _rates_of(model_class: type[pp.Model]) -> dict[str, inspect.Parameter]:
    """Return the arguments that belong to a built-in model alone."""
    parameters = inspect.signature(model_class.__init__).parameters
    return {name: entry for name, entry in parameters.items() if entry.kind is entry.KEYWORD_ONLY}


def _with_changes(model: pp.Model, changes: dict[str, Any]) -> pp.Model:
    """Do as `model.replace`, but suggest options too for a misspelt key."""
    structure = structure_of(model)
    options = {key: value for key, value in changes.items() if key in option_names()}
    structure_with_options, *_ = configure(structure, values_of(model), options, {})
    parameters = [name for name, x in structure_with_options.variables.items() if x.state is None]
    known = dict.fromkeys([*_rates_of(type(model)), *option_names(), *parameters])
    for key in changes:
        if key not in known and key not in structure.table:
            raise unknown_key(key, known)
    return model.replace(**changes)


def _typed_model(table: dict[str, Any]) -> pp.Model:
    known = ["equations", "params", "species", *option_names()]
    for key in table:
        if key not in known:
            raise unknown_key(key, known, "Parameters go under [model.params].")
    return pp.Model.from_equations(**table)


def _published_model(name: str, table: dict[str, Any]) -> pp.Model:
    model_class = PUBLISHED[choice("type", name, PUBLISHED)]
    rates = _rates_of(model_class)
    given_rates = {key: value for key, value in table.items() if key in rates}
    changes = {key: value for key, value in table.items() if key not in rates}

    missing = [
        key for key, rate in rates.items() if rate.default is rate.empty and key not in table
    ]
    if missing:
        for key in changes:
            if difflib.get_close_matches(key.lower(), [rate.lower() for rate in missing]):
                raise unknown_key(key, rates)
        raise KeyMistake(f"{model_class.__name__} also needs {', '.join(missing)}.", "type")
    return _with_changes(model_class(**given_rates), changes)


def _model(table: dict[str, Any]) -> tuple[pp.Model, pp.Preset | None]:
    """Build the model of [model], and return it with its preset if it has one."""
    sources = [key for key in _SOURCES_OF_A_MODEL if key in table]
    if len(sources) > 1:
        first, second = sources[:2]
        raise KeyMistake(f"Both {first} and {second} were given. Keep one of them.", first, second)

    if "equations" in table:
        return _typed_model(table), None
    if "type" in table:
        return _published_model(table.pop("type"), table), None
    if "preset" in table:
        preset = pp.preset(table.pop("preset"))
        return _with_changes(preset.model, table), preset

    for source in _SOURCES_OF_A_MODEL:
        if misspelt := difflib.get_close_matches(source, list(table)):
            raise unknown_key(misspelt[0], _SOURCES_OF_A_MODEL)
    raise ValueError(
        f'Give preset (such as "wu-yuan/fig3"), type ({", ".join(PUBLISHED)}) or equations.'
    )


def _refuse_unused_keys(kind: str, given: dict[str, Any], options: dict[str, Any]) -> None:
    """Refuse the keys of [run] that the rest of the file would leave without an effect."""
    if kind == "long_run":
        for key in ("tolerance", "extinction_threshold"):
            if key in given:
                message = f"{key} has no part in a long run. Leave it out, and see rtol."
                raise KeyMistake(message, key)
        if "t1" in given and "wrt" in options:
            message = 't1 would give the slopes of a finite window. Use kind = "sensitivity".'
            raise KeyMistake(message, "t1")
    if "tolerance" in given and "rate_tolerance" in options:
        message = "tolerance is for choosing dt, which rate_tolerance does. Keep one."
        raise KeyMistake(message, "tolerance")
    if "tolerance" in given and "dt" in given:
        message = "tolerance is for choosing dt, which is given. Keep one of them."
        raise KeyMistake(message, "tolerance", "dt")


def _first_pass(model: pp.Model, grid: Grid, run: dict[str, Any]) -> dict[str, Any]:
    """Return the start, horizon and step with which a study that chooses its own will begin."""
    u0 = default_start(model, run.get("u0"), True)
    t1, dt = choose_t1_and_dt(
        with_parameters_enabled(model, grid.axes),
        grid,
        t1=run.get("t1"),
        dt=run.get("dt"),
        burn_in=0.0,
        u0=u0,
    )
    return {"u0": tuple(u0) if isinstance(u0, np.ndarray) else u0, "t1": t1, "dt": dt}


def _run_arguments(
    file: ExperimentFile, model: pp.Model, preset: pp.Preset | None, grid: Grid
) -> dict[str, Any]:
    """Complete [run] with its defaults."""
    given = file.run.given()
    _refuse_unused_keys(file.kind, given, file.options)
    given.pop("tolerance", None)

    defaults: dict[str, Any] = {}
    if file.kind == "long_run":
        defaults = _first_pass(model, grid, given)
    elif "rate_tolerance" in file.options:
        defaults = _first_pass(model, grid, {"u0": preset.u0 if preset else None} | given)
    elif preset:
        defaults = {"u0": preset.u0, "t1": preset.t1}
    run = defaults | {"paths": _DEFAULT_PATHS} | given

    if missing := [key for key in ("u0", "t1") if key not in run]:
        raise ValueError(f"[run] needs {' and '.join(missing)}, as there is no preset.")
    if file.kind != "simulate":
        whole_number("paths", run["paths"], minimum=2)  # One path has no standard error.
    return run


def _study_options(
    file: ExperimentFile, options: dict[str, Any], model: pp.Model
) -> dict[str, Any]:
    """Turn [options] into the study's arguments."""
    if "wrt" in options:
        listed = options["wrt"] if isinstance(options["wrt"], list) else [options["wrt"]]
        names = [spell(str(name), "lambda" in model.parameters) for name in listed]
        options["wrt"] = expand_names(model, names, False)
    if "average" in options:
        expression_of(model, options["average"])  # so that a mistake shows before the work

    study_may_choose: tuple[str, ...] = ()
    if "rate_tolerance" in options:
        options["tolerance"] = options.pop("rate_tolerance")
        study_may_choose = ("t1", "dt", "paths")
    if file.kind == "long_run":
        study_may_choose = ("u0", "t1", "dt", "paths")
    return options | {key: None for key in study_may_choose if key not in file.run.given()}


def read_experiment(path: Path) -> Experiment:
    document = read_document(path)
    validated(document, Version)
    file = validated(document, ExperimentFile)
    options = validated(document, OPTIONS[file.kind], "options").given()

    with located(document, "model"):
        model, preset = _model(file.model.given())
    with located(document, "grid"):
        grid = parse_grid(model, file.grid) if file.grid else Grid({})
    with located(document, "run", "model", "grid"):
        run = _run_arguments(file, model, preset, grid)
        settings = {"dt": run["t1"] * _PROVISIONAL_STEP} | run
        del settings["paths"]
        provisional_run = build_run(with_parameters_enabled(model, grid.axes), **settings)
    with located(document, "grid"):
        check_points(provisional_run, grid)
    with located(document, "options"):
        options = _study_options(file, options, model)

    tolerance = file.run.tolerance or _DEFAULT_TOLERANCE
    return Experiment(document, file.kind, file.title, model, grid, run, tolerance, options)
