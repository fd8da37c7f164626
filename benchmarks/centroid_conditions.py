"""What a wrong sky, neighbours and bad pixels do to centroids, and whether the flags say so.

python -m benchmarks.centroid_conditions
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import fpfpipe
from benchmarks.centroid_accuracy import COMA, rms
from benchmarks.table import print_table
from fpfpipe.demo.simulated import write_exposure
from fpfpipe.stages.centroid import reference
from fpfpipe.stages.centroid.settings import METHODS
from fpfpipe.stages.simulate.ccd import Kind, Scene
from fpfpipe.stages.simulate.profiles import draw_profiles
from fpfpipe.stages.simulate.stars import SimulatedStars, scale_to_snr, simulate_stars

STARS = 1000
WIDTH = 1.77  # of these stars' best Gaussian, for the reference


def troubles(stars: SimulatedStars) -> Iterator[tuple[str, NDArray[np.floating]]]:
    """Light to add to the stamps, in σ; NaN is a masked pixel."""
    rng = np.random.default_rng(1)
    y, x = np.mgrid[-16:16, -16:16]

    def away(near: float, far: float) -> NDArray[np.complex128]:
        return rng.uniform(near, far, STARS) * np.exp(2j * np.pi * rng.random(STARS))

    def within(radius: float, centres: NDArray[np.complex128]) -> NDArray[np.bool_]:
        return np.abs(x + 1j * y - centres.round()[:, None, None]) <= radius

    def neighbours(centres: NDArray[np.complex128], ratio: float) -> NDArray[np.floating]:
        light = draw_profiles(stars.field.at(*stars.positions.T), centres.real, centres.imag, 64)
        return scale_to_snr(light, ratio * stars.snr)[:, 16:48, 16:48]

    yield "sky off by 0.2 σ", np.full(x.shape, 0.2)
    yield "gradient of 0.02 σ/px", 0.02 * x
    yield "0.1 σ/px, any direction", (away(0.1, 0.1)[:, None, None] * (x + 1j * y)).real
    for ratio in 0.1, 1, 10:
        yield f"neighbour × {ratio}, 8-15 px", neighbours(away(8, 15), ratio)
    yield "13 px masked, 4-8 px away", np.where(within(2, away(4, 8)), np.nan, 0)
    yield "masked column, 0-8 px away", np.where(x == rng.integers(-8, 9, (STARS, 1, 1)), np.nan, 0)
    yield "unmasked hot pixel, 0-8 px", within(0, away(0, 8)) * 10 ** rng.uniform(1, 3, (STARS, 1, 1))


def conditions() -> Iterator[list[object]]:
    """A star's move is from its centroid under the same noise, without the trouble."""
    stars = simulate_stars(COMA, STARS, 30 * 20 ** np.random.default_rng(0).random(STARS))
    before = {m: fpfpipe.centroid(stars.stamps, m, positions=stars.positions) for m in ("fpf3", "pooled")}
    plain = np.array([reference.fpf(stamp, WIDTH, 3) for stamp in stars.stamps])
    for name, trouble in troubles(stars):
        stamps = stars.stamps + trouble
        row = [name, f"{np.median(np.hypot(*(_plain(stamps) - plain).T)):.3f}"]
        for method, clean in before.items():
            after = fpfpipe.centroid(stamps, method, positions=stars.positions)
            dx, dy, trusted = after.x - clean.x, after.y - clean.y, after.flags == 0
            silent = trusted & (np.maximum(np.abs(dx) / after.x_err, np.abs(dy) / after.y_err) > 3)
            row += [
                f"{np.nanmedian(np.hypot(dx, dy)):.3f}",
                f"{1 - trusted.mean():.1%}",
                f"{silent.mean():.1%}",
            ]
        yield row


