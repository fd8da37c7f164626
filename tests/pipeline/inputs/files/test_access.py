"""Remote and packed files, through real servers on loopback."""

import email.utils
import gzip
import itertools
import pickle
import re
import socket
import subprocess
import sys
import threading
import time
import traceback
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest

from fpfpipe.errors import FpfpipeError, InputError
from fpfpipe.inputs.finding.listing import find_exposures
from fpfpipe.inputs.fits.hdus import scan_file
from fpfpipe.inputs.fits.pixels import read_ccd
from fpfpipe.inputs.settings import InputSettings
from tests.pipeline.inputs.samples import clean, image, plan, read, write

pytest.importorskip("aiohttp")


class Handler(SimpleHTTPRequestHandler):
    """Python's own server, which ignores ranges, taught to honour them and to refuse on demand."""

    def send_head(self):
        self.server.asked.append(self.path)
        self.server.times.append(time.monotonic())
        if refusal := self.server.refuse(self):
            self.send_response(refusal[0])
            for name, value in {"Content-Length": "0", **refusal[1]}.items():
                self.send_header(name, value)
            return self.end_headers()
        if "private" in self.path:
            return self.send_error(403)
        span = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        path = Path(self.translate_path(self.path))
        if not (span and self.server.ranges and path.is_file()):
            self.server.sent += path.stat().st_size if path.is_file() and self.command == "GET" else 0
            return super().send_head()
        content = path.read_bytes()[int(span[1]) : int(span[2]) + 1]
        self.server.sent += len(content)
        self.send_response(206)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *args):
        pass


