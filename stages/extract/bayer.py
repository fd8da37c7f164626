"""A raw colour mosaic, where each star is multiplied by a 2×2 pattern of its own colour.

The red and the blue pixels are scaled to the green ones: first the whole CCD, for the typical star, so that
sizes can be compared; then each stamp, for its own star. Green pixels stay as observed.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpfpipe.stages.data.ccd import Ccd
from fpfpipe.stages.data.stamps import Rejection
from fpfpipe.stages.extract.cutouts import Cutouts
from fpfpipe.stages.extract.frame import SATURATED, Frame, cut_squares, nearest_pixel
from fpfpipe.stages.extract.learn_profile import learn_profile, profile_modes, stack_remainders
from fpfpipe.stages.extract.locus import SEVERAL
from fpfpipe.stages.extract.look import Look, Request, first_look
from fpfpipe.stages.extract.measure import Candidates
from fpfpipe.stages.extract.notes import BALANCED
from fpfpipe.stages.extract.profile import PointSources, Profile
from fpfpipe.stages.extract.sky import model_sky
from fpfpipe.stages.numerics.arrays import Bools, Doubles, Singles
from fpfpipe.stages.numerics.polynomial import count_terms, polynomial_terms, scaled_positions
from fpfpipe.stages.numerics.robust import median

SAMPLE = 150  # of the brightest stars, which give the typical colour and the profile
GREY = 0.1  # in the log: planes whose responses differ by less show a pattern of the readout, and no filter
COLOR_SPREAD, SHAPE_SPREAD = 0.25, 0.1  # the priors: of a star's red or blue over green, and of its shape
FRINGE_SPREAD = [0.1, 0.1, 0.05]  # and of the x, y and log size of its red or blue against its green
TOLERANCE = 0.03  # of its light, by which a star may differ from the profile
ROUNDS, GREEN_ROUNDS, BATCH = 6, 3, 1024
STEPS, LARGEST_STEP = 2, 0.7  # in pixels, and as a share of a flux
LEAST_RESPONSE = 0.3  # of a star's plane, against the typical star's


def balanced_look(frame: Frame, request: Request, first: Look) -> tuple[Look, Cutouts] | None:
    """None if the stars show no filter, or are too few to."""
    choice = first.choice
    unspoilt = ~np.isin(
        choice.reasons, [Rejection.SATURATED, Rejection.EDGE, Rejection.MASKED, Rejection.FAINT]
    )
    stars = choice.found[
        choice.found.brightest(choice.psf_star if choice.psf_star.any() else unspoilt)[:SAMPLE]
    ]
    if len(stars) < SEVERAL:
        return None
    response = _plane_responses(frame, stars)
    if not (response > 0).all() or np.ptp(np.log(response)) < GREY:
        return None
    # Green is the diagonal whose two pixels agree.
    diagonal = abs(math.log(response[0, 0] / response[1, 1])) < abs(math.log(response[0, 1] / response[1, 0]))
    green = np.eye(2, dtype=bool) == diagonal
    ccd = _scaled(request.ccd, np.where(green, 1, response[green].mean() / response), choice.saturation)
    if (balanced := model_sky(ccd)) is None:
        return None
    look = first_look(balanced, dataclasses.replace(request, ccd=ccd))
    if not look.choice.psf_star.any():
        return None
    cutouts = look.cut(balanced)
    unit = np.float32(median(cutouts.stars.sigma))  # so that no square overflows
    found = dataclasses.replace(
        cutouts.stars, flux=cutouts.stars.flux / unit, sigma=cutouts.stars.sigma / unit
    )
    plain = dataclasses.replace(cutouts, stars=found, image=cutouts.image / unit)
    _balance_each(plain, look.choice.psf_star[look.choice.stamped], green, balanced)
    np.multiply(plain.image, unit, out=cutouts.image)
    saturation = float(np.fmin(choice.saturation, look.choice.saturation))
    look = dataclasses.replace(
        look, choice=dataclasses.replace(look.choice, saturation=saturation), white=False
    )
    look.notes.append(BALANCED)
    return look, cutouts


def _plane_responses(frame: Frame, stars: Candidates) -> Doubles:
    """(2, 2), by y and x modulo 2: each plane's mean share of a star's light."""
    half = 2 * math.ceil(median(stars.fwhm))
    x0, y0 = (nearest_pixel(each) // 2 * 2 - half for each in (stars.x, stars.y))
    images, masks = cut_squares(frame, x0, y0, 2 * half + 2)
    sums = np.where(masks == 0, images, 0).reshape(len(stars), half + 1, 2, half + 1, 2).sum(axis=(1, 3))
    shares = sums / np.maximum(sums.sum(axis=(1, 2), keepdims=True), 1e-30)
    return np.mean(shares.clip(-1, 1), axis=0, dtype=float)


def _scaled(ccd: Ccd, factors: Doubles, saturation: float) -> Ccd:
    """Each plane then saturates at a level of its own, so the saturated pixels go into the mask."""
    pixels = ccd.pixels.astype(np.float32)
    mask = (pixels >= saturation) * np.uint8(SATURATED) | (0 if ccd.mask is None else ccd.mask)
    with np.errstate(over="ignore"):  # a huge value stands for no data, and so does inf
        for (j, i), factor in np.ndenumerate(factors):
            pixels[j::2, i::2] *= np.float32(factor)
    return dataclasses.replace(ccd, pixels=pixels, mask=mask.astype(np.uint8), saturation=math.nan)


class _Fit(NamedTuple):
    stars: PointSources  # with their green fluxes
    planes: Bools  # (n, 2, size, size): the pixels of the two other colours
    left: Singles  # what its model leaves of its stamp, over its response in each pixel
    balanced: Singles


def _balance_each(cutouts: Cutouts, psf_star: Bools, green: Bools, frame: Frame) -> None:
    """Fit each star's red and blue against the profiles that the brightest show, and take its colour out.

    A lens has another PSF in each colour, so the red and the blue are the green's plus a difference.
    """
    found = cutouts.stars
    profile, shapes = Profile(float(median(found.fwhm, psf_star))), np.zeros((count_terms(2), 3))
    differences = np.zeros((2, *profile.table.shape), np.float32)
    terms = polynomial_terms(*scaled_positions(found.x, found.y, frame.bounds), 2).T
    rows = found.brightest(psf_star)[:SAMPLE]
    corner = cutouts.x0[rows], cutouts.y0[rows]
    weights = (cutouts.mask[rows] == 0) / found.sigma[rows, None, None].astype(np.float32) ** 2
    for turn in range(ROUNDS):
        fit = _fit_colors(cutouts, rows, profile, differences, terms[rows] @ shapes, green)
        if turn < GREEN_ROUNDS:
            in_green = weights * ~fit.planes.any(axis=1)
            if learnt := learn_profile(profile, fit.stars, corner, fit.left, in_green, terms[rows], 0):
                profile, shapes = learnt[0], shapes + learnt[1]
            continue
        for color, difference in enumerate(differences):
            left, weight = (
                each.reshape(len(rows), -1) for each in (fit.left, weights * fit.planes[:, color])
            )
            difference += stack_remainders(profile, fit.stars, corner, left, weight)
    for start in range(0, len(found), BATCH):
        rows = np.arange(start, min(start + BATCH, len(found)))
        cutouts.image[rows] = _fit_colors(
            cutouts, rows, profile, differences, terms[rows] @ shapes, green
        ).balanced


def _fit_colors(
    cutouts: Cutouts,
    rows: NDArray[np.int64],
    profile: Profile,
    differences: Singles,
    shape: Doubles,
    green: Bools,
) -> _Fit:
    found, size, corner = cutouts.stars[rows], cutouts.size, (cutouts.x0[rows], cutouts.y0[rows])
    image, sigma = cutouts.image[rows], found.sigma[:, None, None].astype(np.float32)
    column, row = (first[:, None] + np.arange(size) for first in corner)
    colored = ~green[row[:, :, None] % 2, column[:, None, :] % 2]
    planes = np.stack([colored & (row[:, :, None] % 2 == parity) for parity in (0, 1)], axis=1)
    profiles = [dataclasses.replace(profile, correction=profile.correction + each) for each in differences]

    def draw(stars: PointSources, response: Doubles) -> tuple[Singles, Singles]:
        """Each pixel's light in the profile of its colour, and its response."""
        first, second, in_green = (each.draw_each(stars, *corner, size) for each in (*profiles, profile))
        pattern = 1 + np.einsum("nc,ncyx->nyx", (response - 1).astype(np.float32), planes)
        return np.select([planes[:, 0], planes[:, 1]], [first, second], in_green), pattern

    flux = np.maximum(found.snr, 1) * found.sigma / profile.norm
    stars = PointSources(found.x, found.y, flux, shape, np.full(len(rows), float(size)))
    spreads = [1e3, 1, 1, *[SHAPE_SPREAD] * 3, *[COLOR_SPREAD] * 2, *FRINGE_SPREAD * 2]
    prior, response = np.diag(np.array(spreads) ** -2.0), np.ones((len(rows), 2))
    for _ in range(STEPS):
        light, pattern = draw(stars, response)
        modes = profile_modes(profile, stars, corner, size)[:, :6] * pattern[:, None]
        fringes = (planes[:, :, None] * modes[:, None, 1:4]).reshape(len(rows), 6, size, size)
        modes = np.concatenate([modes, planes * light[:, None], fringes], axis=1)
        modes = modes.reshape(len(rows), len(prior), -1)
        variance = sigma**2 + TOLERANCE**2 * abs(light) * light.max(axis=(1, 2), keepdims=True)
        weighted = modes * ((cutouts.mask[rows] == 0) / variance).reshape(len(rows), 1, -1)
        pull = weighted @ (image - pattern * light).reshape(len(rows), -1, 1)
        pull[:, 6:8, 0] -= (response - 1) / COLOR_SPREAD**2
        step = np.linalg.solve(weighted @ modes.mT + prior, pull)[:, :, 0].clip(-LARGEST_STEP, LARGEST_STEP)
        response = np.maximum(response + step[:, 6:8], LEAST_RESPONSE)
        flux = stars.flux * (1 + step[:, 0])
        stars = dataclasses.replace(stars, x=stars.x + step[:, 1], y=stars.y + step[:, 2], flux=flux)

    (light, pattern), in_green = draw(stars, response), profile.draw_each(stars, *corner, size)
    left = image - pattern * light
    own = left - np.einsum("nm,nmyx->nyx", step[:, 8:].astype(np.float32), fringes)
    # Away from the star, what is left is the sky's noise, and stays as it is.
    lit = np.maximum(light, 0) / (np.maximum(light, 0) + sigma)
    balanced = np.where(colored & (image != 0), in_green + own * (1 + lit * (1 / pattern - 1)), image)
    return _Fit(stars, planes, (left / pattern).astype(np.float32), balanced)
