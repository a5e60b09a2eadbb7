"""A cheap example of every long call, on one small model, and a way to interrupt them.

As a script with the argument OUT, it makes the example of `long_run`, and waits to be killed once
a part of the work is on disk.
"""

import sys
import threading
from contextlib import contextmanager
from functools import partial
from unittest import mock

import jaxpp as pp
from jaxpp._execution.batches import BatchRunner
from jaxpp._io import journal
from jaxpp._risk import sampler

MODEL = pp.Model.from_equations("dx = x(1 − h − x) dt + σ x dB", {"h": 0.4, "sigma": 0.4})
WINDOW = {"u0": [1], "t1": 64, "dt": 0.25, "paths": 32}
EXTINCTION = {"u0": [0.5], "extinction_threshold": 0.2, "rtol": 0.3}

CALLS = {
    "invasion_rate": partial(pp.invasion_rate, MODEL, "x"),
    "verdict": partial(pp.verdict, MODEL, paths=32),
    "invasion_graph": partial(pp.invasion_graph, MODEL),
    "threshold": partial(pp.threshold, MODEL, "x", "h", (0.5, 1.2), wrt="sigma"),
    "phase_diagram": partial(
        pp.phase_diagram, MODEL, {"h": [0.2, 1.2], "sigma": [0.2, 0.4]}, **WINDOW
    ),
    "sweep": partial(pp.sweep, MODEL, {"h": [0.2, 1.2]}, invasion=True, **WINDOW),
    "long_run": partial(pp.long_run, MODEL, rtol=0.02),
    "sensitivity": partial(pp.sensitivity, MODEL, "h", rtol=0.2),
    "stationary_density": partial(pp.stationary_density, MODEL, bins=8, rtol=0.3),
    "maximize": partial(pp.maximize, MODEL, {"h": (0.3, 0.6)}, average="h x", rtol=0.05),
    "global_sensitivity": partial(
        pp.global_sensitivity, MODEL, {"h": (0.2, 0.4)}, samples=16, tolerance=10
    ),
    "extinction_risk": partial(pp.extinction_risk, MODEL, by=5, **EXTINCTION),
    "extinction_time": partial(pp.extinction_time, MODEL, **EXTINCTION),
}

# Every simulation passes through one of these methods.
_SIMULATORS = [(BatchRunner, "once"), (sampler._Worker, "run")]


def _interrupt():
    raise KeyboardInterrupt


@contextmanager
def watching_batches(limit=float("inf"), at_limit=_interrupt):
    """Yield a list with the name of each batch's thread. After `limit` batches, press Ctrl-C."""
    threads = []
    lock = threading.Lock()

    def watched(method):
        def call(*arguments, **options):
            with lock:
                if len(threads) >= limit:
                    at_limit()
                threads.append(threading.current_thread().name)
            return method(*arguments, **options)

        return call

    first, second = (
        mock.patch.object(owner, name, watched(getattr(owner, name))) for owner, name in _SIMULATORS
    )
    with first, second:
        yield threads


def interrupt(call, batches, **options):
    """Make the call, and stop it after so many batches."""
    try:
        with watching_batches(limit=batches):
            call(**options)
    except KeyboardInterrupt:
        return
    raise AssertionError(f"The call ended within {batches} batches.")


if __name__ == "__main__":
    journal._SECONDS_BETWEEN_WRITES = 0
    with watching_batches(limit=3, at_limit=threading.Event().wait):
        CALLS["long_run"](out=sys.argv[1])
