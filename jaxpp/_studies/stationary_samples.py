"""Sample the densities along simulated paths, at even times after a burn-in.

`stationary_histogram` and `stationary_covariance` both begin with these samples. They stand for the
stationary law only if the paths have forgotten their start. Each call tests that in its own way, by
comparing the two halves of the sampled window.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._checks import real_array, warn, whole_number
from .._execution.run import build_run
from .._model.model import Model
from .._solver.outcome import Status
from .ensemble import run_ensemble

SIGNIFICANT_SHIFT = 4
"""The standard errors by which the halves must differ. It is high, as many numbers are compared."""

_FEWEST_SAMPLES = 4  # two for each half of the window


class StationarySamples(NamedTuple):
    """The samples, and the settings with which they were made."""

    log_densities: Array  # of the paths that did not fail, (paths, times, states)
    settings: dict[str, float]  # t1, dt and paths, for the attributes of a result


def sample_after_burn_in(
    model: Model, *, t1: float, paths: int, burn_in: float | None, samples: int, **arguments: Any
) -> StationarySamples:
    """Check a user's arguments, simulate, and keep the saved points after the burn-in.

    Args:
        model: The model.
        t1: The time at which the paths end.
        paths: How many to simulate.
        burn_in: The time after which they are sampled, or None for half of t1.
        samples: About how many points of each path to keep.
        arguments: The other arguments of `build_run`.
    """
    paths = whole_number("paths", paths, minimum=2)
    if burn_in is None:
        burn_in = real_array("t1", t1) / 2
    run = build_run(model, t1=t1, burn_in=burn_in, **arguments)

    window_steps = int(run.time_grid.steps - run.time_grid.burn_steps)
    if window_steps < _FEWEST_SAMPLES:
        raise ValueError(f"burn_in leaves fewer than {_FEWEST_SAMPLES} steps to sample. Raise t1.")
    samples = whole_number("samples", samples, minimum=_FEWEST_SAMPLES)
    save_every = max(1, window_steps // samples)
    outcome, substeps, saved_steps = run_ensemble(run, paths, save_every)
    assert outcome.log_us is not None

    sound_paths = np.flatnonzero(np.asarray(outcome.status) == Status.OK)
    if len(sound_paths) < 2:
        raise ValueError("Nearly all paths failed, so there is nothing to use. Take a smaller dt.")
    first_after_burn_in = int(np.searchsorted(saved_steps, run.time_grid.burn_steps, side="right"))
    return StationarySamples(
        log_densities=outcome.log_us[sound_paths, first_after_burn_in:],
        settings={"t1": float(t1), "dt": float(run.time_grid.h) / substeps, "paths": paths},
    )


def warn_if_unsettled(model: Model, is_settled: np.ndarray) -> None:
    """Warn of the states whose distribution was still changing. `is_settled` is (states,)."""
    if not is_settled.all():
        names = ", ".join(np.array(model.states)[~is_settled])
        warn(
            f"{names} had not settled: the distribution differs between the two halves of the "
            "window. Raise burn_in and t1. If that does not help, the species may be dying out or "
            "growing without bound; see verdict."
        )
