"""One run at a time on a store.

Object stores have no locks, and parallel file systems often have them turned off. So each run writes a lease
of its own and then looks for others': of two runs, at least one sees the other.
"""

import contextlib
import dataclasses
import json
import os
import random
import socket
import threading
import time
from dataclasses import dataclass
from typing import Self

import psutil

from fpfpipe.errors import StoreError
from fpfpipe.store.objects import SCRATCH, Objects, new_token

RENEW_SECONDS = 10.0
EXPIRE_SECONDS = 60.0  # well above the renewal, and above the disagreement of hosts' clocks
_TRIES = 3  # two runs that start together both step back, and try again after a random wait


@dataclass(frozen=True)
class Holder:
    """The process that wrote a lease."""

    host: str
    pid_space: str  # containers can share a host name and yet not see each other's processes
    pid: int
    renewed: float

    @classmethod
    def here(cls) -> Self:
        try:
            pid_space = os.readlink("/proc/self/ns/pid")
        except OSError:
            pid_space = ""
        return cls(socket.gethostname(), pid_space, os.getpid(), time.time())

    def is_alive(self) -> bool:
        me = self.here()
        if me.renewed - self.renewed > EXPIRE_SECONDS:
            return False
        if (self.host, self.pid_space) != (me.host, me.pid_space):
            return True
        try:
            return psutil.Process(self.pid).status() != psutil.STATUS_ZOMBIE
        except psutil.Error as error:
            return isinstance(error, psutil.AccessDenied)


class Lease:
    """The right to commit, held for the length of a `with` block."""

    def __init__(self, objects: Objects) -> None:
        self._objects = objects
        self.key = f"{SCRATCH}/lease-{new_token()}.json"
        self._renewed = 0.0
        self._released = threading.Event()
        self._heartbeat = threading.Thread(target=self._keep, name="fpfpipe lease", daemon=True)

    def __enter__(self) -> Self:
        try:
            self._acquire()
        except OSError as error:
            raise StoreError(f"{self._objects}: cannot be written: {error}") from error
        self._heartbeat.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._released.set()
        self._heartbeat.join()
        with contextlib.suppress(Exception):  # a lease that cannot be removed expires
            litter = [key for key in self._objects.sizes(SCRATCH) if key.endswith(".tmp")]
            self._objects.delete([*litter, self.key])

    def check(self) -> None:
        """Raise if the lease lapsed, as when a laptop slept, and another run took the store."""
        if time.time() - self._renewed > EXPIRE_SECONDS / 2:
            self._renew()

    def _acquire(self) -> None:
        for attempt in range(_TRIES):
            time.sleep(attempt * random.SystemRandom().uniform(0, 0.3))
            self._write()
            rival = self._find_rival()
            if rival is None:
                return
            self._objects.delete([self.key])
            holder = f"process {rival.pid} on {rival.host}"
        raise StoreError(
            f"{self._objects}: is in use by another run ({holder}). "
            f"If that run has died, the store is free again within {EXPIRE_SECONDS:.0f} s"
        )

    def _find_rival(self) -> Holder | None:
        for key in self._objects.sizes(SCRATCH):
            if key != self.key and key.endswith(".json"):
                with contextlib.suppress(FileNotFoundError, ValueError, TypeError):
                    holder = Holder(**json.loads(self._objects.read(key)))
                    if holder.is_alive():
                        return holder
                self._objects.delete([key])
        return None

    def _write(self) -> None:
        holder = Holder.here()
        self._objects.write(self.key, json.dumps(dataclasses.asdict(holder)).encode())
        self._renewed = holder.renewed

    def _renew(self) -> None:
        if self._objects.size(self.key) is None:
            self._renewed = 0.0
            raise StoreError(f"{self._objects}: this run lost its lease, and another may have taken over")
        self._write()

    def _keep(self) -> None:
        while not self._released.wait(RENEW_SECONDS):
            with contextlib.suppress(Exception):  # `check` reports a fault that lasts
                self._renew()
