"""Turn an experiment file into a model and the arguments of a study. A file never runs code.

schema.py has checked each key by itself. Here we build the model and the grid, fill in the
defaults, and check that the sections agree, so that every mistake shows before any work is done.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import jaxpp as pp

from .._checks import whole_number
from .._equations.averages import expression_of
from .._estimators.first_run import choose_t1_and_dt
from .._estimators.starts import default_start
from .._execution.grid import Grid, check_points, parse_grid, with_parameters_enabled
from .._execution.run import Run, build_run
from .._io.typed_toml import Document, read_document, spell
from .._model.model import structure_of
from .._slopes.parameter_names import expand_names
from .._studies.viability import checked_levels
from .mistakes import KeyMistake, errors_located
from .model_section import build_model
from .schema import (
    EXTINCTION_KINDS,
    EXTINCTION_RUN_KEYS,
    OPTIONS,
    ExperimentFile,
    Version,
    validated,
)

_DEFAULT_PATHS = 256
_DEFAULT_TOLERANCE = 0.005  # of the step's bias, where dt is left out

# Until dt is chosen, a run is checked with a step of this fraction of t1. That is short enough for
# any delay or period, and within the limit of 1e9 steps.
_PROVISIONAL_STEP = 2e-9


@dataclass(frozen=True)
class Experiment:
    """A checked experiment file.

    Attributes:
        document: The file itself, for messages that name one of its lines.
        kind: The study to run, such as "sweep".
        title: The title of the picture; empty if the file gives none.
        model: The model of [model].
        grid: The parameters to vary. It has no axes if the file has no [grid].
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


def read_experiment(path: Path) -> Experiment:
    """Read and check an experiment file, or raise a ValueError that names the faulty line."""
    document = read_document(path)
    validated(document, Version)  # first, since a later format may have keys that we do not know
    file = validated(document, ExperimentFile)
    options = validated(document, OPTIONS[file.kind], "options").given()

    with errors_located(document, "model"):
        model, preset = build_model(file.model.given())
    with errors_located(document, "grid"):
        grid = parse_grid(model, file.grid) if file.grid else Grid({})
    with errors_located(document, "run", "model", "grid"):
        run = _run_arguments(file, model, preset, grid)
        provisional_run = _provisional_run(file.kind, model, grid, run)
    with errors_located(document, "grid"):
        check_points(provisional_run, grid)
    with errors_located(document, "options"):
        options = _study_options(file, options, model)

    return Experiment(
        document=document,
        kind=file.kind,
        title=file.title,
        model=model,
        grid=grid,
        run=run,
        tolerance=file.run.tolerance or _DEFAULT_TOLERANCE,
        options=options,
    )


def _run_arguments(
    file: ExperimentFile, model: pp.Model, preset: pp.Preset | None, grid: Grid
) -> dict[str, Any]:
    """Complete [run] with its defaults."""
    section = file.run.given()
    if file.kind in EXTINCTION_KINDS:
        return _extinction_run_arguments(file, model, preset, grid)
    _refuse_unused_keys(file.kind, section, file.options)
    section.pop("tolerance", None)  # It serves to choose dt, and is no argument of the study.

    defaults: dict[str, Any] = {}
    if file.kind == "long_run":
        defaults = _first_settings(model, grid, section)
    elif "rate_tolerance" in file.options:
        start_of_preset = {"u0": preset.u0} if preset else {}
        defaults = _first_settings(model, grid, start_of_preset | section)
    elif preset:
        defaults = {"u0": preset.u0, "t1": preset.t1}
    run = defaults | {"paths": _DEFAULT_PATHS} | section

    if missing := [key for key in ("u0", "t1") if key not in run]:
        raise ValueError(
            f"[run] needs {' and '.join(missing)}, as there is no preset. u0 lists the density of "
            "each state at the start, and t1 is the time at which the paths end."
        )
    if file.kind != "simulate":
        whole_number("paths", run["paths"], minimum=2)  # One path has no standard error.
    return run


