"""One user's processes on a machine lend each other temporary files that have no name.

Linux shows a process's open files under /proc, so a borrower needs only the lender's process id and
descriptor. Those stand in a slot of one small register in the temporary folder, and a lock on the slot lets
one process make the file while the others wait. Wherever any of this fails, each process makes its own.
"""

import contextlib
import fcntl
import functools
import hashlib
import os
import stat
import struct
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import IO

# Seconds to wait for a process that is making the file. It may be suspended.
PATIENCE = 300.0

_SLOT = struct.Struct("ii")  # a process id and a descriptor
_SLOTS = 2**14  # two files that share a slot only wait for each other


class Loan:
    """The right to borrow or lend the file that `key` describes."""

    def __init__(self, key: str, register: int | None) -> None:
        self._register = register
        # A lent file ends with this, since process ids and descriptors are used again.
        self._seal = hashlib.sha256(f"{os.uname().nodename} {key}".encode(errors="replace")).digest()
        self.slot = int.from_bytes(self._seal) % _SLOTS * _SLOT.size

    def borrow(self) -> tuple[IO[bytes], int] | None:
        """The file, open for reading, and its length; None if no living process has offered it."""
        if self._register is None:
            return None
        with contextlib.suppress(OSError, struct.error), contextlib.ExitStack() as stack:
            path = "/proc/{}/fd/{}".format(*_SLOT.unpack(os.pread(self._register, _SLOT.size, self.slot)))
            status = os.stat(path)
            if stat.S_ISREG(status.st_mode) and not status.st_nlink and status.st_uid == os.geteuid():
                file = stack.enter_context(open(path, "rb"))
                length = file.seek(-len(self._seal), os.SEEK_END)
                if file.read() == self._seal:
                    stack.pop_all()
                    return file, length
        return None

    def lend(self, file: IO[bytes], length: int) -> None:
        """Offer the first `length` bytes of a file, for as long as it stays open."""
        if self._register is not None:
            with contextlib.suppress(OSError):
                if file.writable():  # a borrowed one is sealed already
                    os.pwrite(file.fileno(), self._seal, length)
                os.pwrite(self._register, _SLOT.pack(os.getpid(), file.fileno()), self.slot)


@contextlib.contextmanager
def in_turn(key: str) -> Iterator[Loan]:
    """Wait while another process has the loan of this key."""
    register = _register(tempfile.gettempdir())
    loan, deadline = Loan(key, register), time.monotonic() + PATIENCE
    while _is_refused(register, fcntl.LOCK_EX | fcntl.LOCK_NB, loan.slot) and time.monotonic() < deadline:
        time.sleep(0.01)
    try:
        yield loan
    finally:
        _is_refused(register, fcntl.LOCK_UN, loan.slot)


def _is_refused(register: int | None, operation: int, slot: int) -> bool:
    """Whether another process holds the slot. A file system without locks refuses nobody."""
    try:
        if register is not None:
            fcntl.lockf(register, operation, _SLOT.size, slot)
    except OSError as error:
        return isinstance(error, BlockingIOError | PermissionError)
    return False


@functools.cache
def _register(folder: str) -> int | None:
    """Its descriptor, which is never closed: that would drop all this process's locks."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            path = os.path.join(folder, f"fpfpipe-unpacked-{os.geteuid()}")
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
            status = os.fstat(descriptor)
            if stat.S_ISREG(status.st_mode) and status.st_uid == os.geteuid() and status.st_nlink == 1:
                return descriptor
            os.close(descriptor)
    return None
