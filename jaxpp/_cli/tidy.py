"""A result as a long table: one row for each estimate, with its standard error."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._running.moments import mean_and_se

if TYPE_CHECKING:
    from xarray import Dataset

_LABELS = ("state", "species", "invader", "output")


def _cell(value: Any) -> Any:
    """A spreadsheet takes text that starts like a formula for one, unless an apostrophe leads."""
    if isinstance(value, str):
        return "'" + value if value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
    return "" if np.isnan(value) else {np.inf: "Inf", -np.inf: "-Inf"}.get(value, repr(value))


def csv_of(rows: Iterable[Sequence[Any]]) -> bytes:
    """Rows of text and of Python's numbers, which keep all their digits."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return buffer.getvalue().encode()


def summarise_paths(result: "Dataset") -> "Dataset":
    """The means of a simulation's sound paths, in the form that a sweep has them."""
    sound = result.isel(path=result["status"].values == 0)
    samples = {
        name: sound[name] for name in ("time_average", "second_moment", "final", "log_final")
    }
    samples["extinct_fraction"] = sound["extinction_time"] < np.inf
    summary = result[["state", "species"]]
    for name, array in samples.items():
        mean, se = mean_and_se(array.values)
        summary[name], summary[f"{name}_se"] = (array.dims[1], mean), (array.dims[1], se)
    return summary.assign(failed_paths=int((result["status"] != 0).sum()))


def tidy_csv(result: "Dataset", axes: list[str], title: str) -> bytes:
    result = summarise_paths(result) if "path" in result.dims else result
    extra = ["parameter", "flag"] if "flag" in result else []
    # A long run adds its total errors, and why a number may be missing.
    totals = ["error", "outcome"] if "outcome" in result else []
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(
        ["experiment", *axes, "quantity", "of", *extra, "value", "se", "failed_paths", *totals]
    )
    for name in (str(name) for name in result.data_vars if f"{name}_se" in result):
        array = result[name]
        label = next((str(dim) for dim in array.dims if dim in _LABELS), None)
        sources = [label, *(x if "parameter" in array.dims else None for x in extra)]
        sources += [name, f"{name}_se", "failed_paths"]
        sources += [f"{name}_error", "outcome"] if totals else []
        columns = [
            result[source].broadcast_like(array).transpose(*array.dims).values.ravel().tolist()
            if source
            else [""] * array.size
            for source in (*axes, *sources)
        ]
        quantity = result.attrs["of"] if name == "value" else name
        for row in zip(*columns, strict=True):
            writer.writerow(map(_cell, [title, *row[: len(axes)], quantity, *row[len(axes) :]]))
    return buffer.getvalue().encode()
