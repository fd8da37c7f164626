"""Where compiled kernels are kept, and how processes take turns to make them. Needs no numba."""

import contextlib
import fcntl
import hashlib
import os
import tempfile
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

# The variable that names a folder to look in first, and to write to if that is allowed.
SITE_FOLDER = "FPFPIPE_KERNELS"

# Its subfolder with the kernels for `cpus.portable_cpu`, which serve a node that finds none for its own CPU.
PORTABLE = "portable"

# Seconds to wait for another process that compiles the same kernel. It may be suspended, or cut off.
PATIENCE = 120.0

_STAGES = Path(__file__).parents[1]


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def folders() -> Iterator[Path]:
    """The folders to look in, in order. The first that can be written gets what is compiled."""
    if site := os.environ.get(SITE_FOLDER):
        yield Path(site).expanduser()
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "fpfpipe")
    else:
        yield _STAGES / "__pycache__" / "kernels"
        yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "fpfpipe")
    # Neither the install nor the home folder may be writable, as in a locked-down container.
    with contextlib.suppress(OSError):
        yield _private_folder()


def _private_folder() -> Path:
    """A temporary folder that outlasts the process. It will hold code, so no other user may write to it."""
    folder = Path(tempfile.gettempdir(), f"fpfpipe-kernels-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError(f"{folder} is not this user's alone")
    return folder


def is_writable(folder: Path) -> bool:
    """Whether files can be made in the folder, which is made if need be."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def writable_folder() -> Path | None:
    return next(filter(is_writable, folders()), None)


def copies(name: str) -> Iterator[Path]:
    """The readable files of this name, in the order of the folders."""
    return (folder / name for folder in folders() if os.access(folder / name, os.R_OK))


def keep(name: str, content: bytes) -> None:
    """Write a file that appears whole or not at all. A full disk only costs the next process its time."""
    if folder := writable_folder():
        draft = folder / f"{uuid.uuid4().hex}.draft"
        try:
            draft.write_bytes(content)
            draft.replace(folder / name)
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()


@contextlib.contextmanager
def in_turn(name: str, patience: float = PATIENCE) -> Iterator[bool]:
    """Wait while another process makes the file `name`, and yield False if it is still at it.

    Where nothing can be locked, each makes its own.
    """
    is_free = True
    with contextlib.ExitStack() as stack:
        if folder := writable_folder():
            path, deadline = folder / f"{name}.lock", time.monotonic() + patience
            with contextlib.suppress(OSError):
                lock = stack.enter_context(path.open("a"))
                while not (is_free := _locked(lock.fileno())) and time.monotonic() < deadline:
                    time.sleep(0.02)
            if is_free:
                stack.callback(_remove, path)
        yield is_free


def _locked(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()
