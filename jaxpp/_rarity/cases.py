"""A case says who is resident and who is held rare. One job serves all cases of a model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import is_traced
from .._engine.plan import Start
from .._engine.rarity import RARE
from .._engine.tally import Tally
from .._model.form import Form
from .._rates.scales import natural_scales
from .._running.run import Run
from .._running.trials import Times, Trial

SEGMENTS = 16
_LOST, _ESCAPED = 12.0, 20.7  # e-folds beyond both the start and the model's own scale


class Case(NamedTuple):
    kept: Any  # (species,), the residents
    held: Any  # (species,), the invader, if any
    scale: Any  # (states,), the logarithm of a typical density
    floor: Any  # (species,), the log total under which one is lost
    ceiling: Any  # and above which it has escaped
    changes: Mapping[str, Any]  # to the run's variables

    def trial(self, times: Times, paths: int, first: int = 0) -> Trial:
        inputs = {"_kept": self.kept, "_held": self.held, "_scale": self.scale}
        return Trial({**self.changes, **inputs}, times, paths, first)


def totals(form: Form, logs: Any, xp: Any = np) -> Any:
    """From the logarithms of the states, on the last axis, to those of the species."""
    parts = [xp.logaddexp.reduce(logs[..., np.array(m)], axis=-1) for m in form.members.values()]
    return xp.stack(parts, axis=-1)


def mask(form: Form, names: Iterable[str]) -> np.ndarray:
    return np.isin(list(form.members), list(names))


def whole_community(run: Run) -> Case:
    """With every species resident. No limit in it depends on the units."""
    form, traced = run.form, not run.plan.checked
    xp: Any = jnp if is_traced(run.u0) else np
    u0 = xp.stack(jax.lax.stop_gradient(run.u0) if xp is jnp else run.u0)
    u0 = xp.where(u0 > 0, u0, xp.where(u0.max() > 0, u0.max(), 1))
    start = totals(form, xp.log(u0), xp)
    if traced:
        low, high = start, start + 40
    else:
        first = form.variants(run.values)[0]
        own = totals(form, np.log(natural_scales(form.rates, first, u0)))
        low, high = np.fmin(start, own), np.fmax(start, own)
    everyone = np.ones(len(form.members), bool)
    return Case(everyone, ~everyone, xp.log(u0), low - _LOST, high + _ESCAPED, {})


def staged(run: Run, kept: Any, held: Any, scale: Any, weights: Any = None) -> Run:
    """The run from the start of a case."""
    mantissa, exponent = map(list, run.start[:2])
    for k, members in enumerate(run.form.members.values()):
        for i in members:
            mantissa[i] = jnp.where(kept[k], mantissa[i], 1.0 * held[k])
            exponent[i] = jnp.where(kept[k], exponent[i], jnp.int32(RARE) * held[k])
    return run.replace(
        start=Start(mantissa, exponent, tuple(held), tuple(scale), weights, tuple(kept))
    )


class Course(NamedTuple):
    """Of each path. The tally leaves out the burn-in, and its levels are mean log totals."""

    status: Any
    rate: Any  # the invader's log slope
    log_final: Any
    tally: Tally


@dataclass(frozen=True)
class Follow:
    """The job. It reads its case from the run's inputs."""

    controls: bool
    segments: int = SEGMENTS
    averages: bool = False

    def __call__(self, run: Run, indices: Array) -> Course:
        kept, held, scale = (jnp.asarray(run.inputs[x]) for x in ("_kept", "_held", "_scale"))
        weights = run.inputs["_weights"][:, 0] if "_weights" in run.inputs else None
        run = staged(run, kept, held, scale, weights).planned(
            powers=int(self.averages),
            passages=False,
            growth_rate=True,
            segments=self.segments,
            controls=self.controls,
        )
        outcome = run.outcomes(indices)
        tally = jax.tree.map(lambda x: x[:, 1:], outcome.tally)
        level = tally.level / jnp.where(tally.time > 0, tally.time, 1)[..., None]
        tally = tally._replace(level=level + totals(run.form, scale, jnp))
        rate = jnp.where(held, outcome.growth_rate, 0).sum(axis=1)  # type: ignore[arg-type]
        return Course(outcome.status, rate, outcome.log_final, tally)
