"""Estimate the bias of a time step by halving it, which is Richardson's extrapolation.

A scheme of weak order q gives a mean E(h) = E + c h^q + ... at the step h. So its bias is

    E(h) − E ≈ (E(h) − E(h / 2)) / (1 − 2^−q).

The two runs follow the same path of the noise, so that their difference has little sampling error.
"""

from typing import NamedTuple

from .._execution.run import Run
from .._solver.schemes import weak_order


class HalvingPair(NamedTuple):
    """Two runs on the same noise. The coarse one's bias is bias_factor · (coarse − fine)."""

    coarse: Run
    fine: Run  # with half the step
    bias_factor: float


def halving_pair(run: Run) -> HalvingPair:
    """Return the runs from which the bias of this run's step follows."""
    # If a rate jumps at some time, both time grids can misplace that jump alike, and the bias would
    # not show in their difference. So the fine run then reads the rates at random time offsets.
    rates_jump_in_time = run.structure.rates.time_switch_parameters is not None
    order = weak_order(run.structure, run.plan.method.scheme)
    return HalvingPair(
        coarse=run.with_method(noise_refinement=2),
        fine=run.finer(2).with_method(random_time_offsets=rates_jump_in_time),
        bias_factor=1 / (1 - 2**-order),
    )
