"""`jaxpp analyze`: conditions, bounds, verdicts, and long-run averages and slopes, in tables."""

import itertools
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxpp as pp

from .._checks import warnings_suppressed
from .._estimators.starts import default_start
from .._model.published import bounds_of
from .._papers.catalogue import PAPERS
from .._papers.paper import Row
from .._slopes.parameter_names import expand_names
from .._text import plus_minus, table
from . import report
from .findings import (
    STANDARD_ERROR,
    TOTAL_ERROR,
    Findings,
    estimate_in_words,
    outcome_in_words,
)
from .memory import require_address_space
from .output import open_output
from .subject import Subject, subject_of

if TYPE_CHECKING:
    from xarray import Dataset

# The long run chooses its own horizon, step and paths, and takes only these settings.
_LONG_RUN_SETTINGS = ("u0", "seed", "key", "scheme", "sampler")
_LONG_RUN_BUDGET = 5e8  # path-steps, which keeps the wait under about a minute
_BURN_IN_FRACTION = 1 / 4  # of the simulation, by default
_PUBLISHED_KAPPA = 0.4  # Wu and Yuan's own
_LINE_WIDTH = 80
_BOUNDS = ("published_lower", "published_upper", "lower", "upper")


@dataclass(frozen=True)
class Request:
    """The command's arguments. `overrides` holds those of --t1, --dt, --paths and --seed."""

    source: str
    assignments: Sequence[str]
    overrides: dict[str, Any]
    kappa: float | None
    tolerance: float | None
    slopes: bool


def _if_covered(rows: Iterable[Row]) -> Iterator[Row]:
    try:
        yield from rows
    except pp.NotCoveredError as error:
        yield "condition", "not covered", "", str(error).split(". ")[0]


def _paper_conditions(model: pp.Model, solution: pp.Solution, kappa: float | None) -> list[Row]:
    rows: list[Row] = []
    for paper in PAPERS.values():
        if isinstance(model, paper.model):
            rows += _if_covered(paper.conditions(model))
            rows += _if_covered(paper.measured(model, solution, kappa))
    return rows


def _has_noise_to_vary(model: pp.Model) -> bool:
    """Tell whether it has a parameter in which `sensitivity` takes slopes by default."""
    try:
        return bool(expand_names(model, None, False))
    except ValueError:
        return False


def _long_run(model: pp.Model, slopes: bool, settings: dict[str, Any]) -> "Dataset":
    """Return the averages as `value`, with their slopes if those are wanted and there are any."""
    with warnings_suppressed():  # The tables give each outcome and each error.
        if slopes and _has_noise_to_vary(model):
            return pp.sensitivity(model, **settings, budget=_LONG_RUN_BUDGET)
        averages = pp.long_run(model, **settings, budget=_LONG_RUN_BUDGET)
    suffixes = ("", "_se", "_error")
    return averages.rename({f"time_average{suffix}": f"value{suffix}" for suffix in suffixes})


def _investigate(subject: Subject, request: Request) -> Findings:
    model = subject.model
    given = subject.run

    verdict_settings = dict(given)
    if request.tolerance is not None:
        # The verdicts then choose whatever the command line leaves open.
        for name in ("t1", "dt", "paths"):
            verdict_settings[name] = request.overrides.get(name)
    verdicts = pp.verdict(model, **verdict_settings, tolerance=request.tolerance)

    defaults: dict[str, Any] = {
        "u0": tuple(map(float, default_start(model, None, True))),
        "t1": verdicts.t1,
        "dt": verdicts.dt,
        "paths": verdicts.paths,
    }
    run = defaults | given
    run.setdefault("burn_in", _BURN_IN_FRACTION * run["t1"])
    solution = pp.simulate(model, **run)

    long_run_settings = {name: given[name] for name in _LONG_RUN_SETTINGS if name in given}
    return Findings(
        model=model,
        run=run,
        long_run_settings=long_run_settings,
        verdicts=verdicts,
        solution=solution,
        averages=_long_run(model, request.slopes, long_run_settings),
        conditions=_paper_conditions(model, solution, request.kappa),
    )


def _simulated_rows(findings: Findings) -> Iterator[Row]:
    solution = findings.solution
    simulation = solution.to_xarray()
    means = simulation["mean_time_average"].values
    errors = simulation["mean_time_average_se"].values
    for state, mean, se in zip(solution.states, means, errors, strict=True):
        yield "simulated", f"<{state}>", estimate_in_words(mean, se), "standard error"

    for species, verdict in findings.verdicts.items():
        if not np.isnan(verdict.invasion_rate):
            rate = plus_minus(verdict.invasion_rate, verdict.invasion_rate_error)
            yield "simulated", f"{species}: invasion rate", rate, "95% error"
        for fate in ("lost", "escaped"):
            if verdict.probabilities[fate]:
                share = plus_minus(verdict.probabilities[fate], verdict.probabilities_se[fate])
                yield "simulated", f"{species}: share {fate} at t1", share, "standard error"


