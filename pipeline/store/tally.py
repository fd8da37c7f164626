"""The status of an exposure, and its sums over a visit or a store."""

import pickle
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Self

from fpfpipe.config import STAGES
from fpfpipe.store.records import STAMPS, Failure, Record

MAX_LISTED = 20  # lines of one kind in the text; the JSON has them all
COUNTS = ("ccds", "stars", "psf_stars", "models", "flagged_models")
_MAX_NOTES = 5  # kept of an exposure, so that a status stays small


@dataclass(frozen=True)
class ExposureStatus:
    """One exposure, in brief."""

    exposure: str
    source: str
    stages: tuple[str, ...]  # those that can be read
    ccds: int
    stars: int
    psf_stars: int
    models: int
    flagged_models: int
    rejections: dict[str, int]
    failures: tuple[str, ...]
    notes: tuple[str, ...]
    stamps: str | None  # the key of its Zarr group in the store
    planned: tuple[str, ...] = ()  # the stages that the run did, or in a dry run would do
    reason: str = ""  # why
    visit: str = ""
    first_star: int = 0  # its first row in that group, which the exposures of a visit share

    @classmethod
    def of(cls, record: Record, planned: tuple[str, ...] = (), reason: str = "") -> Self:
        models = [ccd.psf for ccd in record.ccds if ccd.psf]
        return cls(
            exposure=record.exposure,
            source=record.source,
            stages=tuple(record.stages),
            ccds=len(record.ccds),
            stars=record.n_stars,
            psf_stars=sum(ccd.n_psf_stars for ccd in record.ccds),
            models=len(models),
            flagged_models=sum(bool(model["flags"]) for model in models),
            rejections=dict(_add_up(ccd.rejections for ccd in record.ccds)),
            failures=tuple(_describe(failure, record) for failure in record.failures),
            notes=_notes(record),
            stamps=record.key(STAMPS) if record.stages else None,
            planned=planned,
            reason=reason,
            visit=record.visit or record.exposure,
            first_star=record.first_star,
        )

    def outline(self) -> str:
        return Tally.of([self]).outline()


@dataclass
class Listing:
    """The first few lines of one kind, and how many there are."""

    lines: list[str] = field(default_factory=list)
    count: int = 0

    def add(self, lines: Sequence[str], count: int | None = None) -> None:
        self.lines += lines[: MAX_LISTED - len(self.lines)]
        self.count += len(lines) if count is None else count


@dataclass
class Tally:
    """Sums over exposures, of a size that does not grow with their number."""

    # COUNTS, and the exposures: "all", those "failed", "planned", "readable", and "with_psf"
    counts: Counter[str] = field(default_factory=Counter)
    states: Counter[str] = field(default_factory=Counter)  # of those that have not failed
    rejections: Counter[str] = field(default_factory=Counter)
    notes: Listing = field(default_factory=Listing)
    failures: Listing = field(default_factory=Listing)

    @classmethod
    def of(cls, exposures: Sequence[ExposureStatus]) -> Self:
        counts = Counter({name: sum(getattr(each, name) for each in exposures) for name in COUNTS})
        tally = cls(counts, rejections=_add_up(each.rejections for each in exposures))
        counts["all"] = len(exposures)
        for each in exposures:
            counts["failed"] += bool(each.failures)
            counts["planned"] += bool(each.planned)
            counts["readable"] += bool(each.stages)
            counts["with_psf"] += "psf" in each.stages
            if not each.failures:
                tally.states[_state(each)] += 1
            tally.failures.add([f"{each.exposure}: {why}" for why in each.failures])
        # What all the files of a visit have to say is said once.
        said = Counter(note for each in exposures for note in each.notes)
        shared = [note for note, times in said.items() if times == len(exposures) > 1]
        tally.notes.add([f"{exposures[0].visit}: {note}" for note in shared])
        tally.notes.add(
            [f"{e.exposure}: {note}" for e in exposures for note in e.notes if note not in shared]
        )
        return tally

    def add(self, other: Self) -> None:
        self.counts.update(other.counts)
        self.states.update(other.states)
        self.rejections.update(other.rejections)
        self.notes.add(other.notes.lines, other.notes.count)
        self.failures.add(other.failures.lines, other.failures.count)

    def outline(self) -> str:
        ccds, stars, psf_stars, models, flagged = (self.counts[name] for name in COUNTS)
        text = f"{count(ccds, 'CCD')}, {count(stars, 'star')}, {count(psf_stars, 'PSF star')}"
        if self.counts["with_psf"]:
            text += f", {count(models, 'PSF model')}" + (f" ({flagged:,} flagged)" if flagged else "")
        return text


@dataclass(frozen=True)
class VisitStatus:
    """A visit's exposures. They stay pickled until asked for, which a run of millions seldom does."""

    visit: str
    tally: Tally
    reason: str  # why the run did, or would do, the most that it did with any of them
    is_lone: bool  # whether it is one file, and named after that
    packed: bytes = field(repr=False)

    @classmethod
    def of(cls, visit: str, exposures: Sequence[ExposureStatus]) -> Self:
        exposures = sorted(exposures, key=lambda each: each.exposure)
        reason = max(exposures, key=lambda each: len(each.planned)).reason
        is_lone = [each.exposure for each in exposures] == [visit]
        return cls(visit, Tally.of(exposures), reason, is_lone, pickle.dumps(exposures))

    @classmethod
    def of_damaged(cls, visit: str, damage: str) -> Self:
        return cls.of(visit, [ExposureStatus.of(Record(visit, "", failures=[Failure("stamps", damage)]))])

    @property
    def exposures(self) -> list[ExposureStatus]:
        return pickle.loads(self.packed)


def _state(exposure: ExposureStatus) -> str:
    if not exposure.stages:
        return "to do"
    state = "complete" if len(exposure.stages) == len(STAGES) else f"up to {exposure.stages[-1]}"
    return f"already {state}" if exposure.reason and not exposure.planned else state


def _describe(failure: Failure, record: Record) -> str:
    if failure.ccd is not None:
        return f"CCD {failure.ccd}, in {failure.stage}: {failure.cause}"
    return failure.cause + (" (the earlier result is kept)" if record.stages else "")


def _notes(record: Record) -> tuple[str, ...]:
    """Each note once, with the CCDs that it is about."""
    ccds: dict[str, list[int]] = {}
    for ccd in record.ccds:
        for note in ccd.notes + ccd.psf_notes:
            ccds.setdefault(note, []).append(ccd.hdu)
    notes = [
        note if len(hdus) == len(record.ccds) else f"CCD {', '.join(map(str, hdus))}: {note}"
        for note, hdus in ccds.items()
    ]
    notes = [record.note, *notes] if record.note else notes
    more = [f"{len(notes) - _MAX_NOTES} more notes are in its record"] if len(notes) > _MAX_NOTES else []
    return (*notes[:_MAX_NOTES], *more)


def _add_up(tallies: Iterable[dict[str, int]]) -> Counter[str]:
    total = Counter[str]()
    for tally in tallies:
        total.update(tally)
    return total


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
