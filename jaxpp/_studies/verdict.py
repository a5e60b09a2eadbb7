"""Who persists: the invasion rate, weighed with what the ensemble does from the given start."""

from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from jax import Array

from .._checks import number, whole
from .._model.model import Model
from .._running.preflight import preflight
from .._running.run import EXTINCTION_THRESHOLD, build_run
from .._text import Summary, plus_minus, table
from .invasion import Invasion, default_start
from .simulate import solve
from .solution import mean_and_se

PERSISTS, DIES, UNBOUNDED = "persists", "dies out", "grows without bound"
UNDECIDED, CHANCE = "undecided", "depends on chance"
# A path has escaped once it is this many e-folds (a factor of 1e9) above its start and 1.
_ESCAPE = 20.7


@dataclass(frozen=True, repr=False)
class Verdict(Summary):
    """For one species.

    Attributes:
        outcome: "persists", "dies out", "grows without bound", "undecided", or "depends on
            chance" when paths from this start end in different ways.
        invasion_rate, invasion_rate_se: NaN for a species that cannot be held rare.
        probabilities, probabilities_se: of being "lost", "present" or "escaped" at t1.
        evidence: the reason, in a sentence.
    """

    species: str
    outcome: str
    invasion_rate: float
    invasion_rate_se: float
    probabilities: Mapping[str, float]
    probabilities_se: Mapping[str, float]
    evidence: str

    def _summary(self) -> str:
        return Verdicts({self.species: self})._summary()


class Verdicts(Summary, dict[str, Verdict]):
    """A dict of `Verdict` by species."""

    def _summary(self) -> str:
        rows: list[tuple[str, ...]] = [("species", "verdict", "invasion rate", "lost", "escaped")]
        for name, v in self.items():
            fates = (
                plus_minus(v.probabilities[k], v.probabilities_se[k]) for k in ("lost", "escaped")
            )
            rows.append((name, v.outcome, plus_minus(v.invasion_rate, v.invasion_rate_se), *fates))
        reasons = "".join(f"\n  {name}: {v.evidence}" for name, v in self.items())
        return f"Verdicts\n{table(rows)}{reasons}"


def _trend(logs: np.ndarray, z: float) -> int:
    """+1 or -1 if the mean log density moves that way, unabated, in the last two quarters."""
    if len(logs) < 2:
        return 0
    (third, fourth), se = mean_and_se(np.diff(logs[:, -3:], axis=1))
    clear = min(abs(third) - z * se[0], abs(fourth) - z * se[1]) > 1e-3
    return int(np.sign(fourth)) if clear and fourth / third > 0.5 else 0


def _decide(
    rates: np.ndarray,
    logs: np.ndarray,
    fates: dict[str, np.ndarray],
    floor: float,
    t1: float,
    z: float,
) -> tuple[str, str]:
    """`logs` holds the species' log total on each path, at each quarter of the run."""
    lost, escaped = fates["lost"].mean(), fates["escaped"].mean()
    if np.isneginf(logs[:, -1]).all():
        return DIES, "it is absent from u0, and nothing brings it in."
    rate, se = map(float, mean_and_se(rates))
    margin, trend = max(z * se, 1e-6), _trend(logs, z)
    if escaped:
        if escaped > 0.99 or (escaped > 0.5 and _trend(logs[~fates["escaped"]], z) > 0):
            return UNBOUNDED, f"{escaped:.0%} of paths have grown a billionfold and still grow."
        return CHANCE, f"{escaped:.1%} of paths have grown a billionfold; the others have not."
    if trend > 0:
        return UNDECIDED, "it is still growing exponentially at t1. Raise t1."
    if np.isnan(rate):
        if lost > 0.99 and trend < 0:
            return DIES, "it has no invasion rate, but falls exponentially on all paths."
        if lost < 0.01 and trend == 0:
            return PERSISTS, "it cannot be held rare, and shows no trend."
        return UNDECIDED, "it has no invasion rate, and the paths show no one fate. Raise t1."
    if rate > margin:
        if lost > 0.5 and trend < 0:
            return UNDECIDED, "it invades when rare, yet is falling from this start. Raise t1."
        return PERSISTS, "its invasion rate is positive, so that it recovers whenever it is rare."
    if rate >= -margin:
        return (
            UNDECIDED,
            f"its invasion rate is within {z:g} standard errors of 0. Raise paths or t1.",
        )
    if lost > 0.99:
        return DIES, "its invasion rate is negative, and it is lost from this start."
    # Had the paths that remain been declining as rare ones do, would any be left?
    depth = np.median(logs.max(axis=1)) - floor
    left = NormalDist(-rate * t1, max(float(np.std(rates)) * t1, 1e-9)).cdf(1.5 * depth)
    if left < 0.02 * (1 - lost) and _trend(logs[fates["present"]], z) == 0:
        if not lost:
            return PERSISTS, "it cannot invade when rare, but no path from this start is lost."
        return (
            CHANCE,
            f"it cannot recover when rare: {lost:.1%} of paths are lost, and the rest hold.",
        )
    change, change_se = mean_and_se(logs[:, -1] - logs[:, -3])
    if change < -z * change_se - 1e-3:
        return DIES, "its invasion rate is negative, and it is falling from this start."
    return UNDECIDED, "its invasion rate is negative, but it is not yet seen to fall. Raise t1."


