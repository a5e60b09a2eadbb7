"""Write results as CSV, for a spreadsheet, pandas or R.

A table is "tidy", or long: it has one row for each estimate, with all its digits, and columns that
say which quantity, state and point of the grid it belongs to.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._tables.datasets import SUBJECT_DIMS
from .._tables.simulations import means_over_paths
from .schema import EXTINCTION_KINDS

if TYPE_CHECKING:
    from xarray import Dataset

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
    """Return the contents of a CSV file, in which no text can pass for a formula."""
    safe = table.apply(_for_spreadsheets).rename(columns=_as_text)
    return safe.to_csv(index=False, lineterminator="\n").encode()


def _rows_of(result: "Dataset", name: str, axes: list[str], title: str) -> pd.DataFrame:
    """Return one row for each entry of the variable `name`."""
    estimate = result[name]

    def column(source: str | None) -> np.ndarray:
        """Repeat a variable or a coordinate for each row. One that is missing gives empty cells."""
        if source is None or source not in result.variables:
            return np.full(estimate.size, np.nan)
        return result[source].broadcast_like(estimate).transpose(*estimate.dims).values.ravel()

    # Whose estimate a row holds, whether a state's or a species', goes into the one column "of".
    subject = next((str(dim) for dim in estimate.dims if dim in SUBJECT_DIMS), None)
    quantity = result.attrs["of"] if name == "value" else name

    # These are pairs and not a dict, since a parameter may have the name of a column.
    columns = [
        ("experiment", np.full(estimate.size, title, object)),
        *((axis, column(axis)) for axis in axes),
        ("quantity", np.full(estimate.size, quantity, object)),
        ("of", column(subject)),
    ]
    if result.attrs.get("kind") in EXTINCTION_KINDS:
        for dim in ("time", "quantile", "parameter"):
            if dim in result.dims:
                columns.append((dim, column(dim if dim in estimate.dims else None)))
    if "flag" in result:  # The result has slopes. Only their rows fill these two columns.
        is_slope = "parameter" in estimate.dims
        columns.append(("parameter", column("parameter" if is_slope else None)))
        columns.append(("flag", column("flag" if is_slope else None)))
    columns.append(("value", column(name)))
    columns.append(("se", column(f"{name}_se")))
    columns.append(("failed_paths", column("failed_paths")))
    # The median and the quantiles of a time have outcomes of their own, as `median_outcome`.
    own_outcome = f"{name.partition('_')[0]}_outcome"
    outcome = own_outcome if own_outcome in result else "outcome"
    if "outcome" in result:  # A long run adds its total errors, and why a number may be missing.
        columns.append(("error", column(f"{name}_error")))
        columns.append(("outcome", column(outcome)))
    return pd.concat([pd.Series(values, name=header) for header, values in columns], axis=1)


def tidy_csv(result: "Dataset", axes: list[str], title: str) -> bytes:
    """Tabulate each variable of a result that has a standard error, over the grid's `axes`."""
    if "path" in result.dims:
        result = means_over_paths(result)
    estimates = [str(name) for name in result.data_vars if f"{name}_se" in result]
    return csv_of(pd.concat([_rows_of(result, name, axes, title) for name in estimates]))
