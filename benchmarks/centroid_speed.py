"""The time that `fpfpipe.centroid` takes for each star, beside `sep.winpos`, on one core.

python -m benchmarks.centroid_speed
"""

import re

import numba
import numpy as np
import sep
from threadpoolctl import threadpool_limits

import fpfpipe
from benchmarks.hardware import describe_hardware
from benchmarks.table import print_table
from benchmarks.turns import microseconds
from fpfpipe.stages.centroid import first_fit, fpf
from fpfpipe.stages.simulate.field import PsfField
from fpfpipe.stages.simulate.stars import simulate_stars

MANY, DETECTOR = 100_000, 500  # stars in a call
FWHMS = 4.0, 3.0  # a sharper star has more modes for us, and fewer pixels for sep
ROUNDS = 7


def vector_share(kernel: numba.core.dispatcher.Dispatcher) -> str:
    """How much of a kernel's x86 float32 arithmetic is on vectors. A cached kernel keeps no assembly."""
    fresh = numba.jit(**kernel.targetoptions)(kernel.py_func)
    fresh.compile(kernel.signatures[0])
    (assembly,) = fresh.inspect_asm().values()
    kinds = re.findall(r"\bv?(?:add|sub|mul|div|fn?m(?:add|sub)\d+)([ps])s\b.*%([xyz]mm)", assembly)
    if not kinds:
        return "not x86"
    packed = [register for kind, register in kinds if kind == "p"]
    return f"{len(packed)} of {len(kinds)}, on {max(packed)} registers"


def compare(fwhm: float) -> list[list[object]]:
    stars = simulate_stars(
        PsfField.with_coma(fwhm), DETECTOR, 20 * 50 ** np.random.default_rng(0).random(DETECTOR)
    )
    stamps = np.concatenate([stars.with_new_noise(seed) for seed in range(MANY // DETECTOR)])
    detectors = np.split(stamps, MANY // DETECTOR)[:40]
    # sep gets a tenth of the stamps as one tall image, in one call, with their size and starting positions.
    some = MANY // 10
    mosaic, x, y = stamps[:some].reshape(-1, 32), np.full(some, 16.0), 16.0 + 32 * np.arange(some)

    def pooled() -> None:
        for detector in detectors:
            fpfpipe.centroid(detector, "pooled", positions=stars.positions)

    with threadpool_limits(1):
        times = microseconds(
            {
                "fpf3": (lambda: fpfpipe.centroid(stamps, "fpf3"), MANY),
                "pooled": (pooled, DETECTOR * len(detectors)),
                "defaults": (lambda: sep.winpos(mosaic, x, y, fwhm / 2.355), some),
                "subpix=1": (lambda: sep.winpos(mosaic, x, y, fwhm / 2.355, subpix=1), some),
            },
            ROUNDS,
        )

    return [
        [
            fwhm,
            f"`{ours}`, {n:,} stamps a call",
            f"{times[ours]:.2f}",
            peer,
            f"{times[peer]:.1f}",
            f"{times[peer] / times[ours]:.1f}×",
        ]
        for ours, n, peer in [
            ("fpf3", MANY, "defaults"),
            ("fpf3", MANY, "subpix=1"),
            ("pooled", DETECTOR, "defaults"),
        ]
    ]


def main() -> None:
    print(describe_hardware(), end="\n\n")
    header = ["FWHM, px", "method", "µs a star", "`sep.winpos`", "µs a star", "ratio"]
    print_table(header, [row for fwhm in FWHMS for row in compare(fwhm)])
    kernels = {"noise, sky and core": first_fit.search, "phase fit": fpf.fit_phases}
    print_table(["kernel", "vector instructions"], [[name, vector_share(k)] for name, k in kernels.items()])


if __name__ == "__main__":
    main()
