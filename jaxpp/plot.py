"""Plots of jaxpp's results.

Each takes a result and, as `ax`, the Matplotlib axes to draw on, and returns those axes. Without
`ax` it makes a new figure, which `ax.figure.savefig("figure.pdf")` writes. For a journal's column
and fonts, first call `matplotlib.pyplot.style.use("jaxpp.journal")`.
"""

from ._plots.critical_curve import threshold
from ._plots.densities import density, histogram
from ._plots.extinction import extinction_curve
from ._plots.graphs import invasion_graph
from ._plots.long_run_bars import averages
from ._plots.phase_map import phase_diagram
from ._plots.portraits import phase_portrait
from ._plots.ranges import global_sensitivity, maximum
from ._plots.sensitivities import bound_slopes, gradient_arrows, tornado
from ._plots.sweeps import sweep_lines, sweep_map
from ._plots.time_series import fluctuations, path_panels, paths, running_average
from ._plots.viability import extinction_risk, extinction_time

__all__ = [
    "averages",
    "bound_slopes",
    "density",
    "extinction_curve",
    "extinction_risk",
    "extinction_time",
    "fluctuations",
    "global_sensitivity",
    "gradient_arrows",
    "histogram",
    "invasion_graph",
    "maximum",
    "path_panels",
    "paths",
    "phase_diagram",
    "phase_portrait",
    "running_average",
    "sweep_lines",
    "sweep_map",
    "threshold",
    "tornado",
]
