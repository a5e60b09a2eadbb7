"""Results as CSV: long tables, with one row for each estimate and all its digits."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._execution.moments import mean_and_se
from .._studies.risks import estimate_risk, is_undecided

if TYPE_CHECKING:
    from xarray import Dataset

# The dimensions that say whose estimate a row holds. They share the column "of".
_SUBJECTS = ("state", "species", "invader", "output")

_STARTS_OF_A_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from taking text for a formula, which a leading apostrophe does."""
    is_formula = isinstance(cell, str) and cell.startswith(_STARTS_OF_A_FORMULA)
    return f"'{cell}" if is_formula else cell


def _for_spreadsheets(column: pd.Series) -> pd.Series:
    if not pd.api.types.is_float_dtype(column):
        return column.map(_as_text)
    # A float32 is widened so that its digits read back as the number in the netCDF file.
    # Infinity is spelt as R spells it, which pandas reads too.
    return column.astype(float).astype(object).replace({np.inf: "Inf", -np.inf: "-Inf"})


def csv_of(table: pd.DataFrame) -> bytes:
    safe = table.apply(_for_spreadsheets).rename(columns=_as_text)
    return safe.to_csv(index=False, lineterminator="\n").encode()


def _means_over_paths(simulation: "Dataset") -> "Dataset":
    """Average a simulation's paths into the form that a sweep has."""
    status = simulation["status"].values
    means = simulation[["state", "species"]]
    means["time_average"] = simulation["mean_time_average"]
    means["time_average_se"] = simulation["mean_time_average_se"]
    for name in ("second_moment", "final", "log_final"):
        mean, se = mean_and_se(simulation[name].values[status == 0])
        means[name] = ("state", mean)
        means[f"{name}_se"] = ("state", se)

    # Failed paths are left out of the means, but one that had crossed by then counts in the risk.
    times = simulation["extinction_time"].values
    crossed = np.isfinite(times).sum(axis=0)
    risk = estimate_risk(crossed, is_undecided(status, times).sum(axis=0), len(status))
    means["extinct_fraction"] = ("species", risk.probability)
    means["extinct_fraction_se"] = ("species", risk.se)
    return means.assign(failed_paths=int(np.count_nonzero(status)))


def _rows_of(result: "Dataset", name: str, axes: list[str], title: str) -> pd.DataFrame:
    """Return one row for each entry of the variable `name`."""
    estimate = result[name]

    def column(source: str | None) -> Any:
        if source is None or source not in result.variables:
            return np.full(estimate.size, np.nan)
        return result[source].broadcast_like(estimate).transpose(*estimate.dims).values.ravel()

    subject = next((str(dim) for dim in estimate.dims if dim in _SUBJECTS), None)
    quantity = result.attrs["of"] if name == "value" else name

    # These are pairs and not a dict, since a parameter may have the name of a column.
    columns = [("experiment", [title] * estimate.size)]
    columns += [(axis, column(axis)) for axis in axes]
    columns += [("quantity", [quantity] * estimate.size), ("of", column(subject))]
    if "flag" in result:
        is_slope = "parameter" in estimate.dims
        columns += [(key, column(key if is_slope else None)) for key in ("parameter", "flag")]
    columns += [("value", column(name)), ("se", column(f"{name}_se"))]
    columns += [("failed_paths", column("failed_paths"))]
    if "outcome" in result:
        # A long run adds its total errors, and why a number may be missing.
        columns += [("error", column(f"{name}_error")), ("outcome", column("outcome"))]
    return pd.concat([pd.Series(values, name=header) for header, values in columns], axis=1)


def tidy_csv(result: "Dataset", axes: list[str], title: str) -> bytes:
    """Tabulate each variable of a result that has a standard error, over the grid's `axes`."""
    if "path" in result.dims:
        result = _means_over_paths(result)
    estimates = [str(name) for name in result.data_vars if f"{name}_se" in result]
    return csv_of(pd.concat([_rows_of(result, name, axes, title) for name in estimates]))
