"""The hatching that marks where a sufficient condition of a paper holds."""

from typing import TYPE_CHECKING

from .labels import literal

if TYPE_CHECKING:
    from matplotlib.collections import Collection
    from matplotlib.patches import Patch

CLAIMS_TITLE = "hatched: what the paper claims"
"""The title of a legend with such entries. A claim is not a finding, and some are wrong."""

_HATCHES = ("////", "\\\\", "||")
_INKS = ("#9E3D00", "#33536B", "#00563F")


def hatch_claim(region: "Collection", number: int, claim: str) -> "Patch":
    """Hatch a region as the claim with this number, and return its entry for the legend."""
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Patch

    hatch = _HATCHES[number % len(_HATCHES)]
    ink = to_rgba(_INKS[number % len(_INKS)], 0.5)
    region.set(facecolor="none", edgecolor=ink, linewidth=0, hatch=hatch)
    if hasattr(region, "hatches"):  # Filled contours keep a list of hatches, one for each level.
        region.hatches = [hatch]
    label = literal(claim).replace("Theorem", "Thm")
    # The legend's patch is so small that it needs a denser hatch to show any.
    return Patch(facecolor="none", edgecolor=ink, linewidth=0.5, hatch=2 * hatch, label=label)
