"""`sensitivity`: how a mean over paths changes with the model's parameters.

The call answers one of two questions. Without t1 it gives the slopes of the long-run averages, and
chooses its own settings. With t1 and dt it gives the slopes of a mean over that finite window. This
file tells the two apart, and each has a file of its own.
"""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from jax import Array

from .._checks import flag
from .._execution.grid import GridLike, with_parameters_enabled
from .._execution.run import EXTINCTION_THRESHOLD
from .._io.out_file import out_file
from .._model.model import Model
from .._slopes.difference_steps import StepRule
from .._slopes.observables import PathStatistics
from .._slopes.parameter_names import expand_names
from .long_run_sensitivity import long_run_sensitivity
from .window_sensitivity import window_sensitivity

if TYPE_CHECKING:
    from xarray import Dataset


def _refuse_window_options(**was_given: bool) -> None:
    """Refuse any option of a finite window, which the long run would otherwise ignore."""
    for name in was_given:
        if was_given[name]:
            raise ValueError(
                f"{name} belongs to a finite window. Give t1 and dt with it, or leave it out."
            )


def _refuse_long_run_options(**was_given: bool) -> None:
    """Refuse any option of the long run, which a finite window would otherwise ignore."""
    for name in was_given:
        if was_given[name]:
            raise ValueError(
                f"{name} belongs to the long run, but t1 asks for a finite window. Leave out "
                f"either t1 or {name}."
            )


