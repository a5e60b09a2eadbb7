"""Processor time to figure 4's long-run ⟨z⟩ within 0.1%, and to its six slopes within 2%.

Our time holds the pilots and the checks of the biases. A plain mean's error falls as the root of
the work, so its time is scaled from a short run. No rival is charged for compiling. They are:

- the same call with `control_variates=False`, to the same total error;
- a window that is known to be long enough, with `simulate` or with tangents. It is charged for its
  sampling error alone, as if its step and its horizon had no bias;
- a split step in Numba, charged likewise.
"""

from functools import partial
from typing import NamedTuple

import numba_peers
import numpy as np
from timing import Timing, timed, timed_repeat

import jaxpp as pp

MODEL = pp.preset("wu-yuan/fig4").model
T1 = 20_000
DT = 0.25
PATHS = 256
WINDOW = {"u0": (1, 1, 1), "t1": T1, "dt": DT, "burn_in": T1 / 5, "paths": PATHS}
NOISE = np.array([MODEL.sigma, MODEL.gamma], float)
PLAIN = {"control_variates": False, "paths": 128, "rtol": 0.5, "progress": False}
SHIFT = 0.004  # of the peer's central differences
Z_95 = 1.96  # standard errors in a 95% bound


class Rivals(NamedTuple):
    """The processor seconds that each rival would need."""

    plain_means: float
    known_window: float
    numba: float


def mean_and_se(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return samples.mean(axis=0), samples.std(axis=0, ddof=1) / np.sqrt(len(samples))


def scaled(seconds: float, se: np.ndarray, error: np.ndarray | float) -> float:
    """Return the time at which every 95% interval is within its error."""
    return seconds * float(np.max(Z_95 * se / error)) ** 2


def numba_averages(noises: np.ndarray) -> tuple[float, np.ndarray]:
    """Time the peer on noises of the shape (points, 2, 3). Its ⟨z⟩ is (paths, points)."""
    sigmas = np.ascontiguousarray(noises[:, 0])
    gammas = np.ascontiguousarray(noises[:, 1])
    steps = int(T1 / DT)
    return timed_repeat(partial(numba_peers.plain_averages, sigmas, gammas, PATHS, steps, DT))


def average() -> tuple[Timing, Rivals]:
    ours = timed(partial(pp.long_run, MODEL, progress=False))
    assert ours.result.within_rtol.all()
    z = ours.result.time_average.sel(state="z").item()
    error = 1e-3 * z

    plain_seconds, plain = timed_repeat(partial(pp.long_run, MODEL, **PLAIN))
    plain_se = plain.time_average_error.sel(state="z").values / Z_95

    window_seconds, by_path = timed_repeat(
        lambda: np.asarray(pp.simulate(MODEL, **WINDOW).time_average[:, 2])
    )
    _, window_se = mean_and_se(by_path)

    numba_seconds, by_path = numba_averages(NOISE[None])
    numba_mean, numba_se = mean_and_se(by_path)
    assert abs(numba_mean - z) < 4 * numba_se + 0.02 * z, "the peer solves another problem"

    return ours, Rivals(
        plain_means=scaled(plain_seconds, plain_se, error),
        known_window=scaled(window_seconds, window_se, error),
        numba=scaled(numba_seconds, numba_se, error),
    )


def slopes() -> tuple[Timing, Rivals]:
    """Each slope is held to 2% of itself, or to our own error if that is larger."""
    ours = timed(partial(pp.sensitivity, MODEL, progress=False))
    adults = ours.result.sel(state="z")
    assert adults.within_rtol.all()
    error = np.maximum(0.02 * abs(adults.gradient), adults.gradient_error).values

    plain_seconds, plain = timed_repeat(partial(pp.sensitivity, MODEL, **PLAIN))
    plain_se = plain.gradient_error.sel(state="z").values / Z_95

    window_seconds, window = timed_repeat(partial(pp.sensitivity, MODEL, progress=False, **WINDOW))
    window_se = window.gradient_se.sel(state="z").values

    shifts = SHIFT * np.eye(6).reshape(6, 2, 3)
    numba_seconds, by_path = numba_averages(np.concatenate([NOISE + shifts, NOISE - shifts]))
    above, below = np.split(by_path, 2, axis=1)
    numba_slopes, numba_se = mean_and_se((above - below) / (2 * SHIFT))
    gap = abs(numba_slopes - adults.gradient.values)
    assert np.all(gap < 4 * numba_se + 3 * error), "the peer solves another problem"

    return ours, Rivals(
        plain_means=scaled(plain_seconds, plain_se, error),
        known_window=scaled(window_seconds, window_se, error),
        numba=scaled(numba_seconds, numba_se, error),
    )


def main() -> None:
    print(
        "| answer | seconds | with compiling | plain means / ours | a known window / ours "
        "| Numba / ours | the same, with our compiling |"
    )
    print("|---|---|---|---|---|---|---|")
    for name, measure in (("⟨z⟩ to 0.1%", average), ("its six slopes to 2%", slopes)):
        ours, rivals = measure()
        ratios = [seconds / ours.repeat for seconds in rivals]
        numbers = [ours.repeat, ours.first, *ratios, rivals.numba / ours.first]
        print(f"| {name} | " + " | ".join(f"{x:,.1f}" for x in numbers) + " |", flush=True)


if __name__ == "__main__":
    main()
