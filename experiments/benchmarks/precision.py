"""Processor time to a given error of the predator's invasion rate, with compiling left out.

A plain mean's error falls as the root of the work, so its time is scaled from a short run. The peer
is charged for its sampling error alone, as if its step and horizon had no bias.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numba_peers
import numpy as np

import jaxpp as pp

TOLERANCE = 1e-5
CASES = {
    "figure 3": ("fig3", {}),
    "figure 3, σ1 = 0.8": ("fig3", {"sigma1": 0.8}),
    "figure 4": ("fig4", {}),
    "figure 4, σ1 = 0.6": ("fig4", {"sigma1": 0.6}),
}


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    call()
    began = time.process_time()
    result = call()
    return time.process_time() - began, result


def main() -> None:
    print(
        "| case | variance, plain / ours | time to one se, plain / ours | Numba / ours, to 1e-5 |"
    )
    print("|---|---|---|---|")
    for name, (figure, changes) in CASES.items():
        model = pp.preset(f"wu-yuan/{figure}").model.replace(**changes)
        rate = partial(pp.invasion_rate, model, "predator", progress=False)
        (fast, ours), (slow, plain) = (
            timed(partial(rate, 2000, 0.25, control_variates=x)) for x in (True, False)
        )
        gain = float(plain.se / ours.se) ** 2
        total = timed(partial(rate, tolerance=TOLERANCE))[0]
        arguments = model.sigma1, model.gamma, 400, 8000, 0.25
        seconds, rates = timed(partial(numba_peers.plain_invasion, *arguments))
        se = rates.std(ddof=1) / np.sqrt(len(rates))
        assert abs(rates.mean() - ours.value) < 4 * se + 1e-4, "the peer solves another problem"
        peer = seconds * (1.96 * se / TOLERANCE) ** 2
        print(f"| {name} | {gain:,.0f} | {gain * slow / fast:,.0f} | {peer / total:,.0f} |")


if __name__ == "__main__":
    main()
