"""`phase_diagram`: every species' invasion rate over two parameters."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from .._checks import flag, number, whole
from .._model.model import Model
from .._model.published import regions_of
from .._running.batch import Batch, conduct
from .._running.grid import model_over, parse_grid
from .._running.moments import Table
from .invasion import Invasion, default_start
from .means import Means
from .sweep import VARIABLES, means_dataset, warn_of_gaps

if TYPE_CHECKING:
    from xarray import Dataset


def phase_diagram(
    model: Model,
    grid: Mapping[str, Any],
    *,
    t1: float,
    dt: float,
    paths: int = 128,
    u0: Any = None,
    burn_in: float | None = None,
    kappa: float | None = None,
    step_bias: bool = False,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    memory: float | None = None,
    seed: Any = None,
    key: Array | None = None,
    scheme: str = "split",
    sampler: str = "poisson",
) -> "Dataset":
    """Who can invade, over a grid of two axes; `plot.phase_diagram` draws it.

    Args:
        model: a `Model`.
        grid: a dict of two axes, named as in `sweep`.
        t1, dt, paths, u0, burn_in: as in `invasion_rate`.
        kappa: adds the region of the model's published bounds with this κ.
        step_bias, out, progress, memory: as in `sweep`.
        seed, key, scheme, sampler: as in `simulate`.

    Returns:
        `invasion_rate` and its `_se` (..., species); `sign`, which is +1, -1, or 0 within three
        standard errors of zero; and, for a model that a paper covers, `published` (..., claim):
        where each of its sufficient conditions holds.

    >>> import jaxpp as pp
    >>> grid = {"sigma1": [0.2, 1.3], "d2": [0.01, 0.1]}
    >>> ds = pp.phase_diagram(pp.preset("wu-yuan/fig3").model, grid, t1=200.0, dt=0.25)
    >>> ds.sign.sel(species="predator").values.tolist()
    [[1, -1], [-1, -1]]
    """
    points = parse_grid(model, grid, (*VARIABLES, "sign", "published"))
    if points.listed or len(points.shape) != 2 or min(points.shape) < 2:
        raise ValueError(
            "A phase diagram's grid is a dict of two axes, each of two or more values."
        )
    kappa = None if kappa is None else number("kappa", kappa)
    paths = whole("paths", paths, minimum=2)
    batch = Batch.of(
        model, points, u0=default_start(model, u0), t1=t1, dt=dt, paths=paths, burn_in=burn_in,
        seed=seed, key=key, scheme=scheme, sampler=sampler,
    )  # fmt: skip
    claims = regions_of(model_over(batch.run.model, points), kappa)
    invasions = tuple(Invasion.of(model, species, burn_in=burn_in) for species in model.species)
    means = Means(averages=False, invasions=invasions, step_bias=flag("step_bias", step_bias))

    def assemble(table: Table) -> "Dataset":
        result = means_dataset(batch, means, table)
        rate = result["invasion_rate"]
        clear = abs(rate) > 3 * result["invasion_rate_se"]
        result["sign"] = rate.copy(data=np.where(clear, np.sign(rate), 0).astype(np.int8))
        if not claims:
            return result
        holds = np.stack([np.broadcast_to(mask, points.shape) for mask in claims.values()], axis=-1)
        return result.assign(published=((*points.dims, "claim"), holds)).assign_coords(
            claim=list(claims)
        )

    settings = batch.settings("phase_diagram", {"kappa": kappa, "step_bias": means.step_bias})
    result = conduct(batch, means, settings, assemble, out=out, progress=progress, memory=memory)
    warn_of_gaps(result)
    return result
