"""The tasks of `make gpu-test`. Each returns some rows of the report.

jaxpp would move long, narrow work to the CPU. So every task names its device, which is then kept.
"""

import importlib.util
import platform
import shutil
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import gpu_answers
import gpu_models
import gpu_timings
import jax
import numpy as np
from gpu_answers import Answer
from gpu_timings import USES, Size
from scipy import stats

import jaxpp as pp

# The two devices round differently, so their log densities may differ by this much. On a rare path
# a rounding error moves a jump to another step, and that path may then differ by more.
_PATHS_AGREE_WITHIN = 1e-3
_LEAST_AGREEING_FRACTION = 0.99
_COMPARED_PATHS = {"t1": 20.0, "dt": 0.125, "paths": 1024}
# There is no time to compile every kind. A GPU's programs differ most from a CPU's for these.
_COMPARED_KINDS = ("general jumps", "a delay", "jumps at varying rates")

# Numba's simulator takes each step in Python.
_SIZE_IN_THE_SIMULATOR = Size(points=2, paths=2, steps=50)
_KERNELS_CHECK = Size(points=1, paths=128, steps=80)


class Row(NamedTuple):
    """One line of a table. `passed` is None if there was nothing to judge."""

    cells: Sequence[str]
    passed: bool | None = None


class Task(NamedTuple):
    name: str
    run: Callable[[], list[Row]]


class Section(NamedTuple):
    """One table of the report.

    Attributes:
        columns: The headings of the cells in its rows, which come after the task's name.
        end: The fraction of the whole time limit by which its tasks must be done.
    """

    title: str
    explanation: str
    columns: Sequence[str]
    tasks: Sequence[Task]
    end: float


def _device() -> jax.Device:
    return jax.local_devices()[0]


def _cpu() -> jax.Device:
    return jax.local_devices(backend="cpu")[0]


def has_accelerator() -> bool:
    return _device().platform != "cpu"


def describe_machine() -> str:
    text = (
        f"jaxpp {pp.__version__}, JAX {jax.__version__}, Python {platform.python_version()}, "
        f"{platform.system()} {platform.machine()}. JAX finds {pp.device_summary()}."
    )
    if has_accelerator():
        return f"{text} The tests use the first device."
    text += "\n\n**No GPU was tested.** The device below is the CPU."
    if shutil.which("nvidia-smi"):
        text += ' NVIDIA\'s driver is installed, so try `pip install ".[cuda]"`.'
    return text


def _rows_of_answers(compute: Callable[[], list[Answer]]) -> list[Row]:
    with jax.default_device(_device()), warnings.catch_warnings():
        warnings.simplefilter("error", pp.JaxppWarning)  # A sound device gives none here.
        answers = compute()
    rows = []
    for answer in answers:
        value, exact, allowance = answer.worst()
        cells = [answer.quantity, f"{value:.6g}", f"{exact:.6g}", f"{allowance:.2g}"]
        rows.append(Row(cells, answer.holds))
    return rows


def _compare_paths(build_model: Callable[[], pp.Model]) -> list[Row]:
    model = build_model()

    def simulate_on(device: jax.Device) -> pp.Solution:
        with jax.default_device(device):
            return pp.simulate(model, [1] * len(model.states), **_COMPARED_PATHS)

    on_device = simulate_on(_device())
    on_cpu = simulate_on(_cpu())
    gaps = abs(np.asarray(on_device.log_final) - np.asarray(on_cpu.log_final)).max(axis=1)
    agreeing = np.mean(gaps <= _PATHS_AGREE_WITHIN)
    cells = [on_device.device, f"{agreeing:.1%}", f"{np.median(gaps):.1e}"]
    return [Row(cells, bool(agreeing >= _LEAST_AGREEING_FRACTION))]


def _why_no_kernel() -> str | None:
    """Say why the fused kernel cannot run, or return None if it can."""
    try:
        from numba import cuda
    except ImportError:
        return "Numba's CUDA target is not installed"
    if not cuda.is_available():
        return "Numba finds no GPU"

    def do_nothing() -> None:
        pass

    try:
        cuda.jit(do_nothing)[1, 1]()
    except Exception as error:  # Numba's CUDA target may not suit the installed NumPy.
        return f"Numba cannot compile even an empty kernel ({type(error).__name__})"
    return None


