"""How soon a risk of about one in a million is known to 10%, against plain paths in Numba.

The model is a logistic herd with environmental noise, which loses 40% in a catastrophe once in five
years. The risk is that of falling from 800 to under 10 within 100 years. The backward equation
gives 2.272e-6 for it.

Plain paths would take hours, so their time is scaled from a short run. They are treated kindly:
they take long steps in the log density, they know the risk in advance, and no bias counts against
them. jaxpp's time includes its pilot runs and the bound on its bias. All times are processor time.
"""

import time
from functools import partial

import numba
import numpy as np
from timing import timed

import jaxpp as pp

GROWTH = 0.5
CROWDING = 1 / 2000
SIGMA = 0.2
GAMMA = -0.4
JUMP_RATE = 0.2
START = 800.0
LEVEL = 10.0
HORIZON = 100.0
TRUE_RISK = 2.272e-6

RTOL = 0.1
Z_95 = 1.96
PLAIN_STEP = 0.1
TIMED_PATHS = 100_000


@numba.njit(fastmath=True)
def count_losses(paths: int, level: float) -> int:
    """Count the paths that fall under the level, by Euler's scheme for ln x."""
    steps = round(HORIZON / PLAIN_STEP)
    log_level = np.log(level)
    losses = 0
    for _ in range(paths):
        log_density = np.log(START)
        next_jump = np.random.exponential(1 / JUMP_RATE)
        for step in range(1, steps + 1):
            drift = GROWTH - SIGMA**2 / 2 - CROWDING * np.exp(log_density)
            noise = SIGMA * np.sqrt(PLAIN_STEP) * np.random.standard_normal()
            log_density += drift * PLAIN_STEP + noise
            while next_jump < step * PLAIN_STEP:
                log_density += np.log1p(GAMMA)
                next_jump += np.random.exponential(1 / JUMP_RATE)
            if log_density < log_level:
                losses += 1
                break
    return losses


def seconds_of_plain_paths() -> float:
    """Return the time that plain paths would need for a 95% sampling error of RTOL."""
    count_losses(1, LEVEL)  # This compiles.
    began = time.process_time()
    count_losses(TIMED_PATHS, LEVEL)
    seconds_per_path = (time.process_time() - began) / TIMED_PATHS
    paths_needed = (Z_95 / RTOL) ** 2 * (1 - TRUE_RISK) / TRUE_RISK
    return seconds_per_path * paths_needed


def main() -> None:
    herd = pp.Model.from_equations(
        "dx = x(r − a x) dt + σ x dB + γ x dN",
        {"r": GROWTH, "a": CROWDING, "sigma": SIGMA, "gamma": GAMMA, "jump_rate": JUMP_RATE},
    )
    options = {"extinction_threshold": LEVEL, "by": HORIZON, "rtol": RTOL, "progress": False}
    timing = timed(partial(pp.extinction_risk, herd, [START], **options))
    risk = timing.result.probability.item()
    error = timing.result.probability_error.item()
    print(f"The risk is {risk:.3g} ± {error:.2g}. The true one is {TRUE_RISK:.4g}.")

    plain_seconds = seconds_of_plain_paths()
    print("| jaxpp | its seconds | plain paths in Numba | jaxpp is sooner by |")
    print("|---|---|---|---|")
    for name, seconds in [("first call", timing.first), ("once compiled", timing.repeat)]:
        ratio = plain_seconds / seconds
        print(f"| {name} | {seconds:.2g} | {plain_seconds:,.0f} s | {ratio:,.0f} times |")


if __name__ == "__main__":
    main()
