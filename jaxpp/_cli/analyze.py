"""`jaxpp analyze`: conditions, bounds, verdicts, and long-run averages and slopes, in tables."""

import itertools
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxpp as pp

from .._checks import unwarned
from .._model.published import bounds_of
from .._papers.catalogue import PAPERS
from .._papers.paper import Row
from .._rarity.starts import default_start
from .._running.moments import mean_and_se
from .._studies.derivatives import expand_names
from .._studies.verdict import Verdicts
from .._text import plus_minus, table
from . import report
from .output import Output
from .subject import subject_of

if TYPE_CHECKING:
    from xarray import Dataset

_KEPT = ("u0", "seed", "key", "scheme", "sampler")  # of the settings, for the long run
_BUDGET = 5e8  # path-steps for the long run, which keeps the wait under about a minute


def _if_covered(rows: Iterable[Row]) -> Iterator[Row]:
    try:
        yield from rows
    except pp.NotCoveredError as error:
        yield "condition", "not covered", "", str(error).split(". ")[0]


def _long_run(model: pp.Model, slopes: bool, given: dict[str, Any]) -> "Dataset":
    """With the averages as `value`. The table gives each outcome and error, so it does not warn."""
    with unwarned():
        if slopes:
            return pp.sensitivity(model, **given, budget=_BUDGET)
        found = pp.long_run(model, **given, budget=_BUDGET)
    return found.rename(time_average="value", time_average_error="value_error")


def _average_rows(averages: "Dataset") -> Iterator[Row]:
    columns = (averages[name].values for name in ("state", "value", "value_error", "outcome"))
    for state, value, error, outcome in zip(*columns, strict=True):
        number = "none" if np.isnan(value) else plus_minus(value, error)
        remark = "95% error" if outcome == "settled" else report.outcome_in_words(outcome)
        yield "long run", f"<{state}>", number, remark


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


def _simulated_rows(solution: pp.Solution, verdicts: Verdicts) -> Iterator[Row]:
    average, se = mean_and_se(np.asarray(solution.time_average)[np.asarray(solution.status) == 0])
    for state, *pair in zip(solution.states, average, se, strict=True):
        yield "simulated", f"<{state}>", plus_minus(*pair), ""
    for name, found in verdicts.items():
        if not np.isnan(found.invasion_rate):
            rate = plus_minus(found.invasion_rate, found.invasion_rate_se)
            yield "simulated", f"{name}: invasion rate", rate, ""
        for fate in (x for x in ("lost", "escaped") if found.probabilities[x]):
            share = plus_minus(found.probabilities[fate], found.probabilities_se[fate])
            yield "simulated", f"{name}: share {fate} at t1", share, ""


def _has_noise_to_vary(model: pp.Model) -> bool:
    """Whether it has any parameter of which `sensitivity` takes the slopes by default."""
    with suppress(ValueError):
        return bool(expand_names(model, None, False))
    return False


def analyze(
    source: str,
    assignments: list[str],
    kappa: float | None,
    tolerance: float | None,
    slopes: bool,
    folder: Path | None = None,
    overwrite: bool = False,
    **overrides: Any,
) -> None:
    model, run, note = subject_of(source, assignments)
    run = run | {name: value for name, value in overrides.items() if value is not None}
    if "seed" in run:
        run.pop("key", None)
    if kappa is not None:
        bounds_of(model, kappa)
    output = None if folder is None else Output(folder, report.FILES, overwrite, "pdf")
    print(repr(model), flush=True)  # so that a misreading shows before the wait

    chosen = [x for x in ("t1", "dt", "paths") if tolerance is not None and overrides[x] is None]
    settings: dict[str, Any] = run | dict.fromkeys(chosen)
    verdicts = pp.verdict(model, **settings, tolerance=tolerance)
    given = {name: x for name, x in run.items() if name in _KEPT}
    usual: dict[str, Any] = {
        "u0": tuple(map(float, default_start(model, None, True))),
        "t1": verdicts.t1,
        "dt": verdicts.dt,
    }
    run = usual | {"paths": verdicts.paths} | run
    solution = pp.simulate(model, **{"burn_in": run["t1"] / 4} | run)

    conditions: list[Row] = []
    for paper in (paper for paper in PAPERS.values() if isinstance(model, paper.model)):
        conditions += _if_covered(paper.conditions(model))
        conditions += _if_covered(paper.measured(model, solution, kappa))
    slopes = slopes and _has_noise_to_vary(model)
    averages = _long_run(model, slopes, given)
    rows = [
        ("kind", "quantity", "value", "remark"),
        *conditions,
        *_simulated_rows(solution, verdicts),
    ]
    rows += _average_rows(averages)
    rows += [("verdict", name, found.outcome, "") for name, found in verdicts.items()]

    window = f"simulated averages over [{solution.burn_in:g}, {solution.t1:g}]"
    print(f"  u0={run['u0']}, dt={solution.dt:g}, {run['paths']} paths, {window}\n")
    print(table(rows, indent=""), end="\n\n")
    if slopes and (averages["flag"] == "ok").any():
        print(table(_slope_rows(model, averages, kappa), indent=""), end="\n\n")
    reasons = [f"{name}: {found.evidence}" for name, found in verdicts.items()]
    print("\n".join([*reasons, note]).strip())
    if output:
        findings = report.Findings(
            Path(source).name if Path(source).is_file() else source,
            model,
            run,
            given,
            verdicts,
            averages,
            conditions,
        )
        report.write(output, findings)
        print(output.report())