def sensitivity(
    model: Model,
    wrt: str | Sequence[str] | None = None,
    *,
    of: str | Callable[[PathStatistics], Any] = "time_average",
    u0: Any = None,
    t1: float | None = None,
    dt: float | None = None,
    paths: int | None = None,
    burn_in: float | None = None,
    seed: int | None = None,
    key: Array | None = None,
    scheme: str = "split",
    sampler: str = "poisson",
    extinction_threshold: Any = EXTINCTION_THRESHOLD,
    grid: GridLike | None = None,
    species: str | Sequence[str] | None = None,
    kappa: float | None = None,
    variance: bool = False,
    elasticity: bool = False,
    check: bool = False,
    step: float | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    memory: float | None = None,
    control_variates: bool | None = None,
    executor: Any = None,
    average: str | Callable[..., Any] | None = None,
    rtol: float | None = None,
    budget: float | None = None,
    overwrite: bool = False,
) -> "Dataset":
    """Find how an average changes with each parameter: its derivative, with an error.

    Without `t1`, the averages are those of the long run, as in `long_run`. The call then chooses
    whatever settings you leave out, and its errors include their biases. With `t1` and `dt`, it
    differentiates the mean over paths of the quantity `of` in that window, from the start `u0`.
    Those slopes can be far from the long-run ones.

    Args:
        model: A `Model`.
        wrt: The parameters, as a name or a list of names like those of `sweep`. "sigma", "gamma"
            and "u0" stand for all of their kind. By default it is every noise intensity σ_i and
            every jump size γ_i.
        of: For a finite window, the quantity whose mean is differentiated. For each state it can
            be "time_average", "second_moment", "final" or "log_final", as in `Solution`; or
            "lower_margin" or "upper_margin", the distance from the time average to its lower or
            upper bound in a built-in model. For each species it can be "invasion_rate" or
            "extinction_probability". It can also be a JAX function that takes one path's
            `PathStatistics`, and returns a number, a vector or a dict of numbers.
        u0: The starting density of each state. By default it is the start that typed equations
            give, or else 1 for every state; the long run may choose one that suits the model.
        t1: The time at which a finite window ends. It needs `dt` too.
        dt: The time step.
        paths: How many paths to simulate; for a finite window 1,000 by default.
        burn_in: The time at which the averages begin, as in `sweep`.
        seed, key, scheme, sampler: As in `simulate`.
        extinction_threshold: For a finite window, as in `simulate`.
        grid: Points at which to take the slopes, as in `sweep`. By default there is one, the
            model's own.
        species: For "invasion_rate", the invaders, as a name or a list; all species by default.
        kappa: For a margin, measure it to the published bounds with this constant κ, and not to
            those that jaxpp derives.
        variance: Differentiate with respect to σ² rather than σ.
        elasticity: Add the elasticities d ln E / d ln θ, where E is the mean and θ the parameter.
            They give the percentage change in E for a change of 1% in θ.
        check: For a finite window, add finite differences on the same noise, and flag the slopes
            that disagree with them.
        step: The step of finite differences, as a fraction of each parameter's size; usually 0.02.
            For the long run it is narrowed where it would reach across a threshold of extinction.
        out, overwrite, progress, executor: As in `sweep`.
        memory: For a finite window, as in `sweep`.
        control_variates: False for plain means. Otherwise the long run and "invasion_rate" cancel
            much of each path's noise, as `sweep` describes.
        average: For the long run, what to average in the place of the states, as in `long_run`.
        rtol: For the long run, the error to reach, as a fraction of each slope; 0.02 by default.
        budget: The most path-steps (paths × time steps) to spend: for the long run as in
            `long_run`, and for a finite window as in `sweep`.

    Returns:
        An xarray Dataset. The grid's axes come first, if there are any. The last dimension is
        `state`, as below, or `species` or `output` if the quantity has those.

        - `gradient`, `gradient_se` (parameter, state): the derivative, in the quantity's units per
          unit of the parameter, and its standard error.
        - `flag` (parameter, state): "ok" for a slope that you can trust, or else the reason not to.
          Any other flag comes with a warning that explains it.
        - `value`, `value_se` (state): the mean itself, and its standard error.
        - `failed_paths`: how many paths turned negative or blew up, and are left out.
        - `elasticity` and `finite_difference` (parameter, state), if asked for, each with its
          `_se`.
        - `method` (parameter), a coordinate: "pathwise" for automatic differentiation along each
          path, or "differences".

        A standard error leaves out the bias of dt. For the long run, `gradient_error`,
        `value_error` and `elasticity_error` are 95% bounds that include all biases. That result
        also has `step_used` (parameter), the step of the differences, and the other variables of
        `long_run`.

    >>> import jaxpp as pp
    >>> model = pp.Model.from_equations("dx = x(1 − x) dt + σ x dB", {"sigma": 0.4})
    >>> round(pp.sensitivity(model).gradient.item(), 3)
    -0.4
    """
    out = out_file(out, overwrite)
    names = expand_names(model, wrt, flag("variance", variance))
    model = with_parameters_enabled(model, names)
    step_rule = StepRule.of(step, out)
    common_arguments: dict[str, Any] = {
        "grid": grid,
        "u0": u0,
        "t1": t1,
        "dt": dt,
        "paths": paths,
        "burn_in": burn_in,
        "seed": seed,
        "key": key,
        "scheme": scheme,
        "sampler": sampler,
        "elasticity": flag("elasticity", elasticity),
        "control_variates": control_variates,
        "budget": budget,
        "out": out,
        "progress": progress,
        "executor": executor,
    }

    if t1 is None:
        _refuse_window_options(
            of=of != "time_average",
            species=species is not None,
            kappa=kappa is not None,
            check=flag("check", check),
            memory=memory is not None,
            extinction_threshold=extinction_threshold is not EXTINCTION_THRESHOLD,
        )
        return long_run_sensitivity(
            model, names, step_rule, average=average, rtol=rtol, **common_arguments
        )

    _refuse_long_run_options(average=average is not None, rtol=rtol is not None)
    if dt is None:
        raise ValueError("A finite window needs dt as well as t1. For the long run, leave out t1.")
    return window_sensitivity(
        model,
        names,
        step_rule,
        of=of,
        species=species,
        kappa=kappa,
        check=check,
        memory=memory,
        extinction_threshold=extinction_threshold,
        **common_arguments,
    )
