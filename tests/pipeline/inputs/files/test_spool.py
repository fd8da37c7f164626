import gzip
import os
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest

from fpfpipe.inputs.files.access import open_file

CONTENT = np.random.default_rng(0).integers(0, 16, 6_000_000, np.uint8).tobytes()
# For each path on its input: the sum of the file's bytes, and whether this process unpacked it.
READER = """
import sys
from fpfpipe.inputs.files import access, spool
started, start = [], spool._Spool._start
spool._Spool._start = lambda self: started.append(1) or start(self)
for line in sys.stdin:
    started.clear()
    with access.open_file(line.strip()) as file:
        print(file.view(0, 10**9).sum(), bool(started), flush=True)
"""


def test_processes_unpack_a_file_once_among_them_and_never_get_a_stale_copy(tmp_path):
    (temporary := tmp_path / "tmp").mkdir()
    path, total = tmp_path / "a.gz", sum(CONTENT)
    path.write_bytes(gzip.compress(CONTENT, 1))

    def ask(*readers):
        for reader in readers:
            print(path, file=reader.stdin, flush=True)
        return sorted(reader.stdout.readline().strip() for reader in readers)

    with ExitStack() as stack:
        options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        options["env"] = os.environ | {"TMPDIR": str(temporary)}
        first, second, third = (
            stack.enter_context(subprocess.Popen([sys.executable, "-c", READER], **options)) for _ in range(3)
        )
        assert ask(first, second) == [f"{total} False", f"{total} True"]
        path.write_bytes(gzip.compress(CONTENT + b"\x07", 1))
        assert ask(first) == [f"{total + 7} True"]
        first.kill()  # the only one that has the new copy
        first.wait()
        assert ask(second, third) == [f"{total + 7} False", f"{total + 7} True"]
    assert sum(file.stat().st_size for file in temporary.iterdir()) < 200_000


@pytest.mark.parametrize("end", ["cut", "trailer", "second member"])
def test_all_that_comes_before_an_odd_end_is_read(tmp_path, end):
    packed = gzip.compress(CONTENT, 1)
    ends = {"cut": packed[:-8], "trailer": packed + b"junk", "second member": packed + gzip.compress(b"")}
    (tmp_path / "a.gz").write_bytes(ends[end])
    with open_file(str(tmp_path / "a.gz")) as file:
        assert file.read(0, 10**9) == CONTENT
