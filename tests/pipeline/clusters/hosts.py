"""Several hosts on this machine: network namespaces around a switch, with no route to anything else."""

import ctypes
import os
import shlex
import shutil
import subprocess
import uuid
from contextlib import ExitStack, contextmanager

import pytest

from fpfpipe.stages.jit.files import SITE_FOLDER
from tests.pipeline.clusters.pods import path_with_our_commands

INTERFACE = "eth0"
SUBNET = "192.0.2"  # reserved for examples, so it is nobody's


class Hosts(ExitStack):
    """Hosts with these names. Each command that is started on one has its own host name and process ids.

    In place of the folder `hidden`, if any, each command sees an empty one of its own.
    """

    def __init__(self, names, folder, hidden=None):
        super().__init__()
        self.addresses = {name: f"{SUBNET}.{number}" for number, name in enumerate(names, 1)}
        self.login = folder / "login"  # called as ssh is: with a host, and a command for its shell
        self._prefix, self._folder, self._hidden = f"fpfpipe-{uuid.uuid4().hex[:8]}-", folder, hidden

    def __enter__(self):
        if not all(map(shutil.which, ["ip", "unshare", "mount", "hostname"])):
            pytest.skip("needs iproute2 and util-linux")
        with ExitStack() as made:
            try:
                self._write_login()
                self._wire(made)
                subprocess.run(self._command(next(iter(self.addresses)), ["true"]), **_CHECKED)
            except subprocess.CalledProcessError as error:
                pytest.skip(f"namespaces cannot be made here: {error.stderr.strip()}")
            self.push(made.pop_all())
        return self

    def start(self, host, *words, **environment):
        """Start a command. Its output goes to the log, and it ends with this context, children and all."""
        kept = {name: os.environ[name] for name in (SITE_FOLDER, "NUMBA_CACHE_DIR") if name in os.environ}
        home = str(self._hidden or self._folder)
        environment = {"PATH": path_with_our_commands(), "HOME": home, "TMPDIR": home} | kept | environment
        with open(self._folder / f"{host}.log", "a") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            process = self.enter_context(
                subprocess.Popen(self._command(host, words), env=environment, **streams)
            )
        self.callback(process.kill)
        return process

    def log(self, host):
        return (self._folder / f"{host}.log").read_text()

    def cut_off(self, host):
        """Drop all its packets. Its link stays up, and nobody is told."""
        self._ip("switch", f"link set {host} nomaster")

    def reconnect(self, host):
        self._ip("switch", f"link set {host} master bridge0")

    @contextmanager
    def inside(self, host):
        """Put this thread, and those that it starts, on a host's network."""
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self._prefix}{host}") as away:
            _enter(away)
            try:
                yield
            finally:
                _enter(home)

    def _wire(self, made):
        for name in ["switch", *self.addresses]:
            subprocess.run(["ip", "netns", "add", self._prefix + name], **_CHECKED)
            made.callback(subprocess.run, ["ip", "netns", "delete", self._prefix + name])
        self._ip("switch", "link add bridge0 up type bridge")
        for name, address in self.addresses.items():
            cable = f"link add {name} type veth peer name {INTERFACE} netns {self._prefix}{name}"
            self._ip("switch", cable, f"link set {name} master bridge0 up")
            up = (f"link set {each} up" for each in ("lo", INTERFACE))
            self._ip(name, f"address add {address}/24 dev {INTERFACE}", *up)

    def _ip(self, host, *lines):
        subprocess.run(
            ["ip", "-netns", self._prefix + host, "-batch", "-"], input="\n".join(lines), **_CHECKED
        )

    def _write_login(self):
        names = {"localhost": "127.0.0.1"} | self.addresses
        files = {
            "hosts": "".join(f"{address} {name}\n" for name, address in names.items()),
            "nsswitch.conf": "hosts: files\n",  # so that no name server is asked
        }
        steps = ['hostname "$0"']
        for name, text in files.items():
            (self._folder / name).write_text(text)
            steps.append(shlex.join(["mount", "--bind", str(self._folder / name), f"/etc/{name}"]))
        if self._hidden:
            steps.append(shlex.join(["mount", "-t", "tmpfs", "tmpfs", str(self._hidden)]))
        script = shlex.quote(" && ".join([*steps, "cd", 'eval "$1"']))
        enter = f'ip netns exec "{self._prefix}$host" unshare --uts --mount'
        self.login.write_text(f'#!/bin/sh\nhost=$1; shift\nexec {enter} sh -c {script} "$host" "$*"\n')
        self.login.chmod(0o755)

    def _command(self, host, words):
        own_processes = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc"]
        return [*own_processes, self.login, host, shlex.join(map(str, words))]


_CHECKED = {"check": True, "capture_output": True, "text": True}


def _enter(namespace):
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), 0):
        raise OSError(ctypes.get_errno(), "setns")
