"""The report of `jaxpp analyze --out`: one page, with its figures as PDF and its tables as CSV."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import jaxpp as pp

from .._checks import unwarned
from .._equations.typed import Typed
from .._model.display import shown
from .._model.model import form_of, values_of
from .._papers.paper import Row
from .._rarity.fates import CYCLES, UNBOUNDED
from .._rarity.groups import in_words
from .._spelling import printed
from .._studies.verdict import Verdicts
from .._text import plus_minus
from . import page
from .output import Output
from .tidy import csv_of

if TYPE_CHECKING:
    from xarray import Dataset

FILES = (
    "report.html",
    *(
        f"{x}.csv"
        for x in ("parameters", "verdicts", "conditions", "averages", "slopes", "densities")
    ),
    *(f"{x}.pdf" for x in ("averages", "slopes", "paths", "densities")),
)
_MOST_PANELS = 6
_SHOWN_STEPS = 1600  # beyond these a plot of paths is a blur
_BUDGET = 2e8  # path-steps for each density


class Findings(NamedTuple):
    title: str
    model: pp.Model
    run: dict[str, Any]  # of the simulation
    given: dict[str, Any]  # the user's own settings for the long run
    verdicts: Verdicts
    averages: "Dataset"  # as `value`, with any slopes
    conditions: Sequence[Row]


def outcome_in_words(outcome: str) -> str:
    """For one state's row. One species' fate can leave all averages without a number."""
    return f"some species {outcome}" if outcome in (UNBOUNDED, CYCLES) else outcome


class _Report:
    def __init__(self, output: Output, findings: Findings) -> None:
        self.output, self.found, self.model = output, findings, findings.model
        averages = findings.averages
        self.living = averages["state"].values[averages["value"].values > 0].tolist()
        self.densities: list[Dataset] = []

    def _table(
        self, name: str, seen: Sequence[Sequence[str]], data: Sequence[Sequence[Any]]
    ) -> str:
        self.output.write(f"{name}.csv", csv_of(data))
        return page.table(seen, f"{name}.csv")

    def _figure(
        self, name: str, caption: str, panels: Sequence[Callable[..., Any]], height: float = 3.2
    ) -> str:
        columns = min(len(panels), 2 if len(panels) == 4 else 3)
        rows = math.ceil(len(panels) / columns)
        with self.output.figure(
            f"{name}.pdf", (min(9.4, 1.6 + 3.8 * columns), height * rows)
        ) as figure:
            for place, draw in enumerate(panels, 1):
                draw(ax=figure.add_subplot(rows, columns, place))
        files = [x for x in self.output.written if x.startswith(f"{name}.")]
        return page.picture(figure, caption, files if name == "densities" else [f"{name}.pdf"])

    def equations(self) -> Iterator[str]:
        form, values = form_of(self.model), values_of(self.model)
        yield page.heading("The model, as it was understood")
        lines = form.forcing(Typed).lines(latex=True)
        yield from (page.formula(line.replace("&", "")) for line in lines)
        if not lines:
            yield page.paragraph(f"It is the built-in model {type(self.model).__name__}.")
        species = "; ".join(x if (x,) == y else f"{x} ({', '.join(y)})" for x, y in form.species)
        features = "".join(f" It has {words}." for words in form.features(values))
        yield page.paragraph(f"Its species are: {species}.{features} Noise is in Itô's sense.")
        numbers = [(name, float(x)) for name, x in shown(form, values).items()]
        seen = [[printed(name) for name, _ in numbers], [f"{x:.6g}" for _, x in numbers]]
        if numbers:
            yield self._table("parameters", seen, [("parameter", "value"), *numbers])

    def verdicts(self) -> Iterator[str]:
        found = self.found.verdicts
        yield page.heading("Who persists, and why")
        rows = [
            (x.species, x.outcome, x.invasion_rate, x.invasion_rate_se, x.evidence)
            for x in found.values()
        ]
        seen = [
            (a, b, "none" if np.isnan(c) else plus_minus(c, d), e[0].upper() + e[1:])
            for a, b, c, d, e in rows
        ]
        yield self._table(
            "verdicts",
            [("species", "verdict", "invasion rate ± s.e.", "reason"), *seen],
            [("species", "verdict", "invasion_rate", "invasion_rate_se", "reason"), *rows],
        )
        yield from [page.paragraph(in_words(found.groups))] * bool(found.groups)
        if self.found.conditions:
            yield page.heading("The paper's own conditions and bounds")
            conditions = [("kind", "quantity", "value", "remark"), *self.found.conditions]
            yield self._table("conditions", conditions, conditions)

    def averages(self) -> Iterator[str]:
        found = self.found.averages
        yield page.heading("Long-run averages")
        names = ("state", "value", "value_se", "value_error", "outcome")
        rows = list(zip(*(found[x].values.tolist() for x in names), strict=True))
        seen = [
            (a, "none" if np.isnan(b) else plus_minus(b, d), outcome_in_words(e))
            for a, b, _, d, e in rows
        ]
        header = ("state", "average", "se", "error", "outcome")
        yield self._table(
            "averages", [("state", "average ± 95% error", "outcome"), *seen], [header, *rows]
        )
        if len(self.living) > 1:
            bars = partial(pp.plot.averages, found[["value", "value_error", "outcome"]])
            yield self._figure(
                "averages", "The long-run averages.", [bars], 1.2 + 0.3 * min(len(rows), 30)
            )

    def slopes(self) -> Iterator[str]:
        found = self.found.averages
        if "gradient" not in found or not self.living:
            return
        yield page.heading("What moves the averages")
        states, names = (found[x].values.tolist() for x in ("state", "parameter"))
        arrays = [found[f"gradient{x}"].values for x in ("", "_se", "_error")]
        rows = [
            (states[j], names[i], *(float(x[i, j]) for x in arrays))
            for i, j in np.ndindex(arrays[0].shape)
        ]
        seen = [
            (printed(x), *map(plus_minus, a, c)) for x, a, _, c in zip(names, *arrays, strict=True)
        ]
        header = ("slope in", *(f"of ⟨{x}⟩" for x in states))
        yield self._table(
            "slopes", [header, *seen], [("state", "parameter", "slope", "se", "error"), *rows]
        )
        panels = [partial(pp.plot.tornado, found, state=x) for x in self.living[:_MOST_PANELS]]
        caption = "The slopes of the long-run averages in the noise and the jumps, with 95% errors."
        yield self._figure("slopes", caption, panels)

    def paths(self) -> Iterator[str]:
        run = {name: x for name, x in self.found.run.items() if name != "burn_in"}
        t1 = min(run["t1"], _SHOWN_STEPS * run["dt"])
        run.update(t1=t1, paths=200)
        solution = pp.simulate(self.model, **run, save_every=2)
        if np.all(solution.status):
            return
        is_wide = bool(np.any(np.asarray(solution.log_us) > 15))
        smooth = None if any(x.traits.switches for x in form_of(self.model).active) else self.model
        options: dict[str, Any] = {"log": is_wide, "deterministic": smooth}
        panels = [
            partial(pp.plot.paths, solution, x, **options) for x in self.model.states[:_MOST_PANELS]
        ]
        yield page.heading("Paths")
        yield self._figure(
            "paths", "The median of the paths in a band, and one path by itself.", panels
        )

    def laws(self) -> Iterator[str]:
        given = {name: x for name, x in self.found.given.items() if name in ("u0", "seed")}
        each = (
            pp.stationary_density(self.model, x, **given, budget=_BUDGET)
            for x in self.living[:_MOST_PANELS]
        )
        self.densities = [x for x in each if x["density"].notnull().all()]
        if not self.densities:
            return
        gaussian, rows, panels = None, [], []
        with suppress(ValueError):  # many models have no stable equilibrium
            gaussian = pp.linear_noise(self.model, self.found.averages["value"].values)
        for found in self.densities:
            (state,) = found["density"].dims
            columns = (
                found[x].values.tolist() for x in (state, "density", "density_se", "density_error")
            )
            rows += [(state, *row) for row in zip(*columns, strict=True)]
            spreads = (
                gaussian is not None and gaussian["covariance"].sel(state=state, other=state) > 0
            )
            panels.append(partial(pp.plot.density, found, gaussian if spreads else None))
        self.output.write(
            "densities.csv", csv_of([("state", "at", "density", "se", "error"), *rows])
        )
        yield page.heading("Stationary densities")
        line = " The dashed line is the Gaussian of the linear noise approximation." * (
            gaussian is not None
        )
        yield self._figure("densities", f"The long-run density of each state.{line}", panels)

    def method(self) -> Iterator[str]:
        verdicts, attrs, run = self.found.verdicts, self.found.averages.attrs, self.found.run
        start = run["u0"].values() if isinstance(run["u0"], dict) else run["u0"]
        seed = "the file's own key" if "key" in run else f"the seed {run.get('seed', 0)}"
        averages = densities = ""
        if np.isfinite(self.found.averages["value"]).any() and attrs["paths"]:
            averages = (
                f" The averages and slopes come from {attrs['paths']} paths to "
                f"t = {attrs['t1']:g}, with a step of {attrs['dt']:g}, chosen once paths from "
                "starts far apart agreed. Their errors are 95% bounds that hold the sampling error "
                "and the biases of the step and the horizon."
            )
        if self.densities:
            most = max(x.attrs["paths"] for x in self.densities)
            densities = (
                f" Each density is a histogram of up to {most} paths, after the same checks."
            )
        yield page.heading("Method")
        scheme, u0 = run.get("scheme", "split"), ", ".join(f"{x:g}" for x in start)
        yield page.paragraph(
            f"The equations were simulated with jaxpp {pp.__version__}, by its {scheme} scheme, "
            f"with {seed}, from ({u0}). The verdicts rest on the growth rate of each species when "
            "it is rare, against each community that can stand; their ensemble had "
            f"{verdicts.paths} paths to t = {verdicts.t1:g}, with a step of {verdicts.dt:g}."
            f"{averages}{densities}"
        )


def write(output: Output, findings: Findings) -> None:
    """The page comes last, so that it never links to a file that is missing."""
    report = _Report(output, findings)
    sections = (
        report.equations,
        report.verdicts,
        report.averages,
        report.slopes,
        report.paths,
        report.laws,
    )
    with unwarned():
        parts = [part for section in (*sections, report.method) for part in section()]
    output.write("report.html", page.document(f"Analysis of {findings.title}", parts))
