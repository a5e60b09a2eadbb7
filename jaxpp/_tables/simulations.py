"""Average a simulation over its paths, to get the estimates that a sweep has at each point."""

from typing import TYPE_CHECKING

import numpy as np

from .._execution.moments import mean_and_se
from .._solver.outcome import Status
from .._studies.risks import estimate_risk, is_undecided

if TYPE_CHECKING:
    from xarray import Dataset


def means_over_paths(simulation: "Dataset") -> "Dataset":
    """Return the means and their standard errors, from the Dataset of `Solution.to_xarray`."""
    status = simulation["status"].values
    means = simulation[["state", "species"]]
    means["time_average"] = simulation["mean_time_average"]
    means["time_average_se"] = simulation["mean_time_average_se"]
    for name in ("second_moment", "final", "log_final"):
        mean, se = mean_and_se(simulation[name].values[status == Status.OK])
        means[name] = ("state", mean)
        means[f"{name}_se"] = ("state", se)

    # Failed paths are left out of the means, but one that had fallen under the extinction
    # threshold before it failed still counts in the risk.
    times = simulation["extinction_time"].values
    risk = estimate_risk(
        crossed=np.isfinite(times).sum(axis=0),
        undecided=is_undecided(status, times).sum(axis=0),
        paths=len(status),
    )
    means["extinct_fraction"] = ("species", risk.probability)
    means["extinct_fraction_se"] = ("species", risk.se)
    means["extinct_fraction_lower"] = ("species", risk.lower)
    means["extinct_fraction_upper"] = ("species", risk.upper)
    return means.assign(failed_paths=int(np.count_nonzero(status)))
