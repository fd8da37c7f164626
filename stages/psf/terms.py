"""How a model changes with a source's colour and flux. Both are linear, and alike all over the CCD."""

from dataclasses import dataclass

import numpy as np

from fpfpipe.stages.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Term:
    """The change for each unit of colour, or of peak. Its fields are stored with the model."""

    image: Floats  # on the model's grid
    t: float  # what that does in the middle of the CCD: δT/T, δe1 and δe2
    e1: float
    e2: float

    def describe(self) -> dict[str, float]:
        return {name: float(value) for name, value in vars(self).items() if name != "image"}


@dataclass(frozen=True, eq=False)
class ColorTerm(Term):
    x: float  # the centroid's move, in pixels
    y: float
    median: float  # of the fitted stars' colours
    lowest: float
    highest: float

    def amounts(self, color: Floats) -> Floats:
        """NaN is the median. The line goes on past the stars' colours for as far again as they span."""
        span = self.highest - self.lowest
        return np.nan_to_num(np.clip(color, self.lowest - span, self.highest + span) - self.median)


@dataclass(frozen=True, eq=False)
class FluxTerm(Term):
    peak_per_flux: float  # electrons at the peak for each pixel unit of flux
    highest: float  # of the fitted stars' peaks

    def amounts(self, peak: Floats) -> Floats:
        """The line goes on to twice the highest, which is past any full well."""
        return np.clip(peak, 0, 2 * self.highest)
