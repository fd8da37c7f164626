"""Tuning for a process that is fpfpipe's own: the command line, or a local worker. Never for a user's."""

import atexit
import contextlib
import ctypes
import gc

# glibc's names for mallopt, and our values. By default it hands large freed blocks back to the kernel, and
# numpy's temporaries then cost a page fault for every 4 kB, again and again.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
KEEP_FREE_BYTES = 32 * 2**20
OWN_MAPPING_BYTES = 16 * 2**20  # a CCD is larger, and goes back when it is freed

# Each worker has one core. These must be set before the libraries load.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def tune_process() -> None:
    # Collections during imports and at exit find nothing, and take a third of a small run. A higher
    # threshold would let cycles that hold large arrays pile up.
    gc.set_threshold(10_000)
    atexit.register(gc.freeze)
    with contextlib.suppress(AttributeError, OSError, TypeError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, KEEP_FREE_BYTES)
        mallopt(_M_MMAP_THRESHOLD, OWN_MAPPING_BYTES)
