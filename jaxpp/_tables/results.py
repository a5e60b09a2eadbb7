"""`pp.table`, and the rows that each kind of result gets in it."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from functools import singledispatch

import numpy as np

from .._checks import is_traced
from .._model.display import displayed_parameters
from .._model.model import Model, structure_of, values_of
from .._papers.wu_yuan.bounds import Bounds
from .._persistence.estimate import Estimate
from .._studies.equilibria import Equilibrium
from .._studies.graph import InvasionGraph
from .._studies.maximize import Maximum
from .._studies.solution import Solution
from .._studies.suggest_dt import SuggestedStep
from .._studies.threshold import Threshold
from .._studies.verdict import Verdict, Verdicts
from .._text import Fields
from . import cells
from .cells import EMPTY, Cell
from .datasets import table_of_dataset
from .layout import Column, Table
from .simulations import means_over_paths

_SHOWN_OF_A_SIMULATION = ("time_average", "extinct_fraction")


def table(result: object, variables: str | Sequence[str] | None = None) -> Table:
    """Turn the result of any study into a table for a notebook or a paper.

    Each estimate is shown as value ± error. The error has two digits, and the value is rounded at
    the same place. It is the total error where the study gives one, and else the standard error; a
    note under the table says which. Parameters appear as symbols, such as σ₁ for sigma1. Where a
    study has no number, the table gives its reason.

    Args:
        result: What a study returned, such as a Dataset, `Verdicts`, a `Threshold` or a `Solution`.
            A `Model` gives the table of its parameters. To show a part of a Dataset, pick it first
            with `result.sel(...)`.
        variables: For a Dataset or a `Solution`, the name of the variable to show, or a list of
            names. By default the table has the main estimates.

    Returns:
        A `Table`. A notebook shows it, and it has `to_latex`, `to_markdown` and `to_pandas`.

    >>> import jaxpp as pp
    >>> model = pp.Model.from_equations("dx = x(r − x) dt + σ x dB", {"r": 1, "sigma": 0.5})
    >>> print(pp.table(model))
    parameter  value
    r          1
    σ          0.5
    """
    import xarray

    if is_traced(result):
        raise ValueError(
            "A table needs numbers, which a result does not yet have inside jax.jit, vmap or grad. "
            "Return the result from there, and call table on it outside."
        )
    names = [variables] if isinstance(variables, str) else variables
    if isinstance(result, Solution):
        if np.ndim(result.status) > 1:
            raise ValueError(
                "This Solution holds several ensembles, as after jax.vmap. For a table over "
                "several values of a parameter, use sweep."
            )
        result = result.to_xarray()

    if isinstance(result, xarray.Dataset):
        if "path" in result.dims:
            result = means_over_paths(result)
            names = _SHOWN_OF_A_SIMULATION if names is None else names
        return table_of_dataset(result, names)
    if isinstance(result, xarray.DataArray):
        raise ValueError(
            "One variable has no errors to show. Give the whole result with the variable's name, "
            f"as in table(result, {result.name!r})."
        )
    if names is not None:
        raise ValueError(
            f"variables picks from a Dataset or a Solution, but this is a {type(result).__name__}. "
            "Leave it out."
        )
    return _table_of(result)


def _from_rows(rows: Iterable[Mapping[str, Cell]], remarks: Sequence[str] = ()) -> Table:
    """Make a table from rows that give their cells by heading. A row may leave some out."""
    rows = list(rows)
    headings = dict.fromkeys(heading for row in rows for heading in row)
    columns = [
        Column(
            name=heading.replace(" ", "_"),
            heading=cells.words(heading),
            cells=[row.get(heading, EMPTY) for row in rows],
        )
        for heading in headings
    ]
    return Table(columns, remarks)


def _community(species: Sequence[str]) -> Cell:
    return cells.words(" + ".join(species) or "none")


@singledispatch
def _table_of(result: object) -> Table:
    raise ValueError(
        "result must be what a study of jaxpp returned, such as the result of sweep, verdict or "
        f"threshold, but got a {type(result).__name__}."
    )


@_table_of.register
def _of_model(model: Model) -> Table:
    parameters = displayed_parameters(structure_of(model), values_of(model))
    if not parameters:
        raise ValueError("This model has no parameters to show, as all its numbers are typed in.")
    for name, value in parameters.items():
        if np.ndim(value):
            raise ValueError(f"{name} is an array. Give a model with one value for it.")
    return _from_rows(
        {"parameter": cells.symbol(name), "value": cells.plain(np.asarray(value).item())}
        for name, value in parameters.items()
    )


# Persistence


def _verdict_row(verdict: Verdict) -> dict[str, Cell]:
    row = {
        "species": cells.words(verdict.species),
        "verdict": cells.words(verdict.outcome),
        "invasion rate": cells.estimate(
            verdict.invasion_rate, se=verdict.invasion_rate_se, error=verdict.invasion_rate_error
        ),
    }
    if verdict.outcome == "depends on chance":
        for fate, heading in (("lost", "fraction lost"), ("escaped", "fraction unbounded")):
            if verdict.probabilities[fate]:
                se = verdict.probabilities_se[fate]
                row[heading] = cells.estimate(verdict.probabilities[fate], se=se)
    return row


@_table_of.register
def _of_verdict(verdict: Verdict) -> Table:
    return _from_rows([_verdict_row(verdict)])


@_table_of.register
def _of_verdicts(verdicts: Verdicts) -> Table:
    remarks = []
    if any(verdict.outcome == "depends on chance" for verdict in verdicts.values()):
        remarks.append(f"The fractions are those of the paths at t = {verdicts.t1:g}.")
    return _from_rows(map(_verdict_row, verdicts.values()), remarks)


def _rate_cell(rate: Estimate) -> Cell:
    if rate.attractors:
        return dataclasses.replace(cells.words("depends on chance"), data={"": np.nan})
    cell = cells.estimate(rate.value, se=rate.se, error=rate.error)
    return cell if rate.settled else cell.followed_by("not settled")


@_table_of.register
def _of_estimate(rate: Estimate) -> Table:
    if rate.attractors:
        return _from_rows(
            {
                "residents": _community(attractor.residents),
                "chance": cells.estimate(attractor.chance, se=attractor.chance_se),
                "invasion rate": cells.estimate(attractor.value, se=attractor.se),
            }
            for attractor in rate.attractors
        )

    # After jax.vmap an estimate holds an array of rates, and each gets a row.
    fields = np.broadcast(rate.value, rate.se, rate.error, rate.settled)
    rates = [
        Estimate(value=value, se=se, failed=rate.failed, error=error, settled=settled)
        for value, se, error, settled in fields
    ]
    return _from_rows({"invasion rate": _rate_cell(one_rate)} for one_rate in rates)


@_table_of.register
def _of_graph(graph: InvasionGraph) -> Table:
    """Give a row to each community, and a column to each species that may invade it."""
    residents = [_community(community) for community in graph.communities]
    columns = [Column("residents", cells.words("residents"), residents)]
    for species in graph.species:
        rates = [graph.rates.get(community, {}).get(species) for community in graph.communities]
        column_cells = [EMPTY if rate is None else _rate_cell(rate) for rate in rates]
        heading = cells.words(species)
        columns.append(Column(species, heading, column_cells, cells.words("invasion rate")))
    return Table(columns, [graph.left_out])


@_table_of.register
def _of_threshold(threshold: Threshold) -> Table:
    rows = []
    for root in threshold.roots or [threshold]:
        invader = " + ".join(root.group) or root.species
        rows.append(
            {
                "quantity": cells.phrase("critical", cells.symbol(root.parameter)),
                "value": cells.estimate(root.value, se=root.se, error=root.error),
                f"{invader} invades": cells.words("below" if root.invades_below else "above"),
            }
        )
        for name, slope in root.slopes.items():
            error = root.slopes_error.get(name, np.nan)
            rows.append(
                {
                    "quantity": cells.phrase("its slope in", cells.symbol(name)),
                    "value": cells.estimate(slope, se=root.slopes_se[name], error=error),
                }
            )
    return _from_rows(rows)


# Other studies


@_table_of.register
def _of_maximum(maximum: Maximum) -> Table:
    rows = []
    for name, value in maximum.point.items():
        best = cells.estimate(value, error=maximum.point_error[name])
        if name in maximum.on_bound:
            best = best.followed_by("at an end of its range")
        rows.append({"quantity": cells.phrase("best", cells.symbol(name)), "value": best})
    rows.append(
        {
            "quantity": cells.words(f"greatest long-run average of {maximum.of}"),
            "value": cells.estimate(maximum.value, error=maximum.error),
        }
    )
    if maximum.risk is not None and maximum.risk_error is not None:
        risk = cells.estimate(maximum.risk, error=maximum.risk_error)
        if np.isnan(maximum.risk_error):  # The risk was too small to estimate, and is a bound.
            risk = cells.limits(lower=np.nan, upper=maximum.risk)
        if maximum.at_risk_limit:
            risk = risk.followed_by("at its limit")
        rows.append({"quantity": cells.words("risk of extinction there"), "value": risk})
    return _from_rows(rows)


@_table_of.register
def _of_suggested_step(step: SuggestedStep) -> Table:
    biases = zip(step.bias, step.bias_se, strict=True)
    return _from_rows(
        {
            "state": cells.words(str(position)),
            "time step": cells.number(step),
            "relative bias": cells.estimate(bias, se=se),
        }
        for position, (bias, se) in enumerate(biases, start=1)
    )


@_table_of.register(list)
def _of_equilibria(equilibria: list[Equilibrium]) -> Table:
    if not equilibria or not all(isinstance(entry, Equilibrium) for entry in equilibria):
        raise ValueError(
            "A list must hold one or more equilibria. Make a table of each other result by itself."
        )
    rows = []
    for equilibrium in equilibria:
        densities = enumerate(equilibrium.u, start=1)
        row = {f"state {position}": cells.number(density) for position, density in densities}
        rows.append(row | {"stability": cells.words(equilibrium.stability)})
    return _from_rows(rows)


@_table_of.register
def _of_equilibrium(equilibrium: Equilibrium) -> Table:
    return _of_equilibria([equilibrium])


@_table_of.register
def _of_bounds(bounds: Bounds) -> Table:
    if np.ndim(bounds.lower) > 1:
        raise ValueError("These bounds are over a grid. Give a model with one value of each rate.")
    return _from_rows(
        {
            "state": cells.symbol(state),
            "lower bound": cells.number(lower),
            "upper bound": cells.number(upper),
        }
        for state, lower, upper in zip("xyz", bounds.lower, bounds.upper, strict=True)
    )


@_table_of.register
def _of_fields(result: Fields) -> Table:
    """Give a row to each number of a plain record, such as the conditions of a paper's theorems."""
    fields = {
        field.name: np.asarray(getattr(result, field.name))
        for field in dataclasses.fields(result)  # type: ignore[arg-type]
    }
    rows = []
    for name, values in fields.items():
        if name.endswith("_se"):
            continue
        is_words = "_" in name
        label = cells.words(name.replace("_", " ")) if is_words else cells.symbol(name)
        for index in np.ndindex(values.shape):
            value = cells.plain(values.item(index))
            if f"{name}_se" in fields:
                value = cells.estimate(values[index], se=fields[f"{name}_se"][index])
            positions = [f"({position + 1})" for position in index]
            rows.append({"quantity": cells.phrase(label, *positions), "value": value})
    return _from_rows(rows)