def verdict(
    model: Model,
    u0: Any = None,
    *,
    t1: float,
    dt: float,
    paths: int = 400,
    z: float = 3.0,
    burn_in: float | None = None,
    seed: Any = None,
    key: Array | None = None,
    scheme: str = "split",
    sampler: str = "poisson",
    extinction_threshold: Any = EXTINCTION_THRESHOLD,
) -> Verdicts:
    """A `Verdict` for each species, from `u0` (ones by default).

    A sign counts only if it is `z` standard errors from 0. `run` holds further arguments of
    `simulate`: seed, key, scheme, sampler, extinction_threshold, and the invasion rates' burn_in.

    >>> import jaxpp as pp
    >>> pp.verdict(pp.preset("wu-yuan/fig4").model, t1=1000.0, dt=0.25)["predator"].outcome
    'persists'
    """
    paths, z = whole("paths", paths, minimum=2), number("z", z)
    run = build_run(
        model,
        u0=default_start(model, u0),
        t1=t1,
        dt=dt,
        burn_in=burn_in or 0.0,
        seed=seed,
        key=key,
        scheme=scheme,
        sampler=sampler,
        extinction_threshold=extinction_threshold,
    )
    steps = int(run.clock.steps)
    if steps < 64:
        raise ValueError(f"A verdict needs at least 64 steps, but t1 / dt is {steps}. Raise t1.")
    outcome, _ = solve(run, paths, -(-steps // 4))
    sound = np.asarray(outcome.status) == 0
    found, ready = Verdicts(), preflight(run)
    for (name, members), limit in zip(run.form.members.items(), run.limits, strict=True):
        invasion = Invasion.of(model, name, burn_in=burn_in)
        rates = np.asarray(invasion.on_paths(ready, paths)[0], float)
        with np.errstate(all="ignore"):
            logs = np.logaddexp.reduce(
                np.asarray(outcome.log_us, float)[sound][..., members], axis=-1
            )
            lost = logs[:, -1] < np.log(limit)
            escaped = (logs[:, -1] > np.maximum(logs[:, 0], 0) + _ESCAPE) & (
                logs[:, -1] > logs[:, -3]
            )
            fates = {"lost": lost, "present": ~lost & ~escaped, "escaped": escaped}
            if sound.mean() < 0.99 or 0 < np.isnan(rates).mean() < 1:
                decision = UNDECIDED, "some paths failed. Take a smaller dt."
            else:
                decision = _decide(rates, logs, fates, np.log(limit), float(t1), z)
        shares, errors = (
            dict(zip(fates, x.tolist(), strict=True))
            for x in mean_and_se(np.stack([*fates.values()], 1))
        )
        rate, se = map(float, mean_and_se(rates))
        found[name] = Verdict(name, decision[0], rate, se, shares, errors, decision[1])
    return found
