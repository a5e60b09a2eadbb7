"""Where work runs, and what an accelerator's programs allow for. A CPU stands in for the device."""

import asyncio
import threading
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIG4, LOGISTIC, one_state, tile_traces

import jaxpp as pp
from jaxpp._estimators.step_choice import rate_rounding
from jaxpp._execution import batches, machine
from jaxpp._execution.adaptive import SimulationRequest, TimeSettings
from jaxpp._execution.chunks import ChunkRunner
from jaxpp._execution.ensembles import paths_per_batch, require_memory
from jaxpp._execution.layout import Layout, choose_layout
from jaxpp._execution.placement import Devices, devices_used, recording_devices
from jaxpp._execution.preflight import preflight
from jaxpp._execution.run import build_run
from jaxpp._execution.scheduler import Scheduler
from jaxpp._solver import arithmetic
from jaxpp._solver.outcome import Status
from jaxpp._tracing.wide import Wide


def logistic_run():
    return preflight(build_run(LOGISTIC, u0=[1], t1=1, dt=0.125))


def pretend(monkeypatch, has_gpu):
    """Let the CPU pass for a GPU wherever `has_gpu()` is true."""
    monkeypatch.setattr(machine, "is_accelerator", lambda device: has_gpu())
    for module in (machine, pp):
        monkeypatch.setattr(module, "device_summary", lambda: "gpu" if has_gpu() else "cpu")


@pytest.fixture
def gpu(monkeypatch):
    """A GPU is the default device, and any device that is chosen is the CPU."""
    pretend(monkeypatch, lambda: jax.config.jax_default_device is None)


def numbers_and_shape(run, indices):
    """A job that gives each path its number, and 1 if the program is shaped for an accelerator."""
    shape = jnp.full(len(indices), float(run.plan.compilation.for_accelerator))
    return indices.astype(float), shape


def serve(scheduler, paths, steps):
    """Return the devices that serve one request, and whether its program is an accelerator's."""

    def algorithm():
        return (yield [SimulationRequest({}, TimeSettings(0.125, 0, steps), paths)])

    with recording_devices():
        ((numbers, shape),) = scheduler.solve(algorithm())
        np.testing.assert_array_equal(numbers, np.arange(paths))
        return devices_used(), bool(shape.all())


def test_each_round_runs_where_it_suits(gpu):
    scheduler = Scheduler(numbers_and_shape, logistic_run(), 2)
    assert serve(scheduler, paths=256, steps=9_999) == ("gpu", True)
    assert serve(scheduler, paths=256, steps=10_000) == ("cpu", False)
    assert serve(scheduler, paths=257, steps=10_000) == ("gpu", True)


def test_the_users_choice_of_a_device_is_kept(monkeypatch):
    pretend(monkeypatch, lambda: jax.config.jax_default_device == "cpu")
    with jax.default_device("cpu"):
        scheduler = Scheduler(numbers_and_shape, logistic_run(), 2)
        assert serve(scheduler, paths=32, steps=10_000) == ("gpu", True)


def test_a_long_narrow_sweep_and_simulation_run_on_the_cpus_own_programs(gpu):
    model = LOGISTIC.replace(sigma1=0.3)
    run = {"u0": [1], "t1": 1250, "dt": 0.125, "paths": 32}
    with jax.default_device(jax.devices("cpu")[0]):
        expected_sweep = pp.sweep(model, {"r": [1, 2]}, **run)
        expected_paths = pp.simulate(model, **run)

    programs = tile_traces()
    sweep = pp.sweep(model, {"r": [1, 2]}, **run)
    assert sweep.equals(expected_sweep)
    assert (pp.device_summary(), sweep.attrs["device"]) == ("gpu", "cpu")
    solution = pp.simulate(model, **run)
    np.testing.assert_array_equal(solution.final, expected_paths.final)
    assert solution.device == solution.to_xarray().attrs["device"] == "cpu"
    assert tile_traces() == programs