@pytest.fixture
def web(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        server.ranges, server.sent, server.asked = True, 0, []
        server.refuse, server.times = lambda request: None, []
        server.handle_error = lambda *args: None  # a client may hang up once it has read enough
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def write_mosaic(path, n=10):
    return write(path, *(image(np.tile(clean(), (2, 2)) + k) for k in range(n)))


def assert_mosaic(layouts):
    for layout in reversed(layouts):
        np.testing.assert_array_equal(read_ccd(layout).pixels, np.tile(clean(), (2, 2)) + layout.position)


@pytest.mark.parametrize("name", ["a b.fits", "a.fits.gz"])
@pytest.mark.parametrize("ranges", [True, False])
def test_the_ccds_of_a_remote_file_cost_one_download_between_them(tmp_path, web, name, ranges):
    web.ranges = ranges
    size = write_mosaic(tmp_path / name).stat().st_size
    layouts = plan(f"{web.url}/{name}")
    web.sent = 0
    assert len(layouts) == 10
    assert_mosaic(layouts)
    assert web.sent < 1.1 * size


def test_a_packed_file_is_unpacked_once(tmp_path, monkeypatch):
    path = write_mosaic(tmp_path / "a.fits.gz")
    opened, start = [], gzip.GzipFile.__init__
    monkeypatch.setattr(gzip.GzipFile, "__init__", lambda *args: opened.append(1) or start(*args))
    assert_mosaic(plan(path))
    assert len(opened) == 1


@pytest.mark.parametrize("named", ["/", "/*.fits", "/é 1.fits", "/%C3%A9%201.fits"])
def test_side_files_are_found_on_a_web_server(tmp_path, web, named):
    write(tmp_path / "é 1.fits", data=clean())
    write(tmp_path / "é 1.weight.fits", data=np.full_like(clean(), 0.25))
    (ccd,) = read(web.url + named)
    assert np.all(ccd.variance == 4)


def test_a_signed_query_reaches_the_server_unchanged(tmp_path, web):
    write(tmp_path / "a.fits", data=clean())
    signed = "/a.fits?X-Amz-Credential=key%2F2024%2Fs3&X-Amz-Signature=a%2Bb%3D"
    np.testing.assert_array_equal(read(web.url + signed)[0].pixels, clean())
    assert {path for path in web.asked if "a.fits" in path} == {signed}


@pytest.mark.parametrize(
    ("name", "cause"), [("gone.fits", "no such file"), ("private.fits", "403"), ("empty.fits", "is empty")]
)
def test_a_remote_failure_names_the_file_and_no_credential(tmp_path, web, name, cause):
    (tmp_path / "empty.fits").touch()
    secret = "hunter2"
    url = web.url.replace("//", f"//me:{secret}@") + f"/{name}?token={secret}"
    with pytest.raises(FpfpipeError, match=f"{web.url}/{name}: .*{cause}") as raised:
        plan(url)
    assert secret not in "".join(traceback.format_exception(raised.value))


@pytest.fixture
def brief_backoff(monkeypatch):
    monkeypatch.setattr("fpfpipe.inputs.files.web._BACKOFF", (0.001, 0.002, 0.004))


@pytest.mark.parametrize("status", [429, 502, 503, 504])
@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_every_request_is_repeated_while_the_server_is_busy(tmp_path, web, brief_backoff, status, name):
    write_mosaic(tmp_path / name, 2)
    answers = itertools.cycle([(status, {}), (status, {"Retry-After": "soon"}), None])
    web.refuse = lambda request: next(answers)
    assert_mosaic(plan(f"{web.url}/"))


@pytest.mark.parametrize("as_date", [False, True])
def test_the_server_gets_the_wait_that_it_asks_for(tmp_path, web, brief_backoff, as_date):
    write_mosaic(tmp_path / "a.fits", 1)
    wait = email.utils.formatdate(time.time() + 2, usegmt=True) if as_date else "1"
    web.refuse = lambda request: (429, {"Retry-After": wait}) if len(web.times) == 1 else None
    assert_mosaic(plan(f"{web.url}/a.fits"))
    assert web.times[1] - web.times[0] >= 0.99


@pytest.mark.parametrize(
    ("refusal", "message", "most"),
    [
        ((503, {}), "503 Service Unavailable, 4 times in 0 s; run again later", 8),
        (
            (429, {"Retry-After": "3600"}),
            "429 Too Many Requests, and asks for a wait of 3600 s; run again",
            1,
        ),
        ((403, {}), "403 Forbidden", 4),
    ],
)
def test_a_refusal_ends_in_a_plain_message_that_dask_can_send(web, brief_backoff, refusal, message, most):
    from distributed.core import error_message

    web.refuse = lambda request: refusal
    with pytest.raises(InputError) as raised:
        scan_file(f"{web.url}/a.fits")
    received = pickle.loads(error_message(raised.value)["exception"].data)
    assert isinstance(received, InputError)
    assert str(received).startswith(f"{web.url}/a.fits: the server answered {message}")
    assert len(web.asked) <= most


def test_no_session_is_left_open_at_exit(tmp_path, web):
    write_mosaic(tmp_path / "a.fits.gz", 30)  # whose download is still open, being read only in part
    script = "import sys; from fpfpipe.inputs.files.access import open_file\n"
    script += "with open_file(sys.argv[1]) as file: print(file.read(0, 6))"
    command = [sys.executable, "-X", "dev", "-c", script, f"{web.url}/a.fits.gz"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert (result.stdout, result.stderr) == ("b'SIMPLE'\n", "")


def test_a_server_that_is_down_is_not_called_a_missing_file():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(FpfpipeError, match=r"(?i)a\.fits: .*connect"):
            plan(f"http://127.0.0.1:{closed.getsockname()[1]}/a.fits")


def test_an_object_store_is_searched_like_a_folder(tmp_path):
    import fsspec

    system = fsspec.filesystem("memory")
    content = write_mosaic(tmp_path / "a.fits", 2).read_bytes()
    for name in ("a.fits", "a.weight.fits", "deep/b.fits", "store/c.fits", "store/fpfpipe.json"):
        system.pipe(f"/survey/{name}", content)
    try:
        for named in ("memory://survey", "memory://survey/", "memory://survey/*"):
            exposures = find_exposures([named], InputSettings())
            assert [(each.stem, len(each.sides)) for each in exposures] == [("a", 1), ("b", 0)]
        assert_mosaic(plan("memory://survey/deep/b.fits"))
    finally:
        system.rm("/survey", recursive=True)
