"""Exposures whose truth GalSim draws, for the tests of the extract stage."""

import galsim
import numpy as np

from fpfpipe.stages.data.ccd import Ccd
from fpfpipe.stages.data.stamps import Rejection
from fpfpipe.stages.extract.settings import ExtractSettings
from fpfpipe.stages.extract.stars import extract_stars

SKY, GAIN = 800.0, 2.0
SIGMA = (SKY / GAIN) ** 0.5
# Fast, and still good to a thousandth of the peak.
ROUGH = galsim.GSParams(folding_threshold=0.02, maxk_threshold=5e-3, kvalue_accuracy=1e-3)


def moffat(fwhm=3.2, beta=3.0):
    return galsim.Moffat(beta, fwhm=fwhm, gsparams=ROUGH)


def comatic(coma_x, coma_y, fwhm=2.6):
    optics = galsim.OpticalPSF(lam_over_diam=0.8, coma1=coma_y, coma2=coma_x, nstruts=4, gsparams=ROUGH)
    return galsim.Convolve(moffat(fwhm), optics)


class Exposure:
    """Light is added source by source, and `ccd()` adds the sky and the noise."""

    def __init__(self, shape=(512, 512), psf=None, seed=0, stamp=48):
        psf = psf or moffat()
        self.psf = psf if callable(psf) else lambda x, y: psf
        self.shape, self.stamp, self.rng = shape, stamp, np.random.default_rng(seed)
        self.light = np.zeros(shape)
        self._rows = []

    @property
    def truth(self):
        return np.rec.fromrecords(self._rows, names="kind,x,y,snr,flux")

    def add(self, kind, x, y, snr, image):
        """`image` is square, about pixel (round(x), round(y))."""
        image = image * snr * SIGMA / np.linalg.norm(image)
        x0, y0 = round(x) - len(image) // 2, round(y) - len(image) // 2
        part = self.light[max(y0, 0) : y0 + len(image), max(x0, 0) : x0 + len(image)]
        part += image[max(-y0, 0) :, max(-x0, 0) :][: part.shape[0], : part.shape[1]]
        self._rows.append((kind, float(x), float(y), float(snr), image.sum()))
        return self

    def draw(self, profile, x, y):
        offset = x - round(x), y - round(y)
        options = {"nx": self.stamp, "ny": self.stamp, "scale": 1, "use_true_center": False}
        return profile.drawImage(offset=offset, **options).array.astype(float)

    def star(self, x, y, snr):
        return self.add("star", x, y, snr, self.draw(self.psf(x, y), x, y))

    def galaxy(self, x, y, snr, radius):
        shape = galsim.Shear(
            g=min(self.rng.rayleigh(0.2), 0.6), beta=self.rng.uniform(0, 180) * galsim.degrees
        )
        disk = galsim.Exponential(half_light_radius=radius, gsparams=ROUGH).shear(shape)
        return self.add("galaxy", x, y, snr, self.draw(galsim.Convolve(disk, self.psf(x, y)), x, y))

    def hit(self, x, y, snr, length=0.0):
        """A hot pixel, or with a length a cosmic ray whose charge has spread a little."""
        if not length:
            return self.add("hit", round(x), round(y), snr, np.ones((1, 1)))
        v, u = np.indices((17, 17)) - 8.0
        offset = (u - x + round(x) + 1j * (v - y + round(y))) * np.exp(1j * self.rng.uniform(0, np.pi))
        distance = np.hypot(np.maximum(abs(offset.real) - length / 2, 0), offset.imag)
        return self.add("hit", x, y, snr, np.exp(-0.5 * (distance / 0.35) ** 2))

    def scatter(self, stars=0, galaxies=0, hits=0, star_snr=(15, 2000), galaxy_radius=(1.0, 4.0)):
        def positions(n):
            return self.rng.uniform(0, [self.shape[1] - 1, self.shape[0] - 1], (n, 2))

        for x, y in positions(stars):
            self.star(x, y, self.log_uniform(*star_snr))
        for x, y in positions(galaxies):
            self.galaxy(x, y, 1 / self.rng.uniform(1 / 400, 1 / 10), self.log_uniform(*galaxy_radius))
        for k, (x, y) in enumerate(positions(hits)):
            self.hit(x, y, self.log_uniform(20, 1000), length=k % 2 * self.rng.uniform(1, 10))
        return self

    def grid(self, spacing=64, snr=(100, 2000)):
        """Stars well apart, each at its own position within a pixel."""
        for y in np.arange(spacing / 2, self.shape[0], spacing):
            for x in np.arange(spacing / 2, self.shape[1], spacing):
                dx, dy = self.rng.uniform(-4, 4, 2)
                self.star(x + dx, y + dy, self.log_uniform(*snr))
        return self

    def log_uniform(self, low, high):
        return np.exp(self.rng.uniform(np.log(low), np.log(high)))

    def sky(self, slope=0.2):
        v, u = np.indices(self.shape) / np.reshape(self.shape, (2, 1, 1)) - 0.5
        return SKY * (1 + slope * (0.7 * u + 0.3 * v))

    def pixels(self, slope=0.2, full=np.inf):
        electrons = np.random.default_rng(1).poisson(GAIN * (self.sky(slope) + self.light))
        return np.minimum(electrons / GAIN, full).astype(np.float32)

    def ccd(self, **header):
        return Ccd(self.pixels(), **header)

    def nearest(self, sources):
        """The truth nearest to each source, and its distance."""
        truth = self.truth
        distance = np.hypot(sources.x[:, None] - truth.x, sources.y[:, None] - truth.y)
        return truth[distance.argmin(axis=1)], distance.min(axis=1)

    def score(self, result, isolation=16):
        """The share of the isolated stars above SNR 50 that were chosen, and of the chosen that are not."""
        truth, stars = self.truth, psf_stars(result)
        apart = np.hypot(truth.x[:, None] - truth.x, truth.y[:, None] - truth.y)
        edge = np.min([truth.x, truth.y, self.shape[1] - 1 - truth.x, self.shape[0] - 1 - truth.y], axis=0)
        isolated = ((apart < isolation).sum(axis=1) == 1) & (edge > isolation)
        due = truth[(truth.kind == "star") & (truth.snr > 50) & isolated]
        found = np.hypot(due.x[:, None] - stars.x, due.y[:, None] - stars.y).min(axis=1) < 1.5
        matches, distance = self.nearest(stars)
        return found.mean(), np.mean((matches.kind != "star") | (distance > 1.5))


def extract(pixels, positions=None, **settings):
    ccd = pixels if isinstance(pixels, Ccd) else Ccd(np.ascontiguousarray(pixels, np.float32))
    return extract_stars(ccd, ExtractSettings(**settings), positions)


def psf_stars(result):
    return result.stamps.stars[result.stamps.stars.psf_star]


def row_at(sources, x, y):
    return int(np.hypot(sources.x - x, sources.y - y).argmin())


def reason_at(result, x, y):
    """Why the candidate nearest to a position was rejected, whether or not it has a stamp."""
    both = result.stamps.stars, result.others
    distance = np.concatenate([np.hypot(each.x - x, each.y - y) for each in both])
    assert distance.min() < 4
    return Rejection(np.concatenate([each.rejection for each in both])[distance.argmin()])
