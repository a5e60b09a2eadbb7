"""Processor time to a given error of the predator's invasion rate.

A plain mean's error falls as the root of the work, so its time is scaled from a short run. The peer
is charged for its sampling error alone, as if its step and horizon had no bias, and never for
compiling.
"""

from functools import partial

import numba_peers
import numpy as np
from timing import timed, timed_repeat

import jaxpp as pp

TOLERANCE = 1e-5
CASES = {
    "figure 3": ("fig3", {}),
    "figure 3, σ1 = 0.8": ("fig3", {"sigma1": 0.8}),
    "figure 4": ("fig4", {}),
    "figure 4, σ1 = 0.6": ("fig4", {"sigma1": 0.6}),
}
# The short runs, from which the plain means' times are scaled.
T1 = 2000
DT = 0.25
PATHS = 400


def numba_seconds(model: pp.Model, our_rate: float) -> float:
    """Return the time at which the peer's 95% interval would be within the tolerance."""
    arguments = (model.sigma1, model.gamma, PATHS, int(T1 / DT), DT)
    seconds, rates = timed_repeat(partial(numba_peers.plain_invasion, *arguments))
    se = rates.std(ddof=1) / np.sqrt(len(rates))
    assert abs(rates.mean() - our_rate) < 4 * se + 1e-4, "the peer solves another problem"
    return seconds * (1.96 * se / TOLERANCE) ** 2


def main() -> None:
    print(
        "| case | variance, plain / ours | time to one se, plain / ours "
        "| Numba / ours, to 1e-5 | the same, with our compiling |"
    )
    print("|---|---|---|---|---|")
    for name, (figure, changes) in CASES.items():
        model = pp.preset(f"wu-yuan/{figure}").model.replace(**changes)
        rate = partial(pp.invasion_rate, model, "predator", progress=False)
        ours = timed(partial(rate, tolerance=TOLERANCE))
        peer = numba_seconds(model, float(ours.result.value))

        controlled_seconds, controlled = timed_repeat(partial(rate, T1, DT, control_variates=True))
        plain_seconds, plain = timed_repeat(partial(rate, T1, DT, control_variates=False))
        variance_ratio = float(plain.se / controlled.se) ** 2
        time_ratio = variance_ratio * plain_seconds / controlled_seconds

        ratios = (variance_ratio, time_ratio, peer / ours.repeat, peer / ours.first)
        print(f"| {name} | " + " | ".join(f"{ratio:,.0f}" for ratio in ratios) + " |", flush=True)


if __name__ == "__main__":
    main()
