"""A visit's completion record: the only thing that makes a draft a result."""

import dataclasses
import hashlib
import json
import math
from dataclasses import dataclass, field
from typing import Any, Self

from fpfpipe import __version__

# The Zarr groups and Parquet tables in an attempt's folder, and the stage that writes each.
STAMPS = "stamps.zarr"
SOURCES = "sources.parquet"
WCS = "wcs.parquet"
CENTROIDS = "centroids.parquet"
MODELS = "psf.zarr"
SHAPES = "shapes.parquet"
STAGE_OF = {
    STAMPS: "stamps",
    SOURCES: "stamps",
    WCS: "stamps",
    CENTROIDS: "centroids",
    MODELS: "psf",
    SHAPES: "psf",
}

FORMAT_VERSION = 2
# What the exposures of a visit need not share, since they may have been cut in different runs.
_PER_EXPOSURE = ("inputs", "settings", "version", "revision")


@dataclass(frozen=True)
class StageRecord:
    """One complete stage: what it was made from, and what it wrote."""

    inputs: dict[str, str]  # a fingerprint of each file read, or of the stage before
    settings: dict[str, Any]  # keyed section.key
    folder: str  # the attempt's folder, as a key in the store
    objects: dict[str, int]  # the length of each object in that folder
    version: str = __version__
    revision: int = 1  # of the stage's results: see config.REVISIONS

    @property
    def fingerprint(self) -> str:
        text = json.dumps([self.inputs, self.settings], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    @property
    def sizes(self) -> dict[str, int]:
        """The objects' lengths, by their keys in the store."""
        return {f"{self.folder}/{name}": size for name, size in self.objects.items()}


@dataclass(frozen=True)
class CcdRecord:
    """A CCD whose stamps are stored. None stands for a number that is unknown."""

    hdu: int
    name: str
    shape: list[int]  # ny, nx of the HDU
    bounds: list[int]  # x0, x1, y0, y1 of the lit area
    stamp_size: int
    n_stars: int
    n_psf_stars: int
    rejections: dict[str, int]
    sky: float | None
    noise: float | None
    fwhm: float | None
    gain: float | None
    saturation: float | None
    notes: list[str]
    psf: dict[str, Any] | None = None  # the model's own description; None without a model
    psf_notes: list[str] = field(default_factory=list)
    detector: str = ""
    mjd: float | None = None
    footprint: list[float] | None = None  # ra, dec and radius of a circle round the CCD, in degrees


@dataclass(frozen=True)
class Failure:
    """What went wrong in the last attempt."""

    stage: str
    cause: str
    ccd: int | None = None  # None: the whole attempt failed, and any stages in the record are older


@dataclass(frozen=True)
class Record:
    """All that is known of one exposure, which is one file. Its objects are those of its visit."""

    exposure: str
    source: str  # the image file, without credentials
    stages: dict[str, StageRecord] = field(default_factory=dict)
    ccds: list[CcdRecord] = field(default_factory=list)  # in the order of their stamps
    failures: list[Failure] = field(default_factory=list)
    visit: str = ""
    detectors: dict[int, str] = field(default_factory=dict)  # by HDU, those of failed CCDs included
    seen: str = ""  # stands for the file and the settings with which its headers were last read
    note: str = ""  # on how it was grouped
    first_star: int = 0  # its first row in the visit's stamps
    stamp_size: int = 0  # of the visit's stamps: that of the CCD with the largest
    shares_objects: bool = False  # whether other exposures have rows in them

    @property
    def n_stars(self) -> int:
        return sum(ccd.n_stars for ccd in self.ccds)

    def key(self, name: str) -> str:
        """Where in the store the table or group of that name is."""
        return f"{self.stages[STAGE_OF[name]].folder}/{name}"


@dataclass(frozen=True)
class VisitRecord:
    """All that is known of one visit."""

    visit: str
    identity: str  # what its files' headers have in common; "" for a file that is a visit by itself
    exposures: list[Record]  # in the order of their names, which is that of their stamps
    format_version: int = FORMAT_VERSION
    # Exposures with rows in its objects, which another visit now holds.
    departed: frozenset[str] = frozenset()

    @classmethod
    def of(cls, record: Record) -> Self:
        """The visit of a lone file."""
        return cls(record.exposure, "", [dataclasses.replace(record, visit=record.exposure)])

    @property
    def stages(self) -> dict[str, StageRecord]:
        """The complete stages. The inputs and settings of the stamps are those of its first exposure."""
        return next((record.stages for record in self.exposures if record.stages), {})

    @property
    def sizes(self) -> dict[str, int]:
        """The lengths of all its objects, by their keys in the store."""
        return {key: size for stage in self.stages.values() for key, size in stage.sizes.items()}

    def key(self, name: str) -> str:
        """Where in the store the table or group of that name is."""
        return f"{self.stages[STAGE_OF[name]].folder}/{name}"

    def find(self, exposure: str) -> Record | None:
        return next((record for record in self.exposures if record.exposure == exposure), None)

    def encode(self) -> bytes:
        plain = {
            "format_version": FORMAT_VERSION,
            "visit": self.visit,
            "identity": self.identity,
            "stamp_size": max((record.stamp_size for record in self.exposures), default=0),
            "stages": {name: vars(stage) for name, stage in self.stages.items()},
            "exposures": [self._encode_exposure(record) for record in self.exposures],
        }
        return json.dumps(plain, allow_nan=False).encode()

    def _encode_exposure(self, record: Record) -> dict[str, Any]:
        stamps = None
        if record.stages:
            own, shared = vars(record.stages["stamps"]), vars(self.stages["stamps"])
            stamps = {key: own[key] for key in _PER_EXPOSURE if own[key] != shared[key]}
        return {
            **{key: getattr(record, key) for key in ("exposure", "source", "seen", "note", "first_star")},
            "detectors": list(record.detectors.items()),
            "stamps": stamps,
            "ccds": [vars(ccd) for ccd in record.ccds],
            "failures": [vars(failure) for failure in record.failures],
        }

    @classmethod
    def decode(cls, data: bytes) -> Self:
        plain = json.loads(data)
        stages = {name: StageRecord(**stage) for name, stage in plain["stages"].items()}
        if "format_version" not in plain:
            return cls(plain["exposure"], "", [_decode_format_1(plain, stages)], 1)
        shared = {
            "visit": plain["visit"],
            "stamp_size": plain["stamp_size"],
            "shares_objects": len(plain["exposures"]) > 1,
        }
        exposures = [_decode_exposure(entry, stages, shared) for entry in plain["exposures"]]
        return cls(plain["visit"], plain["identity"], exposures, plain["format_version"])


def _decode_exposure(entry: dict[str, Any], stages: dict[str, StageRecord], shared: dict[str, Any]) -> Record:
    own = entry.pop("stamps")
    entry["stages"] = {} if own is None else stages | {"stamps": dataclasses.replace(stages["stamps"], **own)}
    entry["ccds"] = [CcdRecord(**ccd) for ccd in entry["ccds"]]
    entry["failures"] = [Failure(**failure) for failure in entry["failures"]]
    entry["detectors"] = dict(entry["detectors"])
    return Record(**entry, **shared)


def _decode_format_1(plain: dict[str, Any], stages: dict[str, StageRecord]) -> Record:
    """Format 1 knew no visits: each exposure is one, and each CCD is called by its HDU."""
    ccds = [CcdRecord(**ccd, detector=str(ccd["hdu"])) for ccd in plain["ccds"]]
    return Record(
        exposure=plain["exposure"],
        source=plain["source"],
        stages=stages,
        ccds=ccds,
        failures=[Failure(**failure) for failure in plain["failures"]],
        visit=plain["exposure"],
        detectors={ccd.hdu: ccd.detector for ccd in ccds},
        stamp_size=max((ccd.stamp_size for ccd in ccds), default=0),
    )


def known(value: float) -> float | None:
    """A number as a record holds it: JSON has no NaN."""
    return float(value) if math.isfinite(value) else None


def or_nan(value: float | None) -> float:
    return math.nan if value is None else value
