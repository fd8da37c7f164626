"""Collecting the files of each visit while the inputs stream by."""

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field

from fpfpipe.graph.ledger import Ledger
from fpfpipe.graph.work import Group, Request

# A visit is taken as whole when this many CCDs of others have gone by: ten times those of the largest camera.
# A file that comes later joins its visit all the same, at the cost of fitting it again.
HORIZON = 2_000
# The horizon widens when files do come late, as far as the client's memory allows.
WIDEST_HORIZON = 200_000


@dataclass
class _Open:
    groups: list[Group] = field(default_factory=list)
    position: int = 0  # of its latest file


class Grouping:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._open: OrderedDict[str, _Open] = OrderedDict()  # the longest without a file first
        self._position, self._horizon = 0, HORIZON

    def add(self, group: Group) -> Iterator[Request]:
        """Take the next files, and yield the visits that are whole."""
        name = group.name
        if group.identity is not None:
            name = self._ledger.claim_visit(name, group.identity, group.first)
        self._position += group.n_ccds
        if group.identity == "":
            yield _request(name, [group])
        else:
            if name not in self._open and (closed_at := self._ledger.position(name)) is not None:
                self._horizon = min(WIDEST_HORIZON, max(self._horizon, 2 * (self._position - closed_at)))
            visit = self._open.setdefault(name, _Open())
            visit.groups.append(group)
            visit.position = self._position
            self._open.move_to_end(name)
        yield from self.close(self._horizon)

    def close(self, horizon: int = -1) -> Iterator[Request]:
        """Yield the visits that have had no file for so many CCDs; by default all."""
        while self._open and self._position - next(iter(self._open.values())).position > horizon:
            name, visit = self._open.popitem(last=False)
            self._ledger.close_visit(name, visit.position)
            yield _request(name, visit.groups)


def _request(name: str, groups: list[Group]) -> Request:
    return Request(
        visit=name,
        identity=next((group.identity for group in groups if group.identity is not None), None),
        members=tuple(group.members for group in groups),
        stored_in=frozenset().union(*(group.stored_in for group in groups)),
        n_ccds=sum(group.n_ccds for group in groups),
    )
