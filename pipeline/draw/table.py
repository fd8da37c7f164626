"""The user's table of objects: which of its columns are read, and whether it has changed."""

import contextlib
import dataclasses
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from fpfpipe.draw.work import SortedPiece, digest
from fpfpipe.errors import UsageError
from fpfpipe.inputs.catalogs.dataset import version
from fpfpipe.inputs.catalogs.pieces import Piece, plan_pieces
from fpfpipe.inputs.catalogs.settings import ColorSettings
from fpfpipe.inputs.files.urls import locate, redact
from fpfpipe.inputs.finding.fingerprints import MISSING
from fpfpipe.store.objects import new_token
from fpfpipe.store.root import Store
from fpfpipe.store.tally import count

log = logging.getLogger("fpfpipe")

PIECE_ROWS = 500_000

# The readers' advice names the settings of a run, for which a draw has options.
_ADVICE = {
    'set id = "" in [catalog]': 'give --id-column ""',
    "Set ra and dec": "Name them with --ra-column and --dec-column",
    "set encoding in [catalog], for example to": "give --encoding, for example",
}


@dataclass(frozen=True)
class TableOptions:
    """A column that is None is found by its usual names. An id or a colour of "" is not read."""

    path: str
    ra: str | None = None
    dec: str | None = None
    id: str | None = None
    color: str | None = None
    encoding: str | None = None


class ObjectTable:
    """`is_chromatic` says whether any model of the store depends on colour."""

    def __init__(self, options: TableOptions, store: Store, is_chromatic: bool) -> None:
        if (options.ra is None) != (options.dec is None):
            raise UsageError("--ra-column and --dec-column go together")
        if not options.path:
            raise UsageError("--at needs a table")
        self._options, self._store, self._is_chromatic = options, store, is_chromatic
        self._pieces: list[Piece] | None = None
        config = store.config()
        self._stars_color = (config.colors.column or "") if config else ""
        self._color = "" if options.color is None and not is_chromatic else options.color
        self._content = version(options.path)
        # A table that cannot be told from its earlier self is taken to be new.
        content = new_token() if self._content == MISSING else self._content
        self.version = digest(
            content, dataclasses.replace(options, path="", color=self._color), self._stars_color
        )

    def __str__(self) -> str:
        return redact(self._options.path)

    @property
    def color_name(self) -> str:
        return next((piece.color_name for piece in self.plan()), "")

    def plan(self) -> list[Piece]:
        """Raises UsageError."""
        if self._pieces is None:
            options = self._options
            settings = ColorSettings(
                locate(options.path), options.ra, options.dec, encoding=options.encoding, column=self._color
            )
            with self.explaining():
                self._pieces = plan_pieces(settings, options.id, PIECE_ROWS, self._stars_color)
            self._log_color()
        return self._pieces

    def check(self, pieces: Sequence[SortedPiece]) -> int:
        """Raises UsageError unless the pieces are of one sound table. Returns its rows without a position."""
        if version(self._options.path) != self._content:
            raise UsageError(f"{self}: changed while it was read: give the same command again")
        if len(kinds := {str(piece.schema.field("id").type) for piece in pieces}) > 1:
            kind = " and ".join(sorted(kinds))
            raise UsageError(
                f'{self}: its ids are {kind} in different rows: correct that, or give --id-column ""'
            )
        if not (unplaced := sum(piece.n_unplaced for piece in pieces)):
            return 0
        limits = "ra must be within ±360 degrees, and dec within ±90"
        if unplaced == sum(piece.n_rows for piece in self.plan()):
            raise UsageError(f"{self}: no row has a position: {limits}")
        first = next(piece.first_unplaced for piece in pieces if piece.n_unplaced) + 1
        log.warning("%s: no position in %s, first in row %d: %s", self, count(unplaced, "row"), first, limits)
        return unplaced

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Make the readers' errors speak of this command's options."""
        try:
            yield
        except UsageError as error:
            message = str(error)
            for theirs, ours in _ADVICE.items():
                message = message.replace(theirs, ours)
            raise UsageError(message) from None

    def _log_color(self) -> None:
        if self.color_name and self._is_chromatic:
            log.info("%s: the objects' colour is %s", self, self.color_name)
        elif self.color_name:
            log.warning("no PSF in %s depends on colour, so %s changes nothing", self._store, self.color_name)
        elif self._is_chromatic and self._color is None and self._pieces:
            log.warning(
                "%s has no column %s, so all get the stars' median colour: --color-column names one",
                self,
                repr(self._stars_color or "color"),
            )
