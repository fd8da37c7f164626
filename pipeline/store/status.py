"""What a store holds, or what a run did: in a few lines for people, and in JSON for programs."""

import dataclasses
import functools
import os
import pickle
import sqlite3
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

from fpfpipe.store.root import DamagedRecord, Store
from fpfpipe.store.tally import COUNTS, ExposureStatus, Listing, Tally, VisitStatus, count
from fpfpipe.terminal.printable import printable


class Status:
    """A store's exposures, or a run's. Where they are many, they wait in a temporary file."""

    def __init__(self, store: str, visits: Iterable[VisitStatus] = ()) -> None:
        self.store = store
        self._database = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._database.close)
        self._database.execute("CREATE TABLE visits (name PRIMARY KEY, failed, status)")
        for visit in visits:
            self._put(visit)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.store, list(self._visits()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Status) and (self.store, self.exposures) == (other.store, other.exposures)

    def __repr__(self) -> str:
        return f"<Status of {self._headline()}>"

    def _put(self, visit: VisitStatus) -> None:
        row = (visit.visit, visit.tally.counts["failed"], pickle.dumps(visit))
        self._database.execute("INSERT OR REPLACE INTO visits VALUES (?, ?, ?)", row)

    def _visits(self, condition: str = "TRUE", *values: str) -> Iterator[VisitStatus]:
        rows = self._database.execute(f"SELECT status FROM visits WHERE {condition} ORDER BY name", values)
        return (pickle.loads(status) for (status,) in rows)

    @functools.cached_property
    def _tally(self) -> Tally:
        total = Tally()
        for visit in self._visits():
            total.add(visit.tally)
        return total

    @functools.cached_property
    def exposures(self) -> list[ExposureStatus]:
        """In order of name."""
        return _by_name(each for visit in self._visits() for each in visit.exposures)

    @property
    def visits(self) -> dict[str, list[ExposureStatus]]:
        """The exposures of each visit."""
        return {visit.visit: visit.exposures for visit in self._visits()}

    @property
    def failed(self) -> list[ExposureStatus]:
        """The exposures whose last attempt failed, in whole or in part."""
        return _by_name(each for visit in self._visits("failed") for each in visit.exposures if each.failures)

    @property
    def rejections(self) -> dict[str, int]:
        """How many candidates were rejected for each reason, the commonest first."""
        return dict(self._tally.rejections.most_common())

    def as_json(self) -> dict[str, Any]:
        counts = self._tally.counts
        return {
            "store": self.store,
            "complete": counts["all"] - counts["failed"],
            "failed": counts["failed"],
            **{name: counts[name] for name in COUNTS},
            "rejections": self.rejections,
            "visits": [
                {
                    "visit": visit.visit,
                    "exposures": [each.exposure for each in visit.exposures],
                    **{name: visit.tally.counts[name] for name in ("failed", *COUNTS)},
                }
                for visit in self._visits()
            ],
            "exposures": [
                {
                    key: value
                    for key, value in dataclasses.asdict(each).items()
                    if key not in ("planned", "reason")
                }
                for each in self.exposures
            ],
        }

    def plan(self) -> str:
        """What a dry run found to do, and why."""
        return "\n".join(plan_lines(self))

    def _headline(self) -> str:
        tally = self._tally
        states = +tally.states | ({"failed": tally.counts["failed"]} if tally.counts["failed"] else {})
        text = ", ".join(f"{number:,} {state}" for state, number in states.items())
        return f"{self.store}: {count(tally.counts['all'], 'exposure')}" + (f" ({text})" if text else "")

    def __str__(self) -> str:
        tally, lines, grouped = self._tally, [self._headline()], Listing()
        if tally.counts["readable"]:
            lines.append(tally.outline())
        if rejections := self.rejections:
            lines.append("Rejected candidates: " + ", ".join(f"{n:,} {why}" for why, n in rejections.items()))
        n_lone = 0
        for visit in self._visits():
            if visit.is_lone:
                n_lone += 1
            else:
                grouped.add(
                    [f"{visit.visit}: {count(visit.tally.counts['all'], 'file')}, {visit.tally.outline()}"]
                )
        title = f"{count(grouped.count + n_lone, 'visit')}" + (
            f" ({n_lone:,} named after a lone file)" if n_lone else ""
        )
        lines += (
            _listing(title, grouped) + _listing("Notes", tally.notes) + _listing("Failed", tally.failures)
        )
        return "\n".join(map(printable, lines))


class StatusBook:
    """A status while a run fills it."""

    def __init__(self, store: Store) -> None:
        self.status = Status(str(store))
        self.put = self.status._put

    def find(self, visit: str) -> VisitStatus | None:
        return next(self.status._visits("name = ?", visit), None)


def plan_lines(status: Status) -> Iterator[str]:
    n_visits = 0
    for visit in status._visits():
        n_visits += 1
        if not visit.is_lone:
            yield printable(f"visit {visit.visit}: {count(visit.tally.counts['all'], 'file')}")
        for each in visit.exposures:
            line = f"{each.exposure}: {', '.join(each.planned) or 'skip'} ({each.reason})"
            notes = [note for note in each.notes if not each.stages]  # on its grouping, which is news
            yield printable(("" if visit.is_lone else "  ") + "; ".join([line, *notes]))
    counts = status._tally.counts
    stale, fresh = counts["planned"], counts["all"] - counts["planned"]
    among = "" if n_visits == counts["all"] else f", in {count(n_visits, 'visit')}"
    yield f"{count(stale, 'exposure')} to do, {fresh:,} up to date{among}"


def read_status(url: str | os.PathLike[str]) -> Status:
    store = Store.open(url)

    def read(visit: str) -> VisitStatus | None:
        try:
            record = store.current_visit(visit)
        except DamagedRecord as error:
            return VisitStatus.of_damaged(visit, str(error))
        return VisitStatus.of(visit, list(map(ExposureStatus.of, record.exposures))) if record else None

    return Status(str(store), filter(None, store.map(read, store.visit_names())))


def _by_name(exposures: Iterable[ExposureStatus]) -> list[ExposureStatus]:
    return sorted(exposures, key=lambda each: each.exposure)


def _listing(title: str, listing: Listing) -> list[str]:
    rest = listing.count - len(listing.lines)
    more = [f"and {rest:,} more: see status --json"] if rest else []
    return [f"{title}:", *(f"  {line}" for line in listing.lines + more)] if listing.count else []