@pytest.mark.parametrize("workers_have_gpus", [False, True])
def test_the_workers_devices_shape_the_batches_and_are_recorded(workers_have_gpus, monkeypatch):
    worker = threading.local()
    pretend(monkeypatch, lambda: hasattr(worker, "name") == workers_have_gpus)
    with ThreadPoolExecutor(1, initializer=setattr, initargs=(worker, "name", "worker")) as pool:
        scheduler = Scheduler(numbers_and_shape, logistic_run(), 2, executor=pool)
        name = "gpu" if workers_have_gpus else "cpu"
        assert serve(scheduler, paths=64, steps=10_000) == (name, workers_have_gpus)
    assert scheduler._server()._groups_per_batch == (32 if workers_have_gpus else 1)


@pytest.mark.parametrize("error", [CancelledError, asyncio.CancelledError])
def test_a_cancelled_task_is_explained(error):
    class Cancelling(Executor):
        def submit(self, *arguments):
            future = Future()
            future.set_exception(error())
            return future

    with pytest.raises(OSError, match="A task was cancelled on executor"):
        pp.sweep(LOGISTIC, {"r": [1, 2]}, u0=[1], t1=1, dt=0.125, paths=8, executor=Cancelling())


def fails_unless_careful(run, indices):
    """A job whose value is 1000 r + the path's number. A careful program adds a half to that."""
    value = 1000 * run.values["r"] + indices
    if run.plan.method.careful:
        return {"value": jnp.stack([value + 0.5, -value], axis=1)}
    fails = jnp.isin(value, jnp.array([1010, 1011, 1109, 3050]))
    return {"value": jnp.stack([jnp.where(fails, jnp.nan, value), -value], axis=1)}


@pytest.mark.parametrize(
    ("rates", "most_groups", "careful_paths"),
    [([1.0, 2.0, 3.0], 4, 32), ([1.0, 2.0, 3.0], 2, 100), (None, 3, 32)],
)
def test_only_the_groups_that_failed_are_repeated(
    rates, most_groups, careful_paths, gpu, monkeypatch
):
    sizes = []
    once = batches.BatchRunner.once

    def counted(runner, *arguments, **options):
        sizes.append(runner._paths)
        return once(runner, *arguments, **options)

    monkeypatch.setattr(batches.BatchRunner, "once", counted)
    monkeypatch.setattr(batches, "_REPEATED_GROUPS", most_groups)
    points = {} if rates is None else {"r": np.array(rates)}
    runner = batches.BatchRunner(fails_unless_careful, 100, logistic_run())
    results = runner(jax.devices()[0], points, first=10)["value"]

    values = np.add.outer(1000 * points.get("r", 1), np.arange(10, 110))
    mended = np.where(np.isin(values, [1010, 1011, 1109, 3050]), values + 0.5, values)
    np.testing.assert_array_equal(results, np.stack([mended, -values], axis=-1))
    assert sizes == [100, careful_paths]


def test_only_the_points_with_spoiled_sums_are_repeated(gpu, monkeypatch):
    widths = []
    once = batches.BatchRunner.once

    def counted(runner, device, points, *arguments, **options):
        widths.append(len(points["r"]))
        return once(runner, device, points, *arguments, **options)

    monkeypatch.setattr(batches.BatchRunner, "once", counted)
    rates = np.arange(40.0)
    layout = Layout(points=40, paths=100, batch_points=40, batch_paths=112, chunk_paths=112)
    runner = ChunkRunner(fails_unless_careful, logistic_run(), layout)
    moments = runner.compute(0, {"r": rates})["value"]

    # Two wanted paths fail at r = 1 and one at r = 3, and each is mended with an extra half.
    totals = 100_000 * rates + sum(range(100))
    np.testing.assert_allclose(moments.total[:, 1], -totals, rtol=2.0**-23)
    totals[[1, 3]] += [1.0, 0.5]
    np.testing.assert_allclose(moments.total[:, 0], totals, rtol=2.0**-23)
    assert np.all(moments.samples == 100)
    assert widths == [40, 16, 16]


