"""`jaxpp analyze`: conditions, bounds, verdicts, and long-run averages and slopes, in tables."""

import itertools
import json
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxpp as pp

from .._model.published import bounds_of
from .._papers.catalogue import PAPERS
from .._papers.paper import Row
from .._running.moments import mean_and_se
from .._running.record import restore_model, run_arguments
from .._text import plus_minus, table
from .experiment import read_experiment, with_dt
from .run import refuse_absurd
from .typed_toml import spell

if TYPE_CHECKING:
    from xarray import Dataset

_KEPT = ("u0", "seed", "key", "scheme", "sampler")  # of the settings, for the long run
_BUDGET = 5e8  # path-steps for the long run, which keeps the wait under about a minute


def _if_covered(rows: Iterable[Row]) -> Iterator[Row]:
    try:
        yield from rows
    except pp.NotCoveredError as error:
        yield "condition", "not covered", "", str(error).split(". ")[0]


def _setup(source: str) -> tuple[pp.Model, dict[str, Any], str]:
    if source.lower().endswith(".nc"):
        settings = json.loads(pp.load(source).attrs.get("settings", "{}"))
        if not settings:
            raise ValueError(f"{source} holds no model. Give a result of a sweep or of jaxpp run.")
        run, note = run_arguments(settings["run"]), "This is the result's model, without its grid."
        run |= {"u0": tuple(run["u0"]), "paths": max(run["paths"], 2)}
        kept = {name: x for name, x in run.items() if x is not None}
        return restore_model(settings["model"], None), kept, note
    if not source.lower().endswith(".toml") and not Path(source).is_file():
        preset = pp.preset(source)
        return preset.model, {"u0": preset.u0, "t1": preset.t1, "dt": preset.dt, "paths": 400}, ""
    experiment = read_experiment(Path(source))
    refuse_absurd(experiment)
    note = (
        "This is the file's [model]; its [grid] is for jaxpp run." if experiment.grid.axes else ""
    )
    return experiment.model, with_dt(experiment).run, note


def _assignment(text: str, own_lambda: bool) -> tuple[str, float]:
    name, _, value = spell(text, own_lambda).partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise ValueError(
            f"--set takes NAME=NUMBER, such as sigma1=0.8, but got {text!r}."
        ) from None


def _long_run(model: pp.Model, slopes: bool, given: dict[str, Any]) -> "Dataset":
    """With the averages as `value`. The table gives each outcome and error, so it does not warn."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pp.JaxppWarning)
        if slopes:
            return pp.sensitivity(model, **given, budget=_BUDGET)
        found = pp.long_run(model, **given, budget=_BUDGET)
    return found.rename(time_average="value", time_average_error="value_error")


def _average_rows(averages: "Dataset") -> Iterator[Row]:
    columns = (averages[name].values for name in ("state", "value", "value_error", "outcome"))
    for state, value, error, outcome in zip(*columns, strict=True):
        number = "none" if np.isnan(value) else plus_minus(value, error)
        yield "long run", f"<{state}>", number, "95% error" if outcome == "settled" else outcome


def _slope_rows(model: pp.Model, slopes: "Dataset", kappa: float | None) -> list[tuple[str, ...]]:
    """The true slopes, beside those of the paper's bounds if it has any."""
    names, bounds = slopes["parameter"].values.tolist(), None
    if isinstance(model, pp.WuYuan):
        with suppress(pp.NotCoveredError):
            bounds = pp.bound_sensitivity(model, names, kappa=kappa or 0.4)["gradient"]
    sides = () if bounds is None else ("published_lower", "published_upper", "lower", "upper")
    rows = [("slope", "long run, 95% error", *(side.replace("_", " ") for side in sides))]
    for state, name in itertools.product(model.states, names):
        cell = {"state": state, "parameter": name}
        true = plus_minus(*(slopes[x].sel(cell).item() for x in ("gradient", "gradient_error")))
        theirs = [] if bounds is None else bounds.sel(cell).sel(bound=list(sides)).values + 0.0
        shown = ("?" if np.isnan(x) else f"{x:.4g}" for x in theirs)
        rows.append((f"d<{state}>/d {name}", true, *shown))
    return rows


def analyze(
    source: str,
    assignments: list[str],
    kappa: float | None,
    tolerance: float | None,
    slopes: bool,
    **overrides: Any,
) -> None:
    model, run, note = _setup(source)
    run = run | {name: value for name, value in overrides.items() if value is not None}
    if "seed" in run:
        run.pop("key", None)
    own = {spell(name, True): name for name in model.parameters}
    pairs = (
        _assignment(text, "lambda" in (model.equations or "") or "λ" in own.values())
        for text in assignments
    )
    changes = {own.get(name, name): x for name, x in pairs}
    start = (
        run["u0"]
        if isinstance(run["u0"], dict)
        else dict(zip(model.states, run["u0"], strict=True))
    )
    run["u0"] = tuple(changes.pop(f"u0_{state}", start[state]) for state in model.states)
    model = model.replace(**changes)
    if kappa is not None:
        bounds_of(model, kappa)
    chosen = [
        name for name in ("t1", "dt", "paths") if tolerance is not None and overrides[name] is None
    ]
    settings: dict[str, Any] = run | dict.fromkeys(chosen)
    verdicts = pp.verdict(model, **settings, tolerance=tolerance)
    solution = pp.simulate(model, **{"burn_in": run["t1"] / 4} | run)
    sound = np.asarray(solution.status) == 0
    average, se = mean_and_se(np.asarray(solution.time_average)[sound])

    rows: list[Row] = [("kind", "quantity", "value", "remark")]
    for paper in (paper for paper in PAPERS.values() if isinstance(model, paper.model)):
        rows += _if_covered(paper.conditions(model))
        rows += _if_covered(paper.measured(model, solution, kappa))
    rows += [
        ("simulated", f"<{s}>", plus_minus(*pair), "")
        for s, *pair in zip(model.states, average, se, strict=True)
    ]
    for name, found in verdicts.items():
        if not np.isnan(found.invasion_rate):
            rate = plus_minus(found.invasion_rate, found.invasion_rate_se)
            rows.append(("simulated", f"{name}: invasion rate", rate, ""))
        for fate in ("lost", "escaped"):
            if share := found.probabilities[fate]:
                rows.append(
                    (
                        "simulated",
                        f"{name}: share {fate} at t1",
                        plus_minus(share, found.probabilities_se[fate]),
                        "",
                    )
                )
    given = {name: x for name, x in run.items() if name in _KEPT}
    averages = _long_run(model, slopes, given)
    rows += _average_rows(averages)
    rows += [("verdict", name, found.outcome, "") for name, found in verdicts.items()]

    window = f"simulated averages over [{solution.burn_in:g}, {solution.t1:g}]"
    print(f"{model!r}\n  u0={run['u0']}, dt={solution.dt:g}, {run['paths']} paths, {window}\n")
    print(table(rows, indent=""), end="\n\n")
    if slopes and (averages["flag"] == "ok").any():
        print(table(_slope_rows(model, averages, kappa), indent=""), end="\n\n")
    print(
        "\n".join(
            [*(f"{name}: {found.evidence}" for name, found in verdicts.items()), note]
        ).strip()
    )
