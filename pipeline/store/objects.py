"""Named objects under one root, alike in a folder and in an object store."""

import contextlib
import errno
import os
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import PurePosixPath
from typing import IO, Any, TypeVar

from fpfpipe.inputs.files.urls import filesystem, is_url, locate, redact

SCRATCH = "fpfpipe.tmp"  # leases, and files on their way to an atomic rename
# Requests to an object store wait on the network, so this many go out together.
_CONCURRENT_REQUESTS = 32

Item = TypeVar("Item")
Result = TypeVar("Result")


def new_token() -> str:
    """A name that no other attempt will pick."""
    return secrets.token_hex(6)


class Objects:
    """Keys are relative to the root and are never read as patterns."""

    def __init__(self, url: str) -> None:
        self.url = locate(url).rstrip("/")
        self.is_local = not is_url(self.url)
        self.fs = filesystem("file:///" if self.is_local else self.url)
        self.root: str = self.url if self.is_local else self.fs._strip_protocol(self.url)

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker connects with its own credentials.
        return type(self), (self.url,)

    def __str__(self) -> str:
        return redact(self.url)

    def path(self, key: str) -> str:
        return f"{self.root}/{key}"

    def read(self, key: str, start: int | None = None, end: int | None = None) -> bytes:
        return self.fs.cat_file(self.path(key), start=start, end=end)

    def open(self, key: str) -> IO[bytes]:
        return self.fs.open(self.path(key), "rb")

    def create(self, key: str) -> IO[bytes]:
        """Open a draft's object for writing. It may be seen half written."""
        return open(self._with_folder(key), "wb") if self.is_local else self.fs.open(self.path(key), "wb")

    def write(self, key: str, data: bytes) -> None:
        """Write or replace an object at one stroke."""
        if not self.is_local:
            self.fs.pipe_file(self.path(key), data)
            return
        with self.replacing(key) as file:
            file.write(data)

    @contextlib.contextmanager
    def replacing(self, key: str) -> Iterator[IO[bytes]]:
        """Open an object that takes the place of `key` at one stroke, if the block raises nothing."""
        if self.is_local:
            with self._renamed_to(key) as temporary, open(temporary, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            return
        with tempfile.NamedTemporaryFile() as spool:
            yield spool
            spool.flush()
            self.fs.put_file(spool.name, self.path(key))

    def copy(self, source: str, key: str) -> None:
        """Make `key` a copy of `source` at one stroke."""
        if not self.is_local:
            self.fs.cp_file(self.path(source), self.path(key))
            return
        with self._renamed_to(key) as temporary:
            try:
                os.link(self.path(source), temporary)
            except OSError:  # not every file system has hard links
                shutil.copyfile(self.path(source), temporary)
                self.sync([os.path.relpath(temporary, self.root)])

    def move(self, source: str, key: str) -> None:
        """Put `source` in the place of `key` at one stroke. Raises FileNotFoundError if it is gone."""
        if self.is_local:
            os.replace(self.path(source), self._with_folder(key))
        else:
            self.fs.cp_file(self.path(source), self.path(key))
            self.delete([source])

    def sync(self, keys: Iterable[str]) -> None:
        """Return once these objects or folders, and the folders above them, would outlast a power cut."""
        if not self.is_local:
            return  # an object store answers an upload only when that is so
        paths = {str(path) for key in keys for path in (key, *PurePosixPath(key).parents)}
        for path in sorted(paths, reverse=True):
            descriptor = os.open(self.path(path), os.O_RDONLY)
            try:
                os.fsync(descriptor)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems sync no folder
                    raise
            finally:
                os.close(descriptor)

    def size(self, key: str) -> int | None:
        """The object's length in bytes, or None if it is missing."""
        try:
            return self.fs.info(self.path(key))["size"]
        except FileNotFoundError:
            return None

    def sizes(self, folder: str) -> dict[str, int]:
        """Every object at any depth under a folder, with its length."""
        if not self.is_local:
            found = self.fs.find(self.path(folder), detail=True)
            return {path[len(self.root) + 1 :]: info["size"] for path, info in found.items()}
        sizes = {}
        with contextlib.suppress(FileNotFoundError), os.scandir(self.path(folder)) as entries:
            for entry in entries:  # several times as fast as fsspec's find
                key = f"{folder}/{entry.name}"
                with contextlib.suppress(FileNotFoundError):  # it was deleted this moment
                    sizes.update(self.sizes(key) if entry.is_dir() else {key: entry.stat().st_size})
        return sizes

    def names(self, folder: str = "") -> list[str]:
        """What stands directly in a folder."""
        path = self.path(folder)
        try:
            found = os.listdir(path) if self.is_local else self.fs.ls(path, detail=False)
        except FileNotFoundError:
            return []
        return sorted({name.rstrip("/").rpartition("/")[2] for name in found if name != path})

    def scan(self, folder: str) -> Iterator[tuple[str, int | None]]:
        """What stands directly in a folder, in any order, with its length or None for a folder."""
        path = self.path(folder)
        with contextlib.suppress(FileNotFoundError):
            if self.is_local:
                with os.scandir(path) as entries:
                    yield from ((e.name, None if e.is_dir() else e.stat().st_size) for e in entries)
                return
            for about in self.fs.ls(path, detail=True):
                if (name := about["name"].rstrip("/")) != path:
                    yield name.rpartition("/")[2], None if about["type"] == "directory" else about["size"]

    def delete(self, keys: Iterable[str]) -> None:
        for key in keys:
            with contextlib.suppress(FileNotFoundError):
                self.fs.rm_file(self.path(key))

    def prune(self, folder: str) -> None:
        """Remove the empty folders in and under `folder`."""
        if self.is_local:
            for path, _, files in os.walk(self.path(folder), topdown=False):
                if not files:
                    with contextlib.suppress(OSError):
                        os.rmdir(path)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Lazily, and in order, apply a function that mostly waits for these objects."""
        if self.is_local:
            yield from map(function, items)
            return
        items = iter(items)
        with ThreadPoolExecutor(_CONCURRENT_REQUESTS) as pool:
            while batch := list(islice(items, _CONCURRENT_REQUESTS)):
                yield from pool.map(function, batch)

    def _with_folder(self, key: str) -> str:
        path = self.path(key)
        os.makedirs(os.path.dirname(path), exist_ok=True)
        return path

    @contextlib.contextmanager
    def _renamed_to(self, key: str) -> Iterator[str]:
        temporary = f"{SCRATCH}/{new_token()}.tmp"
        try:
            yield self._with_folder(temporary)
            os.replace(self.path(temporary), self._with_folder(key))
        finally:
            self.delete([temporary])  # also left by a rename onto a link to the same file