def test_a_subnormal_mantissa_counts_as_an_underflow(monkeypatch):
    """A CPU has no subnormal numbers, so here all numbers under 1e-10 are taken for such."""
    monkeypatch.setattr(arithmetic, "_smallest_normal_float", lambda: 1e-10)
    model = one_state(lambda u, p: p.r - u, r=-0.5)
    run = preflight(build_run(model, u0=[1e-3], t1=8, dt=0.125))
    run = run.with_method(renormalise_every=32).with_compilation(for_accelerator=True)
    status = jax.jit(lambda r: run.with_changes({"r": r}).outcomes(jnp.arange(1)).status)
    assert status(-5.0) == Status.OK  # The density falls by e^-20, or 2e-9, in an interval.
    assert status(-6.5) == Status.NUMERICAL

    free = arithmetic.without_subnormals(Wide(jnp.array([1e-11, 1e-9]), 3, False))
    assert free.zero.tolist() == [True, False]
    assert free.mantissa[0] == 0
    assert jax.grad(arithmetic.without_subnormals)(0.0) == 1


def test_the_bound_on_rounding_allows_for_approximate_operations(gpu):
    float32 = TimeSettings(h=0.5, burn_steps=0, window_steps=32)
    assert rate_rounding(float32) == 2 * 2.0**-23 / float32.h
    assert rate_rounding(float32._replace(use_float64=True)) == 0.5 * 2.0**-52 / float32.h
    with jax.default_device("cpu"):
        assert rate_rounding(float32) == 0.5 * 2.0**-23 / float32.h


def test_the_bound_on_rounding_allows_for_the_workers_accelerators(monkeypatch):
    worker = threading.local()
    pretend(monkeypatch, lambda: hasattr(worker, "name"))
    times = TimeSettings(h=0.5, burn_steps=0, window_steps=32)
    pool = ThreadPoolExecutor(1, initializer=setattr, initargs=(worker, "name", "worker"))
    with pool, recording_devices():
        on_cpu = rate_rounding(times)
        serve(Scheduler(numbers_and_shape, logistic_run(), 2, executor=pool), 64, 10_000)
        assert rate_rounding(times) == 4 * on_cpu
    assert rate_rounding(times) == on_cpu


@pytest.mark.slow
def test_the_results_of_adaptive_calls_name_where_they_ran(monkeypatch):
    """Only the batches run on the "gpu" here, so a result that asked afterwards would be wrong."""
    monkeypatch.setattr(batches, "present_devices", lambda: Devices("gpu", False))
    model = LOGISTIC.replace(sigma1=0.3)
    (species,) = model.species
    verdicts = pp.verdict(model)
    rate = pp.invasion_rate(model, species)
    results = [verdicts, verdicts[species], verdicts.graph, rate]
    assert [result.device for result in results] == ["gpu"] * 4


def test_a_million_paths_do_not_hold_the_noise_of_many_steps():
    """The CPU's compiler stands in for a GPU's. The noise of 512 steps would take 2,048 bytes."""
    model = one_state(lambda u, p: 1 - u).replace(sigma1=0.3)
    run = preflight(build_run(model, u0=[1], t1=100, dt=0.125))
    run = run.with_compilation(for_accelerator=True)
    indices = jax.ShapeDtypeStruct((2**20,), np.int32)
    program = jax.jit(lambda indices: run.outcomes(indices)).lower(indices).compile()
    assert program.memory_analysis().temp_size_in_bytes / indices.size < 1500


def test_batches_and_results_must_fit_in_memory(gpu, monkeypatch):
    run = preflight(build_run(FIG4, u0=(1, 1, 1), t1=10, dt=0.125))
    monkeypatch.setattr(machine, "free_memory", lambda device: 12 * 10**9)
    assert paths_per_batch(run, 10**6) == paths_per_batch(run, 10**7) == 2**20

    # Points with noise of their own hold more of it than points that share theirs.
    device = jax.devices()[0]
    shared = choose_layout(run, 256, 1024, 1, device, None)
    apart = choose_layout(run.batched_over(["jump_rate"]), 256, 1024, 1, device, None)
    assert apart.batch_paths < shared.batch_paths == 1024

    monkeypatch.setattr(machine, "free_host_memory", lambda: 10**9)
    require_memory(0.9e9, "This", "Ask for less.")
    with pytest.raises(ValueError, match="This would take .* Ask for less"):
        require_memory(1.1e9, "This", "Ask for less.")