def _average_rows(averages: "Dataset") -> Iterator[Row]:
    for state in averages["state"].values:
        average = averages.sel(state=state)
        outcome = average["outcome"].item()
        value = estimate_in_words(average["value"].item(), average["value_error"].item())
        remark = "95% error" if outcome == "settled" else outcome_in_words(outcome)
        yield "long run", f"<{state}>", value, remark


def _slopes_of_bounds(model: pp.Model, names: list[str], kappa: float | None) -> Any:
    """Return the slopes of the paper's bounds, or None if it has none for this model."""
    if not isinstance(model, pp.WuYuan):
        return None
    try:
        slopes = pp.bound_sensitivity(model, names, kappa=kappa or _PUBLISHED_KAPPA)
    except pp.NotCoveredError:
        return None
    return slopes["gradient"].sel(bound=list(_BOUNDS)) + 0.0  # which turns -0 into 0


def _slope_table(findings: Findings, kappa: float | None) -> str:
    """Tabulate the true slopes beside those of the paper's bounds, or say why there are none."""
    slopes = findings.averages
    if "gradient" not in slopes:
        return (
            "No slopes: they are taken in the strengths of the noise and the sizes of the jumps, "
            "and no parameter of this model is one."
        )
    if not (slopes["flag"] == "ok").any():
        return "No slopes: none could be found for these long-run averages."

    names = slopes["parameter"].values.tolist()
    bounds = _slopes_of_bounds(findings.model, names, kappa)
    header = ["slope", "long run, 95% error"]
    if bounds is not None:
        header += [bound.replace("_", " ") for bound in _BOUNDS]

    rows = [header]
    for state, name in itertools.product(slopes["state"].values, names):
        cell = {"state": state, "parameter": name}
        slope = slopes.sel(cell)
        row = [
            f"d<{state}>/d {name}",
            estimate_in_words(slope["gradient"].item(), slope["gradient_error"].item()),
        ]
        if bounds is not None:
            row += ["?" if np.isnan(x) else f"{x:.4g}" for x in bounds.sel(cell).values]
        rows.append(row)
    return table(rows, indent="")


def _print_findings(findings: Findings, request: Request, note: str) -> None:
    solution = findings.solution
    verdicts = findings.verdicts
    print(
        f"  u0={findings.run['u0']}, dt={solution.dt:g}, {findings.run['paths']} paths, "
        f"simulated averages over [{solution.burn_in:g}, {solution.t1:g}]"
    )
    if request.tolerance is not None:
        print(
            f"  verdicts to the tolerance {request.tolerance:g}: dt={verdicts.dt:g}, "
            f"{verdicts.paths} paths, t1={verdicts.t1:g}"
        )

    rows = [
        ("kind", "quantity", "value", "remark"),
        *findings.conditions,
        *_simulated_rows(findings),
        *_average_rows(findings.averages),
        *(("verdict", species, verdict.outcome, "") for species, verdict in verdicts.items()),
    ]
    print(f"\n{table(rows, indent='')}\n")
    legend = (
        f"In the rows of the long run, and in those marked 95% error, ± is {TOTAL_ERROR}. "
        f"In the other rows it is {STANDARD_ERROR}."
    )
    print(textwrap.fill(legend, _LINE_WIDTH), end="\n\n")
    if request.slopes:
        print(_slope_table(findings, request.kappa), end="\n\n")
    for species, verdict in verdicts.items():
        print(f"{species}: {verdict.evidence}")
    if note:
        print(note)


def _find_and_print(request: Request) -> Findings:
    subject = subject_of(request.source, request.assignments, request.overrides)
    if request.kappa is not None:
        bounds_of(subject.model, request.kappa)  # This refuses a model for which κ means nothing.
    print(repr(subject.model), flush=True)  # so that a misreading shows before the wait
    findings = _investigate(subject, request)
    _print_findings(findings, request, subject.note)
    return findings


def analyze(request: Request, folder: Path | None, *, overwrite: bool) -> None:
    if folder is None:
        require_address_space(f"Analysing {request.source}")
        _find_and_print(request)
        return
    with open_output(folder, report.FILES, overwrite, "pdf") as output:
        findings = _find_and_print(request)
        source = Path(request.source)
        report.write(output, findings, source.name if source.is_file() else request.source)
        output.publish()
    print(output.summary())
