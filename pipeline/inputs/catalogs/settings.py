"""The [catalog] and [colors] tables of the config."""

from dataclasses import dataclass

from fpfpipe.stages.settings import Settings, setting


@dataclass(frozen=True)
class TableSettings(Settings):
    """How to read a table of places on the sky. A column that is left unset is found by its usual names."""

    path: str | None = setting(None, "A table, or a partitioned Parquet data set.")
    ra: str | None = setting(None, "The column of ICRS right ascension, in degrees or sexagesimal hours.")
    dec: str | None = setting(None, "The column of ICRS declination, in degrees.")
    pm_ra: str | None = setting(
        None, 'The column of proper motion in ra, times cos(dec); "" for none.', unit="mas/yr"
    )
    pm_dec: str | None = setting(None, 'The column of proper motion in dec; "" for none.', unit="mas/yr")
    epoch: float | None = setting(
        None,
        "When the stars were at their ra and dec. Unset, a column such as ref_epoch says.",
        unit="Julian year",
        minimum=1800,
        maximum=2200,
    )
    encoding: str | None = setting(None, 'The code page of a text table that is not Unicode, as "cp1252".')

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.ra is None) != (self.dec is None):
            raise ValueError("ra and dec must be set together")
        if bool(self.pm_ra) != bool(self.pm_dec):
            raise ValueError("pm_ra and pm_dec must be set together")


@dataclass(frozen=True)
class CatalogSettings(TableSettings):
    """The user's own stars."""

    path: str | None = setting(None, "A catalogue of stars: a table, or a partitioned Parquet data set.")
    role: str = setting(
        "positions",
        "Whether its positions take the place of detection, or it vouches for those that may be PSF stars.",
        choices=("positions", "vouch"),
    )
    match_radius: float = setting(
        1.0, "How near a detection its vouching star lies.", unit="arcsec", minimum=1e-3, maximum=60
    )
    x: str | None = setting(None, "The column of pixel positions along a row.")
    y: str | None = setting(None, "The column of pixel positions along a column.")
    origin: int | None = setting(None, "The x and y of the first pixel's centre.", choices=(0, 1))
    ccd: str | None = setting(None, "The column that says which CCD x and y are on: HDU index or EXTNAME.")
    id: str | None = setting(None, 'The column to carry into the centroid table; "" for none.')

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.x is None) != (self.y is None):
            raise ValueError("x and y must be set together")

    @property
    def vouch_radius(self) -> float | None:
        """In arcsec; None unless the catalogue vouches."""
        return self.match_radius if self.role == "vouch" else None


@dataclass(frozen=True)
class ColorSettings(TableSettings):
    """The stars' colours, for a PSF that depends on colour."""

    path: str | None = setting(None, "The stars' colours: a table, or a partitioned Parquet data set.")
    column: str | None = setting(None, 'The column of colour, or two of magnitudes, as "g - i".')
    match_radius: float = setting(
        1.0, "How near a star the row with its colour lies.", unit="arcsec", minimum=1e-3, maximum=60
    )
