"""Processor time to figure 4's long-run ⟨z⟩ within 0.1%, and to its six slopes within 2%.

Our time holds the pilots and the checks of the biases. A plain mean's error falls as the root of
the work, so its time is scaled from a short run. Compiling is left out. There are three rivals:

- the same call with `control_variates=False`, to the same total error;
- a window that is known to be long enough, with `simulate` or with tangents. It is charged for its
  sampling error alone, as if its step and its horizon had no bias;
- a split step in Numba, charged likewise.
"""

from functools import partial

import numba_peers
import numpy as np
from precision import timed

import jaxpp as pp

MODEL = pp.preset("wu-yuan/fig4").model
T1, DT, PATHS = 20_000, 0.25, 256
WINDOW = {"u0": (1, 1, 1), "t1": T1, "dt": DT, "burn_in": T1 / 5, "paths": PATHS}
NOISE = np.array([MODEL.sigma, MODEL.gamma], float)
PLAIN = {"control_variates": False, "paths": 128, "rtol": 0.5, "progress": False}
SHIFT = 0.004  # of the peer's central differences


def mean_and_se(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return samples.mean(axis=0), samples.std(axis=0, ddof=1) / np.sqrt(len(samples))


def scaled(seconds: float, se: np.ndarray, error: np.ndarray) -> float:
    """The time at which every 95% interval is within its error."""
    return seconds * float(np.max(1.96 * se / error)) ** 2


def peer(noises: np.ndarray) -> tuple[float, np.ndarray]:
    sigmas, gammas = (np.ascontiguousarray(noises[:, k]) for k in (0, 1))
    return timed(partial(numba_peers.plain_averages, sigmas, gammas, PATHS, int(T1 / DT), DT))


def average() -> tuple[float, ...]:
    """Our seconds, and those of the three rivals."""
    ours, found = timed(partial(pp.long_run, MODEL, progress=False))
    z = found.time_average.sel(state="z").item()
    assert found.within_rtol.all()
    seconds, plain = timed(lambda: np.asarray(pp.simulate(MODEL, **WINDOW).time_average[:, 2]))
    peers, theirs = peer(NOISE[None])
    (mean, se), error = mean_and_se(theirs), np.array(1e-3 * z)
    assert abs(mean - z) < 4 * se + 0.02 * z, "the peer solves another problem"
    own, rough = timed(partial(pp.long_run, MODEL, **PLAIN))
    own = scaled(own, rough.time_average_error.sel(state="z").values / 1.96, error)
    return ours, own, scaled(seconds, mean_and_se(plain)[1], error), scaled(peers, se, error)


def slopes() -> tuple[float, ...]:
    """Likewise. Each slope is held to 2% of itself, or to our own error if that is larger."""
    ours, found = timed(partial(pp.sensitivity, MODEL, progress=False))
    found = found.sel(state="z")
    assert found.within_rtol.all()
    error = np.maximum(0.02 * abs(found.gradient), found.gradient_error).values
    seconds, plain = timed(partial(pp.sensitivity, MODEL, progress=False, **WINDOW))
    shifts = SHIFT * np.eye(6).reshape(6, 2, 3)
    peers, theirs = peer(np.concatenate([NOISE + shifts, NOISE - shifts]))
    mean, se = mean_and_se((theirs[:, :6] - theirs[:, 6:]) / (2 * SHIFT))
    gap = abs(mean - found.gradient.values)
    assert np.all(gap < 4 * se + 3 * error), "the peer solves another problem"
    plain_se = plain.gradient_se.sel(state="z").values
    own, rough = timed(partial(pp.sensitivity, MODEL, **PLAIN))
    own = scaled(own, rough.gradient_error.sel(state="z").values / 1.96, error)
    return ours, own, scaled(seconds, plain_se, error), scaled(peers, se, error)


def main() -> None:
    print("| answer | seconds | plain means / ours | a known window / ours | Numba / ours |")
    print("|---|---|---|---|---|")
    for name, measure in (("⟨z⟩ to 0.1%", average), ("its six slopes to 2%", slopes)):
        ours, *rivals = measure()
        ratios = " | ".join(f"{x / ours:,.1f}" for x in rivals)
        print(f"| {name} | {ours:.1f} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
