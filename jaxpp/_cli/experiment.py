"""An experiment file, checked and turned into the arguments of a call. It never runs code."""

import dataclasses
import difflib
import inspect
import itertools
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import jaxpp as pp

from .._checks import choice, number, numeric, unknown, whole
from .._forcings.marks import LAWS
from .._model.expression import expression_of
from .._model.model import form_of, values_of
from .._model.options import configure, option_names
from .._model.published import PUBLISHED
from .._rarity.goal import first_clock
from .._rarity.starts import default_start
from .._running.grid import MOST_POINTS, Grid, check_points, parse_grid, with_room_for
from .._running.preflight import speeds
from .._running.run import build_run
from .._studies.derivatives import expand_names
from .typed_toml import Document, read_document, spell

FORMAT = 1
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f\x7f-\x9f]")
_SOURCES = ("preset", "type", "equations")
_RUN = (
    "u0",
    "t1",
    "dt",
    "tolerance",
    "paths",
    "burn_in",
    "seed",
    "scheme",
    "sampler",
    "extinction_threshold",
)
_OPTIONS = {
    "simulate": ("save_every",),
    "sweep": ("invasion", "second_moment", "step_bias", "control_variates"),
    "phase_diagram": (
        "kappa",
        "step_bias",
        "control_variates",
        "persistence",
        "rate_tolerance",
        "budget",
    ),
    "sensitivity": (
        "wrt",
        "of",
        "species",
        "kappa",
        "variance",
        "elasticity",
        "check",
        "step",
        "control_variates",
    ),
    "long_run": (
        *("average", "rtol", "budget", "control_variates"),
        *("wrt", "variance", "elasticity", "step"),
    ),
}


@dataclass(frozen=True)
class Experiment:
    document: Document
    kind: str
    title: str
    model: pp.Model
    grid: Grid
    run: dict[str, Any]  # without dt if that is to be chosen
    tolerance: float
    options: dict[str, Any]


@contextmanager
def located(document: Document, *sections: str) -> Iterator[None]:
    """Add to an error the file, and the line of the key that it speaks of."""
    try:
        yield
    except ValueError as error:
        first = re.split(r"(?<=[\w')\]])\. ", str(error))[0]
        for section in sections:
            table = document.data.get(section, {}) if section else document.data
            named = [key for key in table if re.search(rf"(?<![\w-]){re.escape(key)}\d*\b", first)]
            # "a" is a parameter, and a word.
            named = [key for key in named if key != "a" or re.search("^a |'a'", first)]
            if named:
                raise document.error(str(error), section, *named[:2]) from None
        raise document.error(str(error), sections[0] if len(sections) == 1 else "") from None


def _only(table: Any, name: str, known: Iterable[str]) -> dict[str, Any]:
    known = list(known)
    if not isinstance(table, dict):
        raise ValueError(
            f"{name} must be a table with keys among {', '.join(known)}, but got {table!r}."
        )
    for key in table:
        if key not in known:
            raise unknown("key", key, known)
    return dict(table)


def _construct(kind: Any, name: str, table: Any) -> Any:
    parameters = inspect.signature(kind).parameters
    table = _only(table, name, parameters)
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in table:
            raise ValueError(f"{name} needs the key {key}.")
    return kind(**table)


def _fluctuation(name: str, table: Any) -> Any:
    white = isinstance(table, dict) and "intensity" in table
    return _construct(
        pp.WhiteNoise if white else pp.OrnsteinUhlenbeck, f"fluctuations.{name}", table
    )


