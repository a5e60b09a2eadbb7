"""`maximize`: the parameters at which a long-run average, such as a yield, is largest."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import positive_number, warn
from .._equations.averages import expression_of
from .._estimators.first_run import PLACEHOLDER_TIME
from .._execution.placement import devices_used, records_devices
from .._execution.run import build_run
from .._io.result_objects import storable
from .._io.stored_calls import stores_its_result
from .._model.model import Model
from .._text import Summary, plus_minus, table
from .maximum_search import MaximumSearch, Summit
from .narrow_peaks import find_higher_peak, screening_gap
from .parameter_box import Box
from .risk_limit import RiskLimit, SafeOptimum

if TYPE_CHECKING:
    from xarray import Dataset

# The last run may use up all of rtol, and the error of the best point comes on top of that. So we
# warn only if their sum exceeds this multiple of rtol.
_TOLERATED_MULTIPLE_OF_RTOL = 2


@storable
@dataclass(frozen=True, repr=False)
class Maximum(Summary):
    """The result of `maximize`. Each error is a 95% bound that includes the simulations' biases.

    Attributes:
        point: The best value of each parameter, by name.
        point_error: How far the true best value of each may be from that, in the parameter's units.
        value: The long-run average at `point`.
        error: How far the true maximum may be from `value`.
        on_bound: The parameters whose best value is one of their bounds.
        of: What was averaged, in words.
        searched: A Dataset of every point that was tried, with its `value` and `value_error`.
        risk: With `risk=`, the risk of extinction at `point`, or an upper bound on it if it is too
            small to estimate. Otherwise None.
        risk_error: Its error, which is NaN for a bound.
        at_risk_limit: Whether it is the limit on risk that keeps the average from being higher.
        device: The devices that computed it, as `device_summary` names them.
    """

    point: dict[str, float]
    point_error: dict[str, float]
    value: float
    error: float
    on_bound: tuple[str, ...]
    of: str
    searched: "Dataset" = field(compare=False)
    risk: float | None = None
    risk_error: float | None = None
    at_risk_limit: bool = False
    device: str = field(default_factory=devices_used, compare=False)

    def _summary(self) -> str:
        rows = []
        for name, best_value in self.point.items():
            remark = "on a bound" if name in self.on_bound else ""
            if self.at_risk_limit:
                remark = f"where the risk reaches its limit of {self.risk:.2g}"
            rows.append((name, plus_minus(best_value, self.point_error[name]), remark))
        value = plus_minus(self.value, self.error)
        gap = screening_gap(len(self.point))
        return (
            f"Maximum of the long-run average of {self.of}: {value}\n{table(rows)}\n"
            f"Peaks narrower than {gap:.1%} of a range were sought only where a formula turns."
        )


def _objective(
    model: Model, average: str | Callable[..., Any] | None
) -> tuple[str | Callable[..., Any], str]:
    """Check that the user's `average` is one number, and return it with its description."""
    if average is None and len(model.states) == 1:
        return (lambda u, p: u[0]), model.states[0]
    if average is None or not expression_of(model, average).is_number:
        raise ValueError(
            f'average must give the one number to maximise, such as "{model.states[0]}".'
        )
    return average, average if isinstance(average, str) else "the function"


def _warn_if_unsure(maximum: Maximum, summit: Summit, search: MaximumSearch, rtol: float) -> None:
    """Warn of a flat top, of an error above `rtol`, and of points that had no average."""
    if np.isinf(summit.position_error).any():
        warn(
            "The average has no clear top where the search ended. Either it is flat there, as "
            "where all species have died out, or it drops off at an edge. So point_error spans the "
            "whole of the bounds. See .searched, and narrow the bounds around its best points."
        )
    elif not maximum.error <= _TOLERATED_MULTIPLE_OF_RTOL * rtol * abs(maximum.value):
        warn(
            f"The maximum has the error {maximum.error:.2g}, which relative to its value is above "
            f"rtol={rtol:g}. Raise budget, or rtol."
        )

    # A point that was only too slow to settle, as near extinction, is no cause for a warning.
    outcomes = sorted(search.unanswered_outcomes - {"unsettled"})
    if outcomes:
        warn(
            f"Some points have no long-run average ({', '.join(outcomes)}), and were passed over. "
            "Their value is NaN in .searched; call long_run there to learn more."
        )


def _under_risk_limit(
    free: Maximum, safe: SafeOptimum, box: Box, search: MaximumSearch, rtol: float
) -> Maximum:
    """Move a maximum to the best safe position, and measure the average there."""
    # The average has a slope here, so the error of the position passes on to it.
    offsets = safe.position_error * np.array([[0], [-1], [1]])
    averages = search.averages_at(np.clip(safe.position + offsets, 0, 1), rtol)
    value, *neighbours = averages["value"].values
    error = averages["value_error"].values[0] + np.max(abs(np.array(neighbours) - value))
    (point,) = box.points_at(np.array([[safe.position]]))
    return replace(
        free,
        point=point,
        point_error={box.names[0]: min(safe.position_error, 1) * box.widths.item()},
        value=float(value),
        error=float(error),
        on_bound=tuple(box.names) if safe.position in (0, 1) else (),
        searched=search.log_as_dataset(),
        risk=safe.risk,
        risk_error=safe.risk_error,
        at_risk_limit=safe.is_at_limit,
    )


