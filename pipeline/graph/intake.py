"""From the inputs to requests for whole visits: the client lists and names, and workers read headers."""

import itertools
import logging
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

from fpfpipe.graph.grouping import Grouping
from fpfpipe.graph.ledger import Ledger, Named
from fpfpipe.graph.pool import Pool
from fpfpipe.graph.scan import HeadersNeeded, Scan
from fpfpipe.graph.work import Group, Request
from fpfpipe.inputs.finding.listing import ExposureFiles
from fpfpipe.store import index

log = logging.getLogger("fpfpipe")

# The files of a scan task. Few at first, so that work starts soon; then more, to spare the client.
_FEWEST_FILES, _MOST_FILES = 16, 2048
_MOST_CCDS = 4096  # as far as can be foreseen: a file of many takes long to scan


class Intake:
    """`on_request` gets each visit when it is whole, and `on_files` the number of files that were added."""

    def __init__(
        self,
        blocks: Iterator[list[ExposureFiles]],
        ledger: Ledger,
        pool: Pool,
        is_dry: bool,
        on_request: Callable[[Request], None],
        on_files: Callable[[int], None],
    ) -> None:
        self._ledger, self._pool, self._on_request, self._on_files = ledger, pool, on_request, on_files
        self._grouping = Grouping(ledger)
        self._blocks = blocks
        self._named: deque[Named] = deque()
        self._scans: deque[list[Scan]] = deque()  # in the order of the inputs; empty until it is back
        self._files = _FEWEST_FILES
        # One header is read here, so that a lone new file can be done without starting worker processes.
        self._headers_here = None if is_dry else 1
        self._ccds_per_file = 1.0
        self._unscanned = 0  # files
        self.is_listed = False
        self.n_images = 0
        self.first_skipped = ""

    @property
    def is_done(self) -> bool:
        return self.is_listed and not self._scans

    @property
    def unscanned_ccds(self) -> float:
        """Roughly, of the files that are listed and not yet grouped."""
        return self._unscanned * self._ccds_per_file

    def feed(self) -> None:
        """Send the next files to be scanned, as far as there is room."""
        room = 1 + self._pool.threads // 2 if self._pool.is_connected else 1
        while not self.is_listed and len(self._scans) < room:
            size = max(_FEWEST_FILES, min(self._files, int(_MOST_CCDS / self._ccds_per_file)))
            self._files = min(_MOST_FILES, 2 * self._files)
            while len(self._named) <= size and (block := next(self._blocks, None)):
                self._named += (named := self._ledger.name(block))
                self._unscanned += len(named)
                self._on_files(len(named))
            chunk = [self._named.popleft() for _ in range(min(size, len(self._named)))]
            self.is_listed = not self._named
            slot: list[Scan] = []
            self._scans.append(slot)
            self._scan(chunk, partial(self._scanned, slot))

    def _scan(self, chunk: list[Named], then: Callable[[Scan], None]) -> None:
        if not self._pool.is_connected:
            try:
                self._pool.light("scan:scan_inputs", [chunk, self._headers_here], then)
                return
            except HeadersNeeded:
                self._pool.connect()
        self._pool.light("scan:scan_inputs", [chunk], then)

    def _scanned(self, slot: list[Scan], result: Scan) -> None:
        slot.append(result)
        if self._headers_here:
            self._headers_here = max(0, self._headers_here - result.headers_read)
        # In order, so that of two visits with one name the same one always gets it.
        while self._scans and self._scans[0]:
            (scan,) = self._scans.popleft()
            self._skip(scan.skipped)
            n_files = sum(group.n_files for group in scan.groups)
            self._unscanned -= len(scan.skipped) + n_files
            if n_files:
                self.n_images += n_files
                self._ccds_per_file = sum(group.n_ccds for group in scan.groups) / n_files
            self.add(scan.groups)

    def add(self, groups: list[Group]) -> None:
        requests = itertools.chain.from_iterable(map(self._grouping.add, groups))
        for request in itertools.chain(requests, self._grouping.close() if self.is_done else ()):
            self._on_request(request)

    def _skip(self, skipped: list[tuple[index.Entry, str | None]]) -> None:
        for entry, failed_in in skipped:
            log.warning("%s: skipped, since it holds no image", entry.source)
            self.first_skipped = self.first_skipped or entry.source
            if failed_in:
                self._on_request(Request(failed_in, only_tidy=True, leaving=frozenset([entry.exposure])))
        if skipped:
            self._ledger.record(index.lines_of(entry for entry, _ in skipped), skipped=True)
            self._on_files(-len(skipped))
