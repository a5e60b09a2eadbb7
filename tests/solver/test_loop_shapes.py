"""What makes a CPU's step faster changes no number. Under a trace the step is the plain one."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIG4, unwarned

import jaxpp as pp
from jaxpp._execution.batches import BatchRunner, _jitted_batch
from jaxpp._execution.preflight import preflight
from jaxpp._execution.run import Run, build_run
from jaxpp._solver import loop

SEASONAL = pp.Model(
    lambda u, p, t: [
        1 + 0.5 * jnp.sin(t) - u[0] / p.K - u[2] / (p.K + u[0]),
        -0.6,
        -0.1,
    ],
    lambda u, p, t: [0, 0.8 * u[2] * (u[0] / (p.K + u[0])), 0.5 * u[1]],
    species={"prey": ["x"], "predator": ["y", "z"]},
    params={"K": 1.0},
    sigma=(0.7, 0.3, 0.2),
    gamma=(-0.3, 0.2, 0.1),
    jump_rate=0.5,
)
FIELDS = ("extinction_time", "final", "time_average", "second_moment", "status", "us")


@pytest.fixture
def loop_shapes(monkeypatch):
    """The shapes of the loops that get traced, so that a test can tell that it compared two."""
    found = []

    def choose_loop_shape(*arguments):
        found.append(original(*arguments))
        return found[-1]

    original = loop.choose_loop_shape
    monkeypatch.setattr(loop, "choose_loop_shape", choose_loop_shape)
    _jitted_batch.clear_cache()
    return found


@pytest.mark.slow
@pytest.mark.parametrize("model, save_every", [(FIG4, 5), (SEASONAL, None)])
def test_a_loop_in_one_kernel_gives_the_plain_numbers(model, save_every, loop_shapes, monkeypatch):
    """The run ends within a block, and the burn-in within a step."""
    monkeypatch.setattr("jaxpp._execution.ensembles.paths_per_batch", lambda *_: 1)
    run = {"t1": 9.4, "dt": 0.1, "burn_in": 3.23, "save_every": save_every, "paths": 16}

    def fields(model, u0, limit):
        found = pp.simulate(model, u0, extinction_threshold=limit, **run)
        return [getattr(found, name) for name in FIELDS[: 5 + bool(save_every)]]

    plain, passed = jax.jit(fields), 0
    cases = [(1, (1, 1, 1)), (1, (0, 1, 1)), (1, (1, 0, 0)), (1, (1, 0, 1)), (1, (1e-20, 1, 1e-9))]
    cases += [(unit, (1, 1, 1)) for unit in (1e-12, 1e12) if model is SEASONAL]
    for unit, u0 in cases:
        given = model if unit == 1 else model.replace(K=unit), unit * np.array(u0), 0.6 * unit
        with unwarned():
            found, expected = fields(*given), plain(*given)
        for name, a, b in zip(FIELDS[: len(found)], found, expected, strict=True):
            np.testing.assert_allclose(a, b, rtol=5e-5, err_msg=f"{name} from {given[1]}")
        passed += np.sum(np.isfinite(found[0]) & (found[0] > 0))
    assert passed > 16
    assert {x.setup.plan.compilation.fuses_loops for x in loop_shapes} == {True, False}


@pytest.mark.slow
def test_leading_in_changes_no_outcome(loop_shapes, monkeypatch):
    """Shifted times, a growth rate, segment means and saved points all see the first half step."""
    monkeypatch.setattr("jaxpp._execution.batches.needs_barriers", lambda run: True)
    for t1, burn_in in [(0.1, 0), (9.4, 0), (9.4, 0.02), (9.4, 6.5)]:
        run = preflight(build_run(SEASONAL, u0=(1, 0, 1), t1=t1, dt=0.1, burn_in=burn_in))
        nobody = (np.False_, np.False_, np.False_)
        start = run.start._replace(is_invader=nobody, log_scale=(np.float32(0),) * 3)
        run = (
            run.replace(start=start, time_grid=replace(run.time_grid, save_every=np.int32(3)))
            .with_method(random_time_offsets=True)
            .with_outputs(growth_rate=True, time_segments=2, save_capacity=33)
        )
        found, expected = (
            BatchRunner(Run.outcomes, 16, run, quick)(jax.devices()[0], {}, 0)
            for quick in (True, False)
        )
        assert not np.any(found.status)
        jax.tree.map(partial(np.testing.assert_allclose, rtol=5e-5, atol=1e-5), found, expected)
    assert {x.leads_in for x in loop_shapes} == {True, False}
