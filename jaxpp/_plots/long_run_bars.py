"""The bar chart of long-run averages at one set of parameters."""

from typing import TYPE_CHECKING

import numpy as np

from .labels import literal, quantity_label, with_note
from .selection import average_variable, half_width, has_variable, require_grid_axes, select
from .style import axes_or_new, colour

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


def averages(result: "Dataset", *, ax: "Axes | None" = None, **where: str | float) -> "Axes":
    """Draw long-run averages as bars with 95% errors. If one has no number, its label says why.

    Args:
        result: A result of `long_run`.
        ax: The Matplotlib axes to draw on; new ones by default.
        where: If the result has a grid, the point to show, as in `sigma1=0.3`.

    Returns:
        The axes.

    >>> import jaxpp as pp
    >>> ax = pp.plot.averages(pp.long_run(pp.Model.from_equations("dx = x(1 − x) dt + 0.4 x dB")))
    """
    if not has_variable(result, "outcome"):
        raise ValueError("result must come from jaxpp.long_run.")
    variable = average_variable(result)
    array, note = select(result, variable, where)
    require_grid_axes(array, 0)

    # The average of one expression is a scalar, with no dimension that would name it.
    names = array[array.dims[0]].values if array.dims else [result.attrs["of"]]
    outcomes = np.ravel(select(result, "outcome", where).array)
    labels = [
        literal(name) if outcome == "settled" else with_note(literal(name), outcome)
        for name, outcome in zip(names, outcomes, strict=True)
    ]
    lengths = np.nan_to_num(np.ravel(array))
    errors = np.nan_to_num(np.ravel(half_width(result, variable, where)))

    ax = axes_or_new(ax)
    ax.barh(range(len(labels)), lengths, xerr=errors, capsize=3, color=colour(0), tick_label=labels)
    ax.invert_yaxis()
    ax.set_xlabel(with_note(quantity_label(result, variable), note), wrap=True)
    return ax
