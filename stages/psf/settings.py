"""The settings of the PSF stage, and the names of its bases and interpolators."""

from dataclasses import dataclass

from fpfpipe.stages.settings import Settings, setting

BASES = {
    "components": "fpfpipe.stages.psf.bases.components:principal_components",
    "pixels": "fpfpipe.stages.psf.bases.pixels:pixels",
}

# These names are stored with each model: add to them, and never rename.
INTERPOLATORS = {
    "polynomial": "fpfpipe.stages.psf.interpolators.polynomial:Polynomial",
    "kriging": "fpfpipe.stages.psf.interpolators.kriging:Kriging",
    "rbf": "fpfpipe.stages.psf.interpolators.radial:RadialBasis",
    "idw": "fpfpipe.stages.psf.interpolators.inverse_distance:InverseDistance",
    "bspline": "fpfpipe.stages.psf.interpolators.bspline:BSpline",
}

MAX_ORDER = 6


@dataclass(frozen=True)
class PsfSettings(Settings):
    """How the PSF is modelled."""

    basis: str = setting(
        "components",
        "What varies over the CCD: the stars' principal components, or each pixel.",
        choices=BASES,
    )
    interpolator: str = setting(
        "auto",
        "How it varies. auto picks a polynomial or kriging by cross-validation.",
        choices=("auto", *INTERPOLATORS),
    )
    order: int | None = setting(
        None,
        "Order of a polynomial, lowered when stars are few. Cross-validation picks it when unset.",
        minimum=0,
        maximum=MAX_ORDER,
    )
    target: str = setting(
        "image",
        'With "power", the stars\' own power spectra are interpolated too, as Fourier_Quad does.',
        choices=("image", "power"),
    )
    scope: str = setting(
        "visit",
        "Fit a visit's CCDs together, across the gaps where the WCS places them, or each CCD alone.",
        choices=("visit", "ccd"),
    )
    brighter_fatter: bool = setting(
        True, "Fit how stars grow with their peak, and make the model that of a faint source."
    )

    @property
    def across_gaps(self) -> bool:
        """An interpolator or an order that is asked for by name is each CCD's own."""
        return self.scope == "visit" and self.interpolator == "auto" and self.order is None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order is not None and self.interpolator not in ("auto", "polynomial"):
            raise ValueError(f"order is for a polynomial, but the interpolator is {self.interpolator!r}")