@records_devices
@stores_its_result
def maximize(
    model: Model,
    bounds: Mapping[str, Sequence[float]],
    *,
    average: str | Callable[..., Any] | None = None,
    risk: Mapping[str, Any] | None = None,
    rtol: float = 1e-3,
    u0: Any = None,
    seed: int | None = None,
    budget: float | None = None,
    progress: bool | None = None,
    executor: Any = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Maximum:
    """Find the parameters, within bounds, at which a long-run average is largest.

    A typical use is the harvest rate with the largest sustained yield. The search compares points
    all over the bounds, climbs from the best of them along the slopes, and ends with Newton's
    steps. It then screens hundreds of points for a narrow peak, among them any at which the
    model's formulas turn sharply, and climbs again if it finds a higher one.

    Args:
        model: A `Model`.
        bounds: (low, high) for each parameter that may change, by name.
        average: The quantity whose long-run average is maximised, as in `long_run`: text such as
            "h x", or a JAX function of (u, p). It must be one number. For a model with one state
            it may be left out, and is then that state.
        risk: A limit on the chance of extinction from `u0`, such as
            `dict(extinction_threshold=20, by=100, at_most=0.05)`. The dict may also hold the
            `census` and the `rtol` of `extinction_risk`. Only one parameter can then change. Where
            the limit decides the answer, the precision of the risk decides its errors.
        rtol: The error to reach in the largest average, as a fraction of it.
        u0: The starting density of each state. It is needed only if the average depends on it.
        seed: A whole number that fixes the noise, which all points share. It is 0 by default.
        budget: The most path-steps (paths × time steps) for each of the search's simulations. The
            default is that of `long_run`.
        progress: Whether to show progress; by default in terminals and notebooks.
        executor: A Dask `Client` or a `concurrent.futures.Executor`, whose workers do the work.
        out, overwrite: A file in which to keep the result, and whether to replace what it holds, as
            in `sweep`. The same call resumes after an interruption.

    Returns:
        A `Maximum`, with the best `point`, the `value` there, and the errors of both.

    >>> import jaxpp as pp
    >>> model = pp.Model.from_equations("dx = x(1 − h − x) dt + 0.4 x dB", {"h": 0.1})
    >>> best = pp.maximize(model, {"h": (0, 1)}, average="h x")
    >>> round(best.point["h"], 2), round(best.value, 4)
    (0.46, 0.2116)
    """
    box = Box.of(model, bounds, "bounds")
    rtol = positive_number("rtol", rtol)
    objective, description = _objective(model, average)
    options = {
        "average": objective,
        "u0": u0,
        "seed": seed,
        "budget": budget,
        "progress": progress,
        "executor": executor,
    }
    limit = None
    if risk is not None:
        build_run(model, u0=u0, t1=PLACEHOLDER_TIME, dt=PLACEHOLDER_TIME)  # A risk needs a start.
        shared = {name: options[name] for name in ("u0", "seed", "budget", "progress", "executor")}
        limit = RiskLimit(model, box, risk, shared)
    search = MaximumSearch(model, box, options)
    summit = search.find_summit()
    at_summit = search.averages_at(summit.position[None], rtol)
    peak = find_higher_peak(search, summit.position, at_summit, rtol)
    if peak is not None:
        summit = search.climb_narrow_peak(peak.position, peak.widths)
        at_summit = search.averages_at(summit.position[None], rtol)

    (point,) = box.points_at(summit.position[None])
    # The best point lies in the box, so it cannot be further off than the box is wide.
    point_errors = np.minimum(summit.position_error, 1) * box.widths
    maximum = Maximum(
        point=point,
        point_error=dict(zip(box.names, point_errors.tolist(), strict=True)),
        value=at_summit["value"].item(),
        error=at_summit["value_error"].item() + summit.possible_gain,
        on_bound=tuple(np.array(box.names)[summit.is_on_bound].tolist()),
        of=description,
        searched=search.log_as_dataset(),
    )
    if limit is not None:
        at_top = limit.at(summit.position.item())
        if at_top.excess > 0:
            positions = (maximum.searched[box.names[0]].values - box.low) / box.widths
            safe = limit.best_safe_position(positions, maximum.searched["value"].values)
            return _under_risk_limit(maximum, safe, box, search, rtol)
        maximum = replace(maximum, risk=at_top.risk, risk_error=at_top.error)
    _warn_if_unsure(maximum, summit, search, rtol)
    return maximum
