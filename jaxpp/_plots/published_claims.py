"""The hatching that marks where a sufficient condition of a paper holds."""

from typing import TYPE_CHECKING

from .labels import literal

if TYPE_CHECKING:
    from matplotlib.collections import Collection
    from matplotlib.patches import Patch

CLAIMS_TITLE = "hatched: what the paper claims"
"""The title of a legend with such entries. A claim is not a finding, and some are wrong."""

_HATCHES = ("////", "\\\\", "||")
# These are pale, so that the results show through. A half transparent ink would not serve, since
# some PDF viewers draw every hatch opaque.
_INKS = ("#C98A5E", "#8AA0B2", "#74AD99")


def hatch_claim(region: "Collection", number: int, claim: str) -> "Patch":
    """Hatch a region as the claim with this number, and return its entry for the legend."""
    from matplotlib.patches import Patch

    hatch = _HATCHES[number % len(_HATCHES)]
    ink = _INKS[number % len(_INKS)]
    region.set(facecolor="none", edgecolor=ink, linewidth=0, hatch=hatch)
    if hasattr(region, "hatches"):  # Filled contours keep a list of hatches, one for each level.
        region.hatches = [hatch]
    label = literal(claim).replace("Theorem", "Thm").replace("kappa", "κ")
    # The legend's patch is so small that it needs a denser hatch to show any.
    return Patch(facecolor="none", edgecolor=ink, linewidth=0.5, hatch=2 * hatch, label=label)