def companions() -> Iterator[list[object]]:
    """One star in ten gets a companion of 1% to 100% of its light, uniform in the logarithm."""
    rng = np.random.default_rng(2)
    stars = simulate_stars(COMA, STARS, 30 * 20 ** rng.random(STARS))
    for near in range(4):
        counts = {method: np.zeros(4) for method in ("pooled", "fpf3")}
        for tenth in range(10):
            rows, stamps = np.arange(tenth, STARS, 10), stars.with_new_noise(10 * near + tenth)
            before = {m: fpfpipe.centroid(stamps, m, positions=stars.positions) for m in counts}
            at = WIDTH * rng.uniform(near, near + 1, len(rows)) * np.exp(2j * np.pi * rng.random(len(rows)))
            at += (stars.x + 1j * stars.y)[rows] - (16 + 16j)
            light = draw_profiles(stars.field.at(*stars.positions[rows].T), at.real, at.imag, 32)
            stamps[rows] += scale_to_snr(light, stars.snr[rows] * 100 ** -rng.random(len(rows)))
            for method, clean in before.items():
                after = fpfpipe.centroid(stamps, method, positions=stars.positions)
                moves = np.abs([(after.x - clean.x) / after.x_err, (after.y - clean.y) / after.y_err]).max(
                    axis=0
                )
                moved, far, trusted = ~(moves[rows] <= 3), ~(moves[rows] <= 10), after.flags[rows] == 0
                counts[method] += [each.sum() for each in (moved, moved & trusted, far, far & trusted)]
        yield [
            f"{near} to {near + 1}",
            *(
                cell
                for moved, missed, far, far_missed in counts.values()
                for cell in (f"{moved / STARS:.0%}", f"{missed / moved:.0%}", f"{far_missed / far:.0%}")
            ),
        ]


def _plain(stamps: NDArray[np.floating]) -> NDArray[np.float64]:
    """The paper's fpf3, with zeros for masked pixels. Where it finds no peak, it is infinitely far off."""
    centres = np.full((len(stamps), 2), np.inf)
    for centre, stamp in zip(centres, np.nan_to_num(stamps), strict=True):
        try:
            centre[:] = reference.fpf(stamp, WIDTH, 3)
        except IndexError:
            continue
    return centres


def crowded_ccds() -> Iterator[list[object]]:
    """Through the whole pipeline, for the PSF stars above SNR 100."""
    for stars, galaxies in (500, 2500), (2500, 5000), (8000, 5000):
        with tempfile.TemporaryDirectory() as folder:
            image, store = Path(folder, "crowded.fits"), Path(folder, "crowded.fpf")
            (truth,) = write_exposure(image, Scene(COMA, stars, galaxies, 300, 300)).values()
            fpfpipe.run([str(image)], str(store), workers=1, until="centroids")
            table = fpfpipe.open_centroids(str(store)).compute().query("psf_star and snr > 100")
        truth = truth[truth.kind == Kind.STAR]
        truth = truth[truth.nearest(*table[["x", "y"]].to_numpy().T)[0]]
        misses = {m: np.array([table[f"x_{m}"] - truth.x, table[f"y_{m}"] - truth.y]) for m in METHODS}
        flagged = np.mean(table["flags"] != 0)
        yield [
            stars,
            galaxies,
            len(table),
            *(f"{rms(miss):.3f}" for miss in misses.values()),
            f"{flagged:.1%}",
        ]


def main() -> None:
    scores = [
        f"{method}{score}" for method in ("fpf3", "pooled") for score in (" moves", " flagged", " silent")
    ]
    print_table(["trouble", "plain fpf3 moves", *scores], conditions())
    shares = [
        f"{m} {share}" for m in ("pooled", "fpf3") for share in ("moved", "missed", "missed over 10 errors")
    ]
    print_table(["companion, widths away", *shares], companions())
    print_table(["stars", "galaxies", "PSF stars above SNR 100", *METHODS, "pooled flagged"], crowded_ccds())


if __name__ == "__main__":
    main()
