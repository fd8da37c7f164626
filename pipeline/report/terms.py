"""What each visit's fit found of colour, brighter-fatter and the atmosphere."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fpfpipe.report.stars import ccds_of, median
from fpfpipe.store.records import VisitRecord

_PEAK = 100_000  # electrons: about a full well, at which brighter-fatter is usually quoted

Described = Mapping[str, float]  # a term, as `PsfModel.describe` gives it


@dataclass(frozen=True)
class Quantity:
    term: str  # its key in a model's description
    label: str
    form: str
    of: Callable[[Described], float]


TERMS = {"color": "Colour", "brighter_fatter": "Brighter-fatter", "atmosphere": "Atmosphere"}
# Ellipticities and shifts lie along each CCD's own axes, so only their moduli are the visit's.
QUANTITIES = {
    "color_t": Quantity("color", "δT/T for each magnitude", "+.4f", lambda term: term["t"]),
    "color_e": Quantity(
        "color", "|δe| for each magnitude", ".4f", lambda term: math.hypot(term["e1"], term["e2"])
    ),
    "color_shift": Quantity(
        "color", "shift for each magnitude (px)", ".3f", lambda term: math.hypot(term["x"], term["y"])
    ),
    "color_median": Quantity("color", "the stars' median colour", ".2f", lambda term: term["median"]),
    "peak_t": Quantity(
        "brighter_fatter", "δT/T at a peak of 100,000\u00a0e⁻", "+.4f", lambda term: _PEAK * term["t"]
    ),
    "peak_e": Quantity(
        "brighter_fatter", "|δe| at that peak", ".4f", lambda term: _PEAK * math.hypot(term["e1"], term["e2"])
    ),
    "peak_highest": Quantity(
        "brighter_fatter", "the stars' highest peak (e⁻)", ",.0f", lambda term: term["highest"]
    ),
    **{
        name: Quantity("atmosphere", label, form, operator.itemgetter(name))
        for name, label, form in (
            ("rms_t", "rms of δT/T", ".4f"),
            ("rms_e", "rms of e₁ and of e₂", ".4f"),
            ("outer_scale", "outer scale (″)", ",.0f"),
            ("axis_ratio", "axis ratio", ".2f"),
            ("angle", "direction of its long axis (° from west to north)", ".0f"),
            ("step_t", "rms step of δT/T between CCDs", ".4f"),
            ("step_e", "rms step of e₁ and of e₂", ".4f"),
        )
    },
}


@dataclass(frozen=True)
class Spread:
    """A quantity over the visits that have its term."""

    quantity: Quantity
    n_visits: int
    low: float  # the 16th percentile
    median: float
    high: float  # the 84th


def terms_of(visit: VisitRecord) -> dict[str, float]:
    """Each quantity's median over the CCDs that have its term."""
    models = [ccd.psf for _, ccd in ccds_of(visit).values() if ccd.psf]
    found = {term: [model[term] for model in models if model.get(term)] for term in TERMS}
    return {
        name: median(np.array([quantity.of(each) for each in found[quantity.term]]))
        for name, quantity in QUANTITIES.items()
        if found[quantity.term]
    }


def spreads(visits: Sequence[Mapping[str, float]]) -> dict[str, list[Spread]]:
    """By the title of each term that any visit has. Directions have no median over visits."""
    found: dict[str, list[Spread]] = {}
    for name, quantity in QUANTITIES.items():
        values = [terms[name] for terms in visits if name in terms]
        if len(values) == 1 or (values and name != "angle"):
            spread = Spread(quantity, len(values), *np.quantile(values, [0.16, 0.5, 0.84]))
            found.setdefault(TERMS[quantity.term], []).append(spread)
    return found
