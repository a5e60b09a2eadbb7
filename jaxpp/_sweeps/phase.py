"""`phase_diagram`: every species' invasion rate over two parameters."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis.invasion import Invasion, default_start
from .._analysis.regions import published_claims
from .._analysis.survey import Survey
from .._checks import flag, number, whole
from .._models.model import Model
from .grid import model_over, parse_grid
from .moments import Table
from .runner import Study, conduct
from .sweep import survey_dataset, warn_of_gaps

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
    **run: Any,
) -> "Dataset":
    """Who can invade, over a grid of two axes; `plot.phase_diagram` draws it.

    `kappa` adds the region of Wu and Yuan's Theorem 5.2 for the predator. `run` holds seed, key,
    scheme and sampler. The other arguments are those of `sweep`.

    Returns:
        `invasion_rate` and its `_se` (..., species); `sign`, which is +1, -1, or 0 within three
        standard errors of zero; and, for a model that a paper covers, `published` (..., claim):
        where each of its sufficient conditions holds.
    """
    points = parse_grid(model, grid)
    if points.listed or len(points.shape) != 2 or min(points.shape) < 2:
        raise ValueError(
            "A phase diagram's grid is a dict of two axes, each of two or more values."
        )
    if "extinction_threshold" in run:
        raise ValueError("extinction_threshold plays no part in a phase diagram. Leave it out.")
    kappa = None if kappa is None else number("kappa", kappa)
    paths = whole("paths", paths, minimum=2)
    study = Study.of(
        model,
        points,
        u0=default_start(model, u0),
        t1=t1,
        dt=dt,
        paths=paths,
        burn_in=burn_in,
        **run,
    )
    claims = published_claims(model_over(study.request.model, points), kappa)
    invasions = tuple(Invasion.of(model, species, burn_in=burn_in) for species in model.species)
    survey = Survey(averages=False, invasions=invasions, step_bias=flag("step_bias", step_bias))

    def assemble(table: Table) -> "Dataset":
        result = survey_dataset(study, survey, table)
        rate = result["invasion_rate"]
        clear = abs(rate) > 3 * result["invasion_rate_se"]
        result["sign"] = rate.copy(data=np.where(clear, np.sign(rate), 0).astype(np.int8))
        if not claims:
            return result
        holds = np.stack([np.broadcast_to(mask, points.shape) for mask in claims.values()], axis=-1)
        return result.assign(published=((*points.dims, "claim"), holds)).assign_coords(
            claim=list(claims)
        )

    settings = study.settings("phase_diagram", {"kappa": kappa, "step_bias": survey.step_bias})
    result = conduct(study, survey, settings, assemble, out=out, progress=progress, memory=memory)
    warn_of_gaps(result)
    return result
