"""`jaxpp analyze`: conditions, bounds, simulated averages and verdicts in one table."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxpp as pp

from .._analysis.fields import show
from .._simulation.solution import mean_and_se
from .._text import plus_minus, table
from .experiment import read_experiment, with_dt
from .run import refuse_absurd
from .typed_toml import spell

Row = tuple[str, str, str, str]


def _holds(condition: Any, claim: str) -> str:
    return f"holds: {claim}" if condition else "does not hold"


def _wu_yuan(model: pp.Model) -> Iterator[Row]:
    found = pp.wu_yuan_theorems(model)
    yield "condition", "R0 > 1", show(found.R0), _holds(found.R0 > 1, "coexistence without noise")
    yield (
        "condition",
        "Theorem 4.1: sigma1^2 - 2 r > 0",
        show(model.sigma1**2 - 2 * model.r),
        _holds(found.all_die, "all die"),
    )
    yield (
        "condition",
        "Theorem 5.1: c1, c2 > 0 (theta = 2)",
        f"{show(found.c1)}, {show(found.c2)}",
        _holds(found.bounded, "claimed bounded"),
    )
    yield (
        "condition",
        "L = r - sigma1^2/2 - H1 > 0",
        show(found.prey_rate),
        _holds(found.prey_rate > 0, "the prey persists"),
    )


def _zhao_song(model: pp.Model) -> Iterator[Row]:
    found = pp.zhao_song_theorems(model)
    yield (
        "condition",
        "positive equilibrium",
        show(found.equilibrium),
        "" if found.has_equilibrium else "none",
    )
    yield (
        "condition",
        "Theorem 2 as published: margins > 0",
        show(found.published_margins),
        _holds(found.published_stable, "claimed stable"),
    )
    yield (
        "condition",
        "Theorem 2 corrected: margins > 0",
        show(found.corrected_margins),
        _holds(found.corrected_stable, "stable"),
    )


def _wang_zhao(model: pp.Model) -> Iterator[Row]:
    found = pp.wang_zhao_theorems(model)
    yield (
        "condition",
        "R1 > 1",
        show(found.R1),
        _holds(found.R1 > 1, "the prey grows without noise"),
    )
    yield (
        "condition",
        "Theorem 3.1: R0S > 1",
        show(found.R0S),
        _holds(found.ergodic, "claimed ergodic"),
    )
    yield (
        "condition",
        "Theorem 4.1: d + sigma3^2/2 - k a > 0",
        show(found.predator_margin),
        _holds(found.predator_dies, "the predator dies"),
    )
    yield "condition", "Theorem 4.2: rho < 0", show(found.rho), _holds(found.all_die, "all die")
    yield (
        "condition",
        "prey's exact exponent < 0",
        show(found.prey_exponent),
        _holds(found.prey_exponent < 0, "the prey dies"),
    )


def _bounds(model: pp.Model, kappa: float, average: np.ndarray, se: np.ndarray) -> Iterator[Row]:
    kinds: dict[str, dict[str, Any]] = {"derived": {}, "tight": {"tight": True}}
    kinds[f"published, kappa = {kappa:g}"] = {"published": True, "kappa": kappa}
    for label, options in kinds.items():
        bounds = pp.persistence_bounds(model, **options)
        for i, state in enumerate(model.states):
            low, high = float(bounds.lower[i]), float(bounds.upper[i])
            span = " to ".join("?" if np.isnan(x) else f"{x:.5g}" for x in (low, high))
            slack = 3 * se[i] + 1e-3 * average[i]
            outside = average[i] + slack < low or average[i] - slack > high
            note = "the simulated average is outside" if outside else ""
            yield "bound", f"<{state}>, {label}", span, "conditions fail" if "?" in span else note


def _if_covered(rows: Iterator[Row]) -> Iterator[Row]:
    try:
        yield from rows
    except pp.NotCoveredError as error:
        yield "condition", "not covered", "", str(error).split(". ")[0]


def _setup(source: str) -> tuple[pp.Model, dict[str, Any], str]:
    if not source.lower().endswith(".toml") and not Path(source).is_file():
        preset = pp.preset(source)
        return preset.model, {"u0": preset.u0, "t1": preset.t1, "dt": preset.dt, "paths": 400}, ""
    experiment = read_experiment(Path(source))
    refuse_absurd(experiment)
    note = (
        "This is the file's [model]; its [grid] is for jaxpp run." if experiment.grid.axes else ""
    )
    return experiment.model, with_dt(experiment).run, note


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = spell(text).partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise ValueError(
            f"--set takes NAME=NUMBER, such as sigma1=0.8, but got {text!r}."
        ) from None


def analyze(source: str, assignments: list[str], kappa: float | None, **overrides: Any) -> None:
    model, run, note = _setup(source)
    run = run | {name: value for name, value in overrides.items() if value is not None}
    changes = dict(map(_assignment, assignments))
    start = (
        run["u0"]
        if isinstance(run["u0"], dict)
        else dict(zip(model.states, run["u0"], strict=True))
    )
    run["u0"] = tuple(changes.pop(f"u0_{state}", start[state]) for state in model.states)
    model = model.replace(**changes)
    if kappa is not None:
        pp.persistence_bounds(model, published=True, kappa=kappa)
    verdicts = pp.verdict(model, **run)
    solution = pp.simulate(model, **{"burn_in": run["t1"] / 4} | run)
    sound = np.asarray(solution.status) == 0
    average, se = mean_and_se(np.asarray(solution.time_average)[sound])

    conditions = {pp.WuYuan: _wu_yuan, pp.ZhaoSong: _zhao_song, pp.WangZhao: _wang_zhao}
    rows: list[Row] = [("kind", "quantity", "value", "remark")]
    rows += _if_covered(conditions[type(model)](model))  # type: ignore[index]
    if isinstance(model, pp.WuYuan):
        kappa = 0.4 if kappa is None else kappa
        rows += _if_covered(_bounds(model, kappa, average, se))
        square, square_se = map(float, mean_and_se(np.asarray(solution.second_moment)[sound, 0]))
        remark = f"above kappa = {kappa:g}" if square - 3 * square_se > kappa else ""
        rows.append(("simulated", "<x^2>", plus_minus(square, square_se), remark))
    rows += [
        ("simulated", f"<{s}>", plus_minus(*pair), "")
        for s, *pair in zip(model.states, average, se, strict=True)
    ]
    for name, found in verdicts.items():
        rows.append(
            (
                "simulated",
                f"{name}: invasion rate",
                plus_minus(found.invasion_rate, found.invasion_rate_se),
                "",
            )
        )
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
    rows += [("verdict", name, found.outcome, "") for name, found in verdicts.items()]

    window = f"averages over [{solution.burn_in:g}, {solution.t1:g}]"
    print(f"{model!r}\n  u0={run['u0']}, dt={solution.dt:g}, {run['paths']} paths, {window}\n")
    print(table(rows, indent=""), end="\n\n")
    print(
        "\n".join(
            [*(f"{name}: {found.evidence}" for name, found in verdicts.items()), note]
        ).strip()
    )
