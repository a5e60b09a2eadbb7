"""Plots. Each takes a result and optional Matplotlib axes `ax`, and returns the axes."""

from ._plots.densities import density
from ._plots.ensembles import (
    extinction_curve,
    fluctuations,
    histogram,
    paths,
    phase_portrait,
    running_average,
)
from ._plots.graphs import invasion_graph
from ._plots.grids import phase_diagram, sweep_lines, sweep_map
from ._plots.ranges import global_sensitivity, maximum
from ._plots.sensitivities import averages, bound_slopes, gradient_arrows, tornado

__all__ = [
    "averages",
    "bound_slopes",
    "density",
    "extinction_curve",
    "fluctuations",
    "global_sensitivity",
    "gradient_arrows",
    "histogram",
    "invasion_graph",
    "maximum",
    "paths",
    "phase_diagram",
    "phase_portrait",
    "running_average",
    "sweep_lines",
    "sweep_map",
    "tornado",
]
