"""`jaxpp analyze`: run the usual studies of one model, print what they find, and write a report.

The studies are the verdict on each species, a plain simulation, the long-run averages with their
slopes in the noise, and for a built-in model the conditions and bounds of its paper. If the user
has given a level, they also include the risk of falling under it and the time until then.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxpp as pp

from .._checks import warnings_suppressed
from .._estimators.starts import default_start
from .._model.published import bounds_of
from .._papers.catalogue import PAPERS
from .._papers.paper import Row
from .._slopes.parameter_names import expand_names
from . import printout, report
from .extinction import study_extinction
from .findings import Findings
from .memory import require_address_space
from .output import open_output
from .subject import Subject, SubjectArguments, read_subject

if TYPE_CHECKING:
    from xarray import Dataset

# The long run chooses its own horizon, step and paths, and takes only these settings.
_LONG_RUN_SETTINGS = ("u0", "seed", "key", "scheme", "sampler")
_LONG_RUN_BUDGET = 5e8  # path-steps, which keeps the wait under about a minute
# Unless a file says otherwise, the simulation's averages leave out this first part of its time.
_BURN_IN_FRACTION = 1 / 4


@dataclass(frozen=True)
class Request:
    """The command's arguments.

    Attributes:
        subject: Those that say which model to analyse, and how to simulate it.
        kappa: The κ of Wu and Yuan's published bounds, if the user gave one.
        tolerance: The error of an invasion rate that the verdicts are to reach, if any.
        slopes: Whether to take the slopes of the long-run averages.
    """

    subject: SubjectArguments
    kappa: float | None
    tolerance: float | None
    slopes: bool


def analyze(request: Request, folder: Path | None, *, overwrite: bool) -> None:
    """Print the analysis, and write its report to `folder` if one is given."""
    source = request.subject.source
    if folder is None:
        require_address_space(f"Analysing {source}")
        _study_and_print(request)
        return

    with open_output(folder, report.FILES, overwrite, "pdf") as output:
        findings = _study_and_print(request)
        # The report may be sent to others, so its title leaves out the folders of a file.
        name = Path(source).name if Path(source).is_file() else source
        report.write(output, findings, name)
        output.publish()
    print(output.summary())
    print(f"Open {folder / 'report.html'} in a browser to read the report.")


def _study_and_print(request: Request) -> Findings:
    subject = read_subject(request.subject)
    if request.kappa is not None:
        bounds_of(subject.model, request.kappa)  # This refuses a model for which κ means nothing.
    # The model is printed at once, so that a misreading shows before the wait.
    if subject.note:
        printout.print_paragraph(subject.note)
    print(repr(subject.model), flush=True)

    findings = _run_studies(subject, request)
    printout.print_settings(findings, request.tolerance)
    printout.print_results(findings)
    printout.print_extinction(findings.extinction)
    if request.slopes:
        printout.print_slopes(findings, request.kappa)
    printout.print_evidence(findings)
    return findings


def _run_studies(subject: Subject, request: Request) -> Findings:
    model = subject.model
    verdicts = _verdicts(subject, request)

    # Where the user has set nothing, the simulation follows the verdicts' choice.
    defaults: dict[str, Any] = {
        "u0": tuple(map(float, default_start(model, None, natural=True))),
        "t1": verdicts.t1,
        "dt": verdicts.dt,
        "paths": verdicts.paths,
    }
    run = defaults | subject.run
    run.setdefault("burn_in", _BURN_IN_FRACTION * run["t1"])
    solution = pp.simulate(model, **run)

    long_run_settings = {
        name: subject.run[name] for name in _LONG_RUN_SETTINGS if name in subject.run
    }
    return Findings(
        model=model,
        verdicts=verdicts,
        solution=solution,
        run=run,
        averages=_long_run_averages(model, request.slopes, long_run_settings),
        long_run_settings=long_run_settings,
        conditions=_paper_conditions(model, solution, request.kappa),
        extinction=study_extinction(model, run, subject.risk_options),
    )


def _verdicts(subject: Subject, request: Request) -> pp.Verdicts:
    settings = dict(subject.run)
    if request.tolerance is not None:
        # To reach a tolerance, the verdicts must be free to choose these three. So those of a
        # preset or a file are dropped, and only those of the command line are kept.
        for name in ("t1", "dt", "paths"):
            settings[name] = request.subject.overrides.get(name)
    return pp.verdict(subject.model, **settings, tolerance=request.tolerance)


def _has_noise_parameter(model: pp.Model) -> bool:
    """Whether some parameter is a noise intensity or a jump size, in which slopes are taken."""
    try:
        return bool(expand_names(model, wrt=None, variance=False))
    except ValueError:
        return False


def _long_run_averages(model: pp.Model, slopes: bool, settings: dict[str, Any]) -> "Dataset":
    """Return the averages as `value`, with their slopes if those are wanted and there are any."""
    with warnings_suppressed():  # The tables give each outcome and each error.
        if slopes and _has_noise_parameter(model):
            return pp.sensitivity(model, **settings, budget=_LONG_RUN_BUDGET)
        averages = pp.long_run(model, **settings, budget=_LONG_RUN_BUDGET)
    # `long_run` calls time_average what `sensitivity` calls value.
    suffixes = ("", "_se", "_error")
    return averages.rename({f"time_average{suffix}": f"value{suffix}" for suffix in suffixes})


def _paper_conditions(model: pp.Model, solution: pp.Solution, kappa: float | None) -> list[Row]:
    """Return the rows for the theorems of the model's paper; none if it is not a built-in model."""
    rows: list[Row] = []
    for paper in PAPERS.values():
        if isinstance(model, paper.model):
            rows += _rows_or_refusal(paper.conditions(model))
            rows += _rows_or_refusal(paper.measured(model, solution, kappa))
    return rows


def _rows_or_refusal(rows: Iterable[Row]) -> Iterator[Row]:
    """Pass the rows on. If a theorem does not cover the model, end with a row that says why."""
    try:
        yield from rows
    except pp.NotCoveredError as error:
        first_sentence = str(error).split(". ")[0]
        yield "condition", "not covered", "", first_sentence
