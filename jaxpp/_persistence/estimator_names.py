"""Choose the estimator of a sweep from `control_variates=`, by the name that its file records.

| name    | pilot runs | control variates                        |
|---------|------------|-----------------------------------------|
| None    | none       | none                                    |
| "plain" | yes        | none                                    |
| "rates" | yes        | for invasion rates                      |
| "all"   | yes        | for invasion rates and time averages    |

A stored result that records no name was made with no pilots, and has to be resumed in that way.
"""

import os
from typing import Any, Literal

from .._checks import flag
from .._io.checkpoints import stored_settings

EstimatorName = Literal["plain", "rates", "all"]

WITHOUT_PILOTS: Any = object()
"""A private value of `control_variates`, by which `rerun` repeats a result that has no name."""


def estimator_name(
    control_variates: bool | None, out: str | os.PathLike[str] | None, has_rates: bool
) -> EstimatorName | None:
    """Return the estimator's name, or None if no pilots are to be run.

    Args:
        control_variates: The user's choice, where None is the default; or `WITHOUT_PILOTS`.
        out: The result's file, which may hold an unfinished run.
        has_rates: Whether any invasion rate is asked for.
    """
    if control_variates is WITHOUT_PILOTS:
        return None
    if control_variates is not None and flag("control_variates", control_variates):
        return "all"
    if not has_rates:
        return None
    stored = stored_settings(out)
    if stored and "estimator" not in stored.get("options", {}):
        return None
    return "rates" if control_variates is None else "plain"