def _model(table: dict[str, Any]) -> tuple[pp.Model, pp.Preset | None]:
    if isinstance(table.get("gamma"), dict):
        law = dict(table["gamma"])
        kind = choice(
            "law of gamma", law.pop("law", None), [name for name in LAWS if name != "fixed"]
        )
        table["gamma"] = _construct(LAWS[kind], "gamma", law)
    if "regimes" in table:
        table["regimes"] = _construct(pp.Regimes, "regimes", table["regimes"])
    if "seasons" in table:
        table["seasons"] = _construct(pp.Seasons, "seasons", table["seasons"])
    if "impulses" in table:
        entries = table["impulses"] if isinstance(table["impulses"], list) else [table["impulses"]]
        table["impulses"] = [_construct(pp.Impulse, "impulses", entry) for entry in entries]
    if isinstance(noises := table.get("fluctuations"), dict):
        table["fluctuations"] = {name: _fluctuation(name, x) for name, x in noises.items()}
    if len(sources := [name for name in _SOURCES if name in table]) > 1:
        raise ValueError(f"Both {sources[0]} and {sources[1]} were given. Keep one of them.")
    if not sources:
        for name in _SOURCES:
            for key in difflib.get_close_matches(name, list(table), n=1):
                raise unknown("key", key, _SOURCES)
        raise ValueError(
            f'Give preset (such as "wu-yuan/fig3"), type ({", ".join(PUBLISHED)}) or equations.'
        )
    if "equations" in table:
        known = ["equations", "params", "species", *option_names()]
        for key in (key for key in table if key not in known):
            raise ValueError(f"{unknown('key', key, known)} Parameters go under [model.params].")
        return pp.Model.from_equations(**table), None
    if "preset" in table:
        preset = pp.preset(table.pop("preset"))
        return _replaced(preset.model, table), preset
    cls = PUBLISHED[choice("type", table.pop("type"), PUBLISHED)]
    parameters = inspect.signature(cls.__init__).parameters
    own = {name: p for name, p in parameters.items() if p.kind is p.KEYWORD_ONLY}
    if missing := [name for name, p in own.items() if p.default is p.empty and name not in table]:
        for key in (key for key in table if key not in own):
            if difflib.get_close_matches(key.lower(), list(map(str.lower, missing))):
                raise unknown("key", key, own)
        raise ValueError(f"{cls.__name__} also needs {', '.join(missing)}.")
    return _replaced(cls(**{name: table.pop(name) for name in own if name in table}), table), None


def _replaced(model: pp.Model, table: dict[str, Any]) -> pp.Model:
    """A misspelt key is held against the options too, which `replace` does not list."""
    options = {key: value for key, value in table.items() if key in option_names()}
    variables = configure(form_of(model), values_of(model), options, {})[0].variables
    own = [
        name
        for name, p in inspect.signature(type(model).__init__).parameters.items()
        if p.kind is p.KEYWORD_ONLY
    ]
    known = [*own, *option_names(), *(name for name, x in variables.items() if x.state is None)]
    for key in table:
        if key not in known and key not in form_of(model).table:
            raise unknown("key", key, dict.fromkeys(known))
    return model.replace(**table)


def _axis(name: str, given: Any) -> Any:
    if not isinstance(given, dict):
        return given
    spec = _only(given, name, ("from", "to", "count", "scale"))
    if not {"from", "to", "count"} <= set(spec):
        raise ValueError(
            f"{name} needs from, to and count, as in {{ from = 0, to = 1, count = 11 }}."
        )
    ends = [numeric(f"{name}.{end}", spec[end]) for end in ("from", "to")]
    if any(np.ndim(end) or not abs(end) < 1e38 for end in ends):
        raise ValueError(f"{name} needs one finite number for each of from and to.")
    count = whole(f"{name}.count", spec["count"], 2, MOST_POINTS)
    if choice("scale", spec.get("scale", "linear"), ("linear", "log")) == "linear":
        return np.linspace(*ends, count)  # type: ignore[call-overload]
    if min(ends) <= 0:
        raise ValueError(f'{name} has scale = "log", so from and to must be > 0.')
    return np.geomspace(*ends, count)  # type: ignore[call-overload]


def _header(data: dict[str, Any]) -> tuple[str, str]:
    if whole("format", data.get("format", FORMAT)) > FORMAT:
        raise ValueError(
            f"format is {data['format']}, and this jaxpp reads up to {FORMAT}. Upgrade jaxpp."
        )
    sections = ("model", "run", "grid", "options")
    _only(data, "the file", ("format", "kind", "title", *sections))
    for name in sections:
        if not isinstance(data.get(name, {}), dict):
            raise ValueError(f"{name} must be a section, headed [{name}].")
    if not isinstance(title := data.get("title", ""), str) or _CONTROL.search(title):
        raise ValueError("title must be text in quotes, without control characters.")
    kind = choice("kind", data.get("kind", "sweep" if "grid" in data else "simulate"), _OPTIONS)
    if kind == "simulate" and "grid" in data:
        raise ValueError(
            'kind = "simulate" would ignore the grid. Use kind = "sweep", or drop [grid].'
        )
    if kind in ("sweep", "phase_diagram") and not data.get("grid"):
        raise ValueError(f'kind = "{kind}" needs a [grid] section, such as sigma1 = [0.1, 0.5].')
    return kind, " ".join(title.split())


def _refuse_for_long_run(run: dict[str, Any], options: dict[str, Any]) -> None:
    for name in ("tolerance", "extinction_threshold"):
        if name in run:
            raise ValueError(f"{name} has no part in a long run. Leave it out, and see rtol.")
    if "t1" in run and "wrt" in options:
        raise ValueError('t1 would give the slopes of a finite window. Use kind = "sensitivity".')


