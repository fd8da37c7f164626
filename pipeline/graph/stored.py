"""What the store has of a visit when a task takes it up."""

import contextlib
import dataclasses
from collections.abc import Mapping

from fpfpipe.graph.work import Member, Request
from fpfpipe.inputs.files.urls import identity
from fpfpipe.store.records import Record, StageRecord
from fpfpipe.store.root import DamagedRecord, Store, visit_folder


class Stored:
    """The visit's record, and the records that its new members have in other visits."""

    def __init__(self, store: Store, request: Request, members: Mapping[str, Member]) -> None:
        self.record, self.damage = None, ""
        try:
            self.record = store.find_visit(request.visit)
        except DamagedRecord as error:
            self.damage = str(error)
        own = self.record.exposures if self.record else []
        self.leaving = [each for each in own if each.exposure in request.leaving - members.keys()]
        self.previous = {each.exposure: each for each in own if each not in self.leaving}
        self.found = store.objects.sizes(visit_folder(request.visit))
        self.moves: dict[str, str] = {}  # the old visit of each exposure that comes from one
        self._elsewhere: dict[str, int] = {}
        for name in {member.stored_in for member in members.values() if member.stored_in} - {request.visit}:
            with contextlib.suppress(DamagedRecord):
                old = store.find_visit(name)
                self._elsewhere |= store.objects.sizes(visit_folder(name))
                arriving = [each for each in (old.exposures if old else []) if each.exposure in members]
                self.previous |= {each.exposure: each for each in arriving}
                self.moves |= {each.exposure: name for each in arriving}
        self._visit, self._members = request.visit, members

    @property
    def names(self) -> list[str]:
        """All the exposures that the visit is to have, in the order of their stamps."""
        return sorted({*self.previous, *self._members})

    @property
    def strays(self) -> set[str]:
        """The objects that unfinished attempts have left."""
        return self.found.keys() - (self.record.sizes if self.record else {})

    def missing(self, stage: StageRecord) -> str:
        """What is wrong with a stage's objects, if anything."""
        for key, size in stage.sizes.items():
            if self.found.get(key, self._elsewhere.get(key)) != size:
                return f"{key} is missing or cut short"
        return ""

    def refreshed(self, exposure: str) -> Record:
        """The exposure's old result, if any, with what the scan has learnt of its file."""
        record = self.previous.get(exposure) or Record(exposure, "")
        changes: dict[str, object] = {"visit": self._visit}
        if member := self._members.get(exposure):
            changes["source"] = identity(member.files.image)
            if member.detectors is not None:
                changes |= {"seen": member.seen, "detectors": member.detectors, "note": member.note}
            elif not member.seen:
                changes["seen"] = ""
        return dataclasses.replace(record, **changes)  # type: ignore[arg-type]