def _extinction_run_arguments(
    file: ExperimentFile, model: pp.Model, preset: pp.Preset | None, grid: Grid
) -> dict[str, Any]:
    """Check [run] for a risk or a time of extinction, and add settings that serve for checks."""
    section = file.run.given()
    for key in section:
        if key not in EXTINCTION_RUN_KEYS:
            raise KeyMistake(f"{key} has no part in {file.kind}. Leave it out.", key)
    if "extinction_threshold" not in section:
        raise ValueError(f"[run] needs extinction_threshold, the level, for {file.kind}.")
    if file.kind == "extinction_risk" and "by" not in file.options:
        raise ValueError("[options] needs by, the time or the times, for extinction_risk.")
    checked_levels(structure_of(model), section["extinction_threshold"])

    u0 = section.get("u0", preset.u0 if preset else None)
    t1, dt = choose_t1_and_dt(with_parameters_enabled(model, grid.axes), grid, None, None, 0, u0=u0)
    return section | {"u0": u0, "t1": t1, "dt": dt, "paths": _DEFAULT_PATHS}


def _refuse_unused_keys(kind: str, run: dict[str, Any], options: dict[str, Any]) -> None:
    """Refuse the keys of [run] that the rest of the file would leave without an effect."""
    if kind == "long_run":
        if "tolerance" in run:
            raise KeyMistake(
                "tolerance has no part in a long run. Set its precision with rtol, under "
                "[options].",
                "tolerance",
            )
        if "extinction_threshold" in run:
            raise KeyMistake(
                "extinction_threshold has no part in a long run, which counts no extinctions. "
                "Leave it out.",
                "extinction_threshold",
            )
        if "t1" in run and "wrt" in options:
            raise KeyMistake(
                "t1 would give the slopes of a finite window of time, and not those of the long "
                'run. Leave it out, or use kind = "sensitivity".',
                "t1",
            )
    if "tolerance" in run and "rate_tolerance" in options:
        raise KeyMistake(
            "tolerance is for choosing dt, but so is rate_tolerance. Keep one of them.", "tolerance"
        )
    if "tolerance" in run and "dt" in run:
        raise KeyMistake(
            "tolerance is for choosing dt, which is given. Keep one of them.", "tolerance", "dt"
        )


def _first_settings(model: pp.Model, grid: Grid, run: dict[str, Any]) -> dict[str, Any]:
    """Return the start, horizon and step with which a study that chooses its own will begin.

    They serve to check the file and to estimate its size.
    """
    u0 = default_start(model, run.get("u0"), natural=True)
    t1, dt = choose_t1_and_dt(
        with_parameters_enabled(model, grid.axes),
        grid,
        t1=run.get("t1"),
        dt=run.get("dt"),
        burn_in=0.0,
        u0=u0,
    )
    return {"u0": tuple(u0) if isinstance(u0, np.ndarray) else u0, "t1": t1, "dt": dt}


def _provisional_run(kind: str, model: pp.Model, grid: Grid, run: dict[str, Any]) -> Run:
    """Set up one path without simulating it, which checks the settings against the model."""
    settings = {"dt": run["t1"] * _PROVISIONAL_STEP} | run
    del settings["paths"]
    if kind in EXTINCTION_KINDS:  # Their levels may be on stages, and have been checked.
        del settings["extinction_threshold"]
    return build_run(with_parameters_enabled(model, grid.axes), **settings)


def _study_options(
    file: ExperimentFile, section: dict[str, Any], model: pp.Model
) -> dict[str, Any]:
    """Turn the keys of [options] into the study's arguments."""
    options = dict(section)
    if "wrt" in options:
        typed_names = options["wrt"] if isinstance(options["wrt"], list) else [options["wrt"]]
        own_lambda = "lambda" in model.parameters
        names = [spell(str(name), own_lambda) for name in typed_names]
        options["wrt"] = expand_names(model, names, variance=False)
    if "average" in options:
        expression_of(model, options["average"])  # so that a mistake shows before the work

    study_may_choose: tuple[str, ...] = ()
    if "rate_tolerance" in options:
        # In Python this is the study's `tolerance`. In a file, that name belongs to [run].
        options["tolerance"] = options.pop("rate_tolerance")
        study_may_choose = ("t1", "dt", "paths")
    if file.kind == "long_run":
        study_may_choose = ("u0", "t1", "dt", "paths")

    # None overrides the defaults in `Experiment.run`, and so leaves the choice to the study.
    return options | {key: None for key in study_may_choose if key not in file.run.given()}
