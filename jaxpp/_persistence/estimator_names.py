"""Invasion rates over a grid."""

from typing import Any

from .._checks import flag
from .._io.checkpoints import stored_settings

WITHOUT_PILOTS = object()
"""For `control_variates`: no pilots at all, as in a result that records no estimator."""


def estimator_name(control_variates: Any, out: Any, has_rates: bool) -> str | None:
    """The name for the record: "plain", "rates" or "all"; None for one that records none."""
    if control_variates is WITHOUT_PILOTS:
        return None
    if control_variates is not None and flag("control_variates", control_variates):
        return "all"
    stored = stored_settings(out) if has_rates else None
    if not has_rates or (stored and "estimator" not in stored.get("options", {})):
        return None
    return "rates" if control_variates is None else "plain"
