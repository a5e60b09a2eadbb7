"""What `jaxpp analyze` prints in the terminal: its findings as tables, with how to read them."""

import itertools
import textwrap
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

import jaxpp as pp

from .._checks import per_state
from .._papers.paper import Row
from .._tables.facts import outcome_in_words
from .._tables.layout import STANDARD_ERROR, TOTAL_ERROR
from .._text import plus_minus, table
from .extinction import estimates_in
from .findings import Findings, estimate_in_words

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_LINE_WIDTH = 80
_PUBLISHED_KAPPA = 0.4  # the value in Wu and Yuan's paper
# Their bounds on the long-run averages: as they were published, and as jaxpp corrects them.
_BOUNDS = ["published_lower", "published_upper", "lower", "upper"]


def print_paragraph(text: str) -> None:
    """Print a paragraph that fits a terminal, and an empty line after it."""
    print(textwrap.fill(text, _LINE_WIDTH, break_on_hyphens=False), end="\n\n", flush=True)


def print_settings(findings: Findings, tolerance: float | None) -> None:
    """Say how the model was simulated."""
    solution = findings.solution
    verdicts = findings.verdicts
    start = per_state("u0", findings.run["u0"], findings.model.states)
    densities = ", ".join(f"{density:g}" for density in start)
    print(
        f"  u0=({densities}), dt={solution.dt:g}, {findings.run['paths']} paths, "
        f"simulated averages over [{solution.burn_in:g}, {solution.t1:g}]"
    )
    if tolerance is not None:
        print(
            f"  verdicts to the tolerance {tolerance:g}: dt={verdicts.dt:g}, "
            f"{verdicts.paths} paths, t1={verdicts.t1:g}"
        )


def print_results(findings: Findings) -> None:
    """Print one table of the conditions, averages, invasion rates and verdicts, with its legend."""
    rows: list[Row] = [
        ("kind", "quantity", "value", "remark"),
        *findings.conditions,
        *_simulated_average_rows(findings.solution),
        *_invasion_rows(findings.verdicts),
        *_long_run_rows(findings.averages),
    ]
    for species, verdict in findings.verdicts.items():
        rows.append(("verdict", species, verdict.outcome, ""))

    print(f"\n{table(rows, indent='')}\n")
    state = findings.model.states[0]
    print_paragraph(
        f"<{state}> is the average of {state} over time. A species' invasion rate is its growth "
        "rate per head while it is rare; where that is positive, it recovers from low numbers. "
        f"In the rows of the long run, and in those marked 95% error, ± is {TOTAL_ERROR}. "
        f"In the other rows it is {STANDARD_ERROR}."
    )


def _simulated_average_rows(solution: pp.Solution) -> Iterator[Row]:
    simulation = solution.to_xarray()
    means = simulation["mean_time_average"].values
    standard_errors = simulation["mean_time_average_se"].values
    for state, mean, se in zip(solution.states, means, standard_errors, strict=True):
        yield "simulated", f"<{state}>", estimate_in_words(mean, se), "standard error"


def _invasion_rows(verdicts: pp.Verdicts) -> Iterator[Row]:
    """Give each species' invasion rate, and how often it died out or grew without bound."""
    for species, verdict in verdicts.items():
        if not np.isnan(verdict.invasion_rate):
            rate = plus_minus(verdict.invasion_rate, verdict.invasion_rate_error)
            yield "simulated", f"{species}: invasion rate", rate, "95% error"
        for fate in ("lost", "escaped"):
            if verdict.probabilities[fate]:
                fraction = plus_minus(verdict.probabilities[fate], verdict.probabilities_se[fate])
                quantity = f"{species}: fraction of paths {fate} by t1"
                yield "simulated", quantity, fraction, "standard error"


def _long_run_rows(averages: "Dataset") -> Iterator[Row]:
    for state in averages["state"].values:
        average = averages.sel(state=state)
        outcome = average["outcome"].item()
        value = estimate_in_words(average["value"].item(), average["value_error"].item())
        remark = "95% error" if outcome == "settled" else outcome_in_words(outcome)
        yield "long run", f"<{state}>", value, remark


def print_extinction(results: Sequence["Dataset"]) -> None:
    """Print the estimates of `extinction_risk` and `extinction_time`, if there are any."""
    rows = [estimate.in_words() for result in results for estimate in estimates_in(result)]
    if rows:
        header = ("extinction", "quantity", "value, 95% error")
        print(table([header, *rows], indent=""), end="\n\n")


def print_slopes(findings: Findings, kappa: float | None) -> None:
    """Print the slopes of the long-run averages beside those of the paper's bounds, if any."""
    slopes = findings.averages
    if "gradient" not in slopes:
        print_paragraph(
            "No slopes: they are taken in the noise intensities and the jump sizes, and this model "
            "has no parameter for either. To get the slope in a noise that is typed as a number, "
            "give that number a name."
        )
        return
    if not (slopes["flag"] == "ok").any():
        print_paragraph(
            "No slopes: none could be estimated reliably. The remarks in the rows of the long run "
            "say what became of each average."
        )
        return

    parameters = slopes["parameter"].values.tolist()
    bound_slopes = _slopes_of_bounds(findings.model, parameters, kappa)
    header = ["slope", "long run, 95% error"]
    if bound_slopes is not None:
        header += [bound.replace("_", " ") for bound in _BOUNDS]

    rows = [header]
    for state, parameter in itertools.product(slopes["state"].values, parameters):
        entry = {"state": state, "parameter": parameter}
        slope = slopes.sel(entry)
        row = [
            f"d<{state}>/d {parameter}",
            estimate_in_words(slope["gradient"].item(), slope["gradient_error"].item()),
        ]
        if bound_slopes is not None:
            row += map(_bound_slope_in_words, bound_slopes.sel(entry).values)
        rows.append(row)
    print(table(rows, indent=""), end="\n\n")

    legend = "A slope is the change in a long-run average for each unit of change in a parameter."
    if bound_slopes is not None:
        legend += (
            " The last four columns give the slopes of the paper's lower and upper bounds on that "
            "average, as published and as corrected. A ? stands where a bound does not apply."
        )
    print_paragraph(legend)


def _slopes_of_bounds(
    model: pp.Model, parameters: list[str], kappa: float | None
) -> "DataArray | None":
    """Return the slopes of Wu and Yuan's bounds, or None if they do not cover this model."""
    if not isinstance(model, pp.WuYuan):
        return None
    try:
        slopes = pp.bound_sensitivity(model, parameters, kappa=kappa or _PUBLISHED_KAPPA)
    except pp.NotCoveredError:
        return None
    return slopes["gradient"].sel(bound=_BOUNDS)


def _bound_slope_in_words(slope: float) -> str:
    return "?" if np.isnan(slope) else f"{slope:z.4g}"  # z writes -0 as 0


def print_evidence(findings: Findings) -> None:
    """Print the reason for each verdict."""
    for species, verdict in findings.verdicts.items():
        print(f"{species}: {verdict.evidence}")
