"""What a store holds, or what a run did: in a few lines for people, and in JSON for programs."""

import dataclasses
import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

from fpfpipe.config import STAGES
from fpfpipe.store.records import STAMPS, Failure, Record
from fpfpipe.store.root import DamagedRecord, Store
from fpfpipe.terminal.printable import printable

_MAX_LISTED = 20  # lines of one kind in the text; the JSON has them all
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
        )

    def outline(self) -> str:
        return _outline([self])


@dataclass(frozen=True)
class Status:
    """A store's exposures, or a run's."""

    store: str
    exposures: list[ExposureStatus]

    @property
    def failed(self) -> list[ExposureStatus]:
        """The exposures whose last attempt failed, in whole or in part."""
        return [exposure for exposure in self.exposures if exposure.failures]

    @property
    def rejections(self) -> dict[str, int]:
        """How many candidates were rejected for each reason, the commonest first."""
        return dict(_add_up(exposure.rejections for exposure in self.exposures).most_common())

    def as_json(self) -> dict[str, Any]:
        return {
            "store": self.store,
            "complete": len(self.exposures) - len(self.failed),
            "failed": len(self.failed),
            **_totals(self.exposures),
            "rejections": self.rejections,
            "exposures": [
                {
                    key: value
                    for key, value in dataclasses.asdict(exposure).items()
                    if key not in ("planned", "reason")
                }
                for exposure in self.exposures
            ],
        }

    def plan(self) -> str:
        """What a dry run found to do, and why."""
        lines = [
            f"{each.exposure}: {', '.join(each.planned) or 'skip'} ({each.reason})" for each in self.exposures
        ]
        stale = sum(bool(exposure.planned) for exposure in self.exposures)
        lines.append(f"{_count(stale, 'exposure')} to do, {len(self.exposures) - stale:,} up to date")
        return "\n".join(map(printable, lines))

    def __str__(self) -> str:
        good = [exposure for exposure in self.exposures if not exposure.failures]
        states = Counter(_state(exposure) for exposure in good) + Counter(failed=len(self.failed))
        tally = ", ".join(f"{count:,} {state}" for state, count in states.items())
        lines = [
            f"{self.store}: {_count(len(self.exposures), 'exposure')}" + (f" ({tally})" if tally else "")
        ]
        if any(exposure.stages for exposure in self.exposures):
            lines.append(_outline(self.exposures))
        if rejections := self.rejections:
            lines.append("Rejected candidates: " + ", ".join(f"{n:,} {why}" for why, n in rejections.items()))
        lines += _listing(
            "Notes", [f"{each.exposure}: {note}" for each in self.exposures for note in each.notes]
        )
        lines += _listing(
            "Failed", [f"{each.exposure}: {why}" for each in self.failed for why in each.failures]
        )
        return "\n".join(map(printable, lines))


def read_status(url: str | os.PathLike[str]) -> Status:
    store = Store.open(url)

    def read(exposure: str) -> ExposureStatus:
        try:
            return ExposureStatus.of(store.record(exposure))
        except DamagedRecord as error:
            return ExposureStatus.of(Record(exposure, "", failures=[Failure("stamps", str(error))]))

    return Status(str(store), list(store.map(read, store.exposures())))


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
    more = [f"{len(notes) - _MAX_NOTES} more notes are in its record"] if len(notes) > _MAX_NOTES else []
    return (*notes[:_MAX_NOTES], *more)


def _add_up(tallies: Iterable[dict[str, int]]) -> Counter[str]:
    return sum(map(Counter, tallies), Counter[str]())


def _totals(exposures: list[ExposureStatus]) -> dict[str, int]:
    counts = ("ccds", "stars", "psf_stars", "models", "flagged_models")
    return {name: sum(getattr(exposure, name) for exposure in exposures) for name in counts}


def _outline(exposures: list[ExposureStatus]) -> str:
    ccds, stars, psf_stars, models, flagged = _totals(exposures).values()
    text = f"{_count(ccds, 'CCD')}, {_count(stars, 'star')}, {_count(psf_stars, 'PSF star')}"
    if any("psf" in exposure.stages for exposure in exposures):
        text += f", {_count(models, 'PSF model')}" + (f" ({flagged:,} flagged)" if flagged else "")
    return text


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _listing(title: str, lines: list[str]) -> list[str]:
    more = [f"and {len(lines) - _MAX_LISTED:,} more: see status --json"] if len(lines) > _MAX_LISTED else []
    return [f"{title}:", *(f"  {line}" for line in lines[:_MAX_LISTED] + more)] if lines else []