def _answers_of_kernel() -> list[Answer]:
    """The kernel has noise of its own, so with noise only its means can be compared."""
    from gpu_fused_kernel import fused_sweep

    size = _KERNELS_CHECK
    window = size.window

    def by_kernel(model: pp.Model, paths: int) -> np.ndarray:
        sigma = np.array([model.sigma])
        return fused_sweep(sigma, np.array(model.gamma), paths, size.steps, window["dt"])()[0]

    noisy = gpu_models.figure_4()
    quiet = noisy.replace(sigma=(0, 0, 0), gamma=(0, 0, 0))
    without_noise = np.asarray(pp.simulate(quiet, **window).time_average[0])
    ours = np.asarray(pp.simulate(noisy, **window).time_average)
    kernels = by_kernel(noisy, size.paths)
    se = np.hypot(stats.sem(ours), stats.sem(kernels))
    return [
        Answer("jaxpp's path without noise", by_kernel(quiet, 1), without_noise, 1e-4),
        gpu_answers.within_se("jaxpp's means", kernels.mean(axis=0), ours.mean(axis=0), se),
    ]


def _check_kernel() -> list[Row]:
    reason = _why_no_kernel()
    return [Row([reason])] if reason else _rows_of_answers(_answers_of_kernel)


def _timed(contestant: gpu_timings.Contestant, size: Size, device: jax.Device) -> list[Row]:
    with jax.default_device(device):
        first, later = gpu_timings.seconds_of(contestant(size))
    speed = size.points * size.paths * size.steps / later
    work = f"{size.points} × {size.paths:,} × {size.steps:,}"
    return [Row([work, f"{first:.3g}", f"{later:.3g}", f"{speed / 1e6:,.2f}"])]


def _size_on_device(use: str) -> Size:
    return USES[use].on_a_gpu if has_accelerator() else USES[use].on_a_cpu


def _time_on_device(use: str) -> list[Row]:
    return _timed(USES[use].jaxpp, _size_on_device(use), _device())


def _time_on_cpu(use: str) -> list[Row]:
    return _timed(USES[use].jaxpp, USES[use].on_a_cpu, _cpu())


def _time_diffrax(use: str) -> list[Row]:
    if not importlib.util.find_spec("diffrax"):
        return [Row(["Diffrax is not installed"])]
    return _timed(USES[use].diffrax, _size_on_device(use), _device())


def _time_kernel(use: str) -> list[Row]:
    reason = _why_no_kernel()
    if reason:
        return [Row([reason])]
    size = USES[use].on_a_gpu if has_accelerator() else _SIZE_IN_THE_SIMULATOR
    return _timed(USES[use].fused, size, _device())


def _timing_tasks(on_accelerator: bool) -> list[Task]:
    tasks = []
    for name, use in USES.items():
        tasks.append(Task(f"{name} on the device", partial(_time_on_device, name)))
        if on_accelerator:
            tasks.append(Task(f"{name} on the CPU", partial(_time_on_cpu, name)))
        if use.diffrax:
            tasks.append(Task(f"{name} in Diffrax", partial(_time_diffrax, name)))
        if use.fused:
            tasks.append(Task(f"{name} in a fused kernel", partial(_time_kernel, name)))
    return tasks


def plan(on_accelerator: bool) -> list[Section]:
    """Return the report's sections. Without an accelerator, few paths are worth comparing."""
    answers = [
        Task(study.__name__, partial(_rows_of_answers, study)) for study in gpu_answers.STUDIES
    ]
    answers.append(Task("the fused kernel", _check_kernel))

    models = {"proportional jumps": gpu_answers.logistic}
    if on_accelerator:
        models["figure 4"] = gpu_models.figure_4
        models |= {kind: gpu_models.KINDS[kind] for kind in _COMPARED_KINDS}
    paths = [Task(name, partial(_compare_paths, build)) for name, build in models.items()]

    return [
        Section(
            title="Exact answers",
            explanation="A number may miss by four standard errors, or by twice its 95% bound. Of "
            "several numbers, the worst is shown.",
            columns=["quantity", "computed", "exact", "allowed"],
            tasks=answers,
            end=0.45,
        ),
        Section(
            title="Times",
            explanation="The work is Wu and Yuan's figure 4. Diffrax and the fused kernel run on "
            "the device. Diffrax's model has no jumps, and the kernel's noise is drawn beforehand. "
            "The first call compiles, unless it finds its program in a cache.",
            columns=["points × paths × steps", "first call, s", "later, s", "million path-steps/s"],
            tasks=_timing_tasks(on_accelerator),
            end=0.8,
        ),
        Section(
            title="The device's paths against the CPU's",
            explanation=f"Both have the same seed. At least {_LEAST_AGREEING_FRACTION:.0%} of the "
            f"paths must end with log densities within {_PATHS_AGREE_WITHIN} of each other.",
            columns=["device", "paths that agree", "median difference"],
            tasks=paths,
            end=1.0,
        ),
    ]
