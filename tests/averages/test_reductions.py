"""A request's reduction runs where its paths ran, and is charged to the budget."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LOGISTIC

from jaxpp._execution import machine
from jaxpp._execution.adaptive import SimulationRequest, TimeSettings
from jaxpp._execution.preflight import preflight
from jaxpp._execution.run import build_run
from jaxpp._execution.scheduler import Scheduler


def path_numbers(run, indices):
    return indices.astype(float)


@jax.jit
def scaled_total(numbers, factor):
    return factor * jnp.sum(numbers, keepdims=True)


@pytest.mark.parametrize("on_accelerator", [False, True])
def test_each_group_is_reduced_without_its_padding(monkeypatch, on_accelerator):
    monkeypatch.setattr(machine, "is_accelerator", lambda device: on_accelerator)
    seen_on_device = []

    class Total(NamedTuple):
        factor: float
        steps: int = 100

        def __call__(self, numbers, reducer):
            seen_on_device.append(isinstance(numbers, jax.Array))
            return reducer(scaled_total, (), numbers, self.factor)

    plain = SimulationRequest({}, TimeSettings(0.125, 0, 32), paths=40)

    def algorithm():
        return (yield [plain, plain._replace(reduction=Total(2.0))])

    scheduler = Scheduler(path_numbers, preflight(build_run(LOGISTIC, u0=[1], t1=4, dt=0.125)), 2)
    numbers, totals = scheduler.solve(algorithm())
    np.testing.assert_array_equal(numbers, np.arange(40))
    np.testing.assert_array_equal(totals, [2 * sum(range(32)), 2 * sum(range(32, 40))])
    assert seen_on_device == [on_accelerator] * 2
    assert scheduler.spent == 64 * (32 + 32 + 100)