def read_experiment(path: Path) -> Experiment:
    document = read_document(path)
    data = document.data
    with located(document, ""):
        kind, title = _header(data)
    with located(document, "model"):
        model, preset = _model(dict(data.get("model", {})))
    with located(document, "grid"):
        axes = {name: _axis(name, given) for name, given in data.get("grid", {}).items()}
        grid = parse_grid(model, axes) if axes else Grid({})
    with located(document, "run", "model", "grid"):
        run = {"u0": preset.u0, "t1": preset.t1} if preset else {}
        refines, given = "rate_tolerance" in data.get("options", {}), data.get("run", {})
        if kind == "long_run":
            run = {}
            _refuse_for_long_run(given, data.get("options", {}))
        if refines or kind == "long_run":
            if "tolerance" in given:
                raise ValueError(
                    "tolerance is for choosing dt, which rate_tolerance does. Keep one."
                )
            chosen = {name: given.get(name) for name in ("t1", "dt")}
            u0 = default_start(model, given.get("u0", run.get("u0")), True)
            t1, dt = first_clock(
                with_room_for(model, grid.axes), grid, **chosen, burn_in=0.0, u0=u0
            )
            run = {"u0": tuple(u0) if isinstance(u0, np.ndarray) else u0, "t1": t1, "dt": dt}
        run |= {"paths": 256} | _only(data.get("run", {}), "run", _RUN)
        if missing := [name for name in ("u0", "t1") if name not in run]:
            raise ValueError(f"[run] needs {' and '.join(missing)}, as there is no preset.")
        if "dt" in run and "tolerance" in run:
            raise ValueError("tolerance is for choosing dt, which is given. Keep one of them.")
        tolerance = number("tolerance", run.pop("tolerance", 0.005))
        run["paths"] = whole("paths", run["paths"], minimum=1 if kind == "simulate" else 2)
        trial: dict[str, Any] = {"dt": number("t1", run["t1"]) * 2e-9} | {
            k: v for k, v in run.items() if k != "paths"
        }
        trial_run = build_run(with_room_for(model, grid.axes), **trial)
    with located(document, "grid"):
        check_points(trial_run, grid)
    with located(document, "options"):
        options = _only(data.get("options", {}), "options", _OPTIONS[kind])
        if "wrt" in options:
            listed = options["wrt"] if isinstance(options["wrt"], list) else [options["wrt"]]
            options["wrt"] = expand_names(
                model, [spell(str(name), "lambda" in model.parameters) for name in listed], False
            )
        if refines:
            options["tolerance"] = number("rate_tolerance", options.pop("rate_tolerance"))
            options |= {name: None for name in ("t1", "dt", "paths") if name not in given}
        if kind == "long_run":
            options |= {name: None for name in ("u0", "t1", "dt", "paths") if name not in given}
            for name in ("variance", "elasticity", "step"):
                if name in options and "wrt" not in options:
                    raise ValueError(f"{name} is for slopes. Give wrt with it, or leave it out.")
            if "average" in options:
                expression_of(model, options["average"])
    return Experiment(document, kind, title, model, grid, run, tolerance, options)


def with_dt(experiment: Experiment) -> Experiment:
    """A missing dt is the least of those suggested at the grid's corners, over 250 time scales."""
    if "dt" in experiment.run:
        return experiment
    run, steps = experiment.run, []
    extremes = {name: (values.min(), values.max()) for name, values in experiment.grid.axes.items()}
    corners = list(itertools.product(*extremes.values()))
    for corner in corners if len(corners) <= 8 else (corners[0], corners[-1]):
        changes = dict(zip(extremes, corner, strict=True))
        model = with_room_for(experiment.model, changes)
        trial_run = build_run(model, u0=run["u0"], t1=1, dt=1e-8).changed(changes)
        u0 = [trial_run.value(f"u0_{state}") for state in model.states]
        try:
            horizon = min(run["t1"], 250 / max(speeds(trial_run, {}).fastest, 1e-30))
        except ValueError:
            if not changes:
                raise
            continue  # the sweep itself reports points at which the model is undefined
        method = {name: run[name] for name in ("scheme", "sampler") if name in run}
        steps.append(
            pp.suggest_dt(trial_run.model, u0, horizon, tolerance=experiment.tolerance, **method)
        )
    if not steps:
        raise ValueError(
            "dt cannot be chosen, as the model is undefined at the grid's corners. Give dt."
        )
    dt = float(min(steps))
    print(f"No dt was given: chose dt = {dt:g}, for a step bias under {experiment.tolerance:g}.")
    return dataclasses.replace(experiment, run=run | {"dt": dt})
