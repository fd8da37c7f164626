"""Which CPU the kernels are for. Needs no numba."""

import functools
import itertools
import os
import platform

# The variables by which a user has numba compile for another CPU than this one.
NAME, FEATURES = "NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES"

# What the x86-64 psABI's level 3 needs, in Linux's words. Servers have had it since about 2015.
_LEVEL_3 = {"avx", "avx2", "bmi1", "bmi2", "f16c", "fma", "abm", "movbe", "xsave", "sse4_2", "popcnt", "cx16"}


@functools.cache
def this_cpu() -> dict[str, str]:
    """The lines of /proc/cpuinfo that say which instructions there are."""
    try:
        with open("/proc/cpuinfo") as lines:
            first_core = [line.partition(":") for line in itertools.takewhile(str.strip, lines)]
    except OSError:
        return {"model": platform.machine()}
    fields = {key.strip(): value.strip() for key, _, value in first_core}
    return {
        key: fields[key] for key in ("model", "model name", "flags", "CPU part", "Features") if key in fields
    }


def portable_cpu() -> str | None:
    """LLVM's name for a CPU whose code runs here and on most others, unless the user has chosen a CPU."""
    if NAME in os.environ or FEATURES in os.environ:
        return None
    if platform.machine() == "aarch64":
        return "generic"
    return "x86-64-v3" if _LEVEL_3.issubset(this_cpu().get("flags", "").split()) else None
