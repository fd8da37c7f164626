"""Centroids of clean simulated stars against their first moments: accuracy, errors and biases.

python -m benchmarks.centroid_accuracy
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from benchmarks.table import print_table
from fpfpipe.stages.centroid.measure import centroid
from fpfpipe.stages.centroid.settings import METHODS
from fpfpipe.stages.simulate.field import PsfField
from fpfpipe.stages.simulate.profiles import Disks, draw_profiles, first_moments
from fpfpipe.stages.simulate.stars import SimulatedStars, add_noise, scale_to_snr, simulate_stars

COMA = PsfField.with_coma()
STARS = 400
EXPOSURES = 100  # of the same stars: one exposure's pooled errors are alike, so it takes many to average them


def rms(values: NDArray[np.floating]) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def expose(stars: SimulatedStars, method: str, exposures: int) -> tuple[NDArray, NDArray]:
    """The misses and the reported errors, each (exposure, axis, star). The noise is measured, not given."""
    results = [
        centroid(stars.with_new_noise(seed), method, positions=stars.positions, gain=stars.gain)
        for seed in range(1, exposures + 1)
    ]
    return np.array([(r.x - stars.x, r.y - stars.y) for r in results]), np.array(
        [(r.x_err, r.y_err) for r in results]
    )


def against_the_bound() -> Iterator[list[object]]:
    for snr in 20, 50, 100, 200, 1000:
        stars = simulate_stars(COMA, STARS, snr)
        errors = [
            rms(expose(stars, method, EXPOSURES if method == "pooled" else 10)[0]) for method in METHODS
        ]
        bound = rms(stars.cramer_rao())
        yield [snr, *(f"{error:.3f}" for error in errors), f"{bound:.4f}", f"{errors[-1] / bound:.2f}"]


def with_impostors(stars: SimulatedStars, kind: str, rng: np.random.Generator) -> NDArray[np.float32]:
    """The noise-free stamps, with one in twenty made a galaxy or a double."""
    clean, rows = stars.clean.copy(), np.arange(0, len(stars.x), 20)
    psfs, centred = stars.field.at(*stars.positions[rows].T), np.zeros(len(rows))
    turn = np.exp(2j * np.pi * rng.random(len(rows)))
    if kind == "galaxies":
        light = draw_profiles(psfs, centred, centred, 32, Disks(rng.uniform(0.3, 2, len(rows)), 0.3 * turn))
    else:
        apart = rng.uniform(1, 5, len(rows)) * turn
        companions = rng.uniform(0.1, 1, (len(rows), 1, 1)) * draw_profiles(psfs, apart.real, apart.imag, 32)
        light = draw_profiles(psfs, centred, centred, 32) + companions
    clean[rows] = scale_to_snr(light, stars.snr[rows])
    return clean


def beside_fpf3(n: int, snr: float | None, fwhm: float = 4.0, impostors: str = "") -> str:
    """Pooled's error over fpf3's, on 2,000 stars or more. An SNR of None is a mix from 20 to 1,000."""
    rng, misses = np.random.default_rng(n), []
    many = max(n, 1000)
    stars = simulate_stars(PsfField.with_coma(fwhm), many, snr or 20 * 50 ** rng.random(many))
    clean = with_impostors(stars, impostors, rng) if impostors else stars.clean
    truth, is_star = np.array(first_moments(clean)), (clean == stars.clean).all(axis=(1, 2))
    for _ in range(max(2000 // n, 5)):
        rows = rng.choice(many, n, replace=False)
        stamps = add_noise(clean[rows], 1, None, rng)
        results = (centroid(stamps, method, positions=stars.positions[rows]) for method in ("pooled", "fpf3"))
        misses.append([([r.x, r.y] - truth[:, rows])[:, is_star[rows]] for r in results])
    pooled, fpf3 = np.concatenate(misses, axis=-1)
    return f"{rms(pooled) / rms(fpf3):.2f}"


def never_worse() -> Iterator[list[object]]:
    cases: dict[str, dict] = {f"{n:,} stars": {"n": n} for n in (5, 10, 30, 100, 5000)}
    cases |= {f"5% {kind}": {"n": STARS, "impostors": kind} for kind in ("galaxies", "doubles")}
    cases |= {f"FWHM {fwhm} px": {"n": STARS, "fwhm": fwhm} for fwhm in (1.6, 2.5, 6, 8)}
    for name, case in cases.items():
        yield [name, *(beside_fpf3(snr=snr, **case) for snr in (50, 200, 1000, None))]


def scatter_over_error() -> Iterator[list[object]]:
    """Against the truth for pooled, and about each star's own mean for the others."""
    for gain, snr in itertools.product((None, 2.0), (20, 50, 200, 1000)):
        stars, ratios = simulate_stars(COMA, STARS, snr, sigma=5, gain=gain), []
        for method in METHODS:
            misses, errors = expose(stars, method, 40)
            scatter = rms(misses) if method == "pooled" else rms(np.nanstd(misses, axis=0, ddof=1))
            ratios.append(f"{scatter / rms(errors):.2f}")
        yield [snr, "yes" if gain else "no", *ratios]


def errors_by_width() -> Iterator[list[object]]:
    """Pooled's error over the one that it reports."""
    fields = {f"FWHM {fwhm} px": PsfField.with_coma(fwhm) for fwhm in (1.5, 2, 3, 6, 12)}
    fields |= {f"Moffat of {fwhm} px, no coma": PsfField(fwhm=fwhm) for fwhm in (0.8, 1.0, 1.5)}
    fields["diffraction-limited"] = PsfField(fwhm=1, diffraction=2.4, coma=0.03 + 0.02j, coma_gradient=0.08)
    for name, field in fields.items():
        unit = simulate_stars(field, STARS, 1, size=field.window)
        found = (expose(replace(unit, clean=snr * unit.clean), "pooled", 30) for snr in (20, 50, 200, 1000))
        yield [name, *(f"{rms(misses) / rms(errors):.2f}" for misses, errors in found)]


def biases() -> Iterator[list[object]]:
    for fwhm in 1.6, 2.5, 4.0:
        faint, bright = (simulate_stars(PsfField.with_coma(fwhm), STARS, snr) for snr in (50, 1000))
        misses = expose(bright, "pooled", 20)[0].mean(axis=0)
        by_snr = expose(faint, "pooled", 4 * EXPOSURES)[0].mean(axis=(0, 2)) - misses.mean(axis=1)
        fifths = (np.array([bright.x, bright.y]) % 1 * 5).astype(int)
        by_place = [
            np.bincount(fifth, miss) / np.bincount(fifth) for fifth, miss in zip(fifths, misses, strict=True)
        ]
        yield [fwhm, f"{np.abs(by_snr).max():.4f}", f"{np.ptp(by_place, axis=1).max():.4f}"]


def main() -> None:
    print_table(["SNR", *METHODS, "Cramér-Rao bound", "pooled / bound"], against_the_bound())
    print_table(["pooled / fpf3", "SNR 50", "SNR 200", "SNR 1,000", "mixed"], never_worse())
    print_table(["SNR", "photon noise", *METHODS], scatter_over_error())
    print_table(["pooled", "SNR 20", "SNR 50", "SNR 200", "SNR 1,000"], errors_by_width())
    print_table(["FWHM", "SNR 50 less SNR 1,000", "range within a pixel"], biases())


if __name__ == "__main__":
    main()
