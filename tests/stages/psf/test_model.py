import json
import subprocess
import sys

import galsim
import numpy as np
import pytest

from fpfpipe.stages.psf.expansion import Expansion
from fpfpipe.stages.psf.model import PsfModel
from fpfpipe.stages.psf.settings import INTERPOLATORS
from tests.stages.psf.truth import POSITIONS, Truth, fit, observe, true_stamps

TAILED = Truth(tail=0.2)


@pytest.fixture(scope="module", params=[TAILED, Truth(2.0, tail=0.2)], ids=["well sampled", "undersampled"])
def model(request):
    return fit(*observe(request.param)).model


def power_of(stamps):
    return np.fft.fftshift(np.abs(np.fft.fft2(stamps)) ** 2, axes=(1, 2))


@pytest.mark.parametrize("size", [31, 32, 33, 64])
def test_a_stamp_has_unit_flux_and_its_first_moment_at_the_place(model, size):
    stamps = model.draw(*POSITIONS.T, size)
    np.testing.assert_allclose(stamps.sum(axis=(1, 2)), 1, atol=1e-12)
    axis = np.arange(size) - size // 2
    moments = np.transpose([stamps.sum(axis=1) @ axis, stamps.sum(axis=2) @ axis])
    # The stamp cuts the wings unevenly, and aliasing moves an undersampled star's moment.
    np.testing.assert_allclose(moments, POSITIONS - np.rint(POSITIONS), atol=0.005)


@pytest.mark.parametrize("size", [1, 5, 8])
def test_a_small_stamp_is_the_middle_of_a_large_one(model, size):
    first = 16 - size // 2
    middle = model.draw(300.4, 200.7)[first : first + size, first : first + size]
    np.testing.assert_allclose(model.draw(300.4, 200.7, size), middle / middle.sum(), atol=1e-12)


def test_positions_broadcast(model):
    x, y = np.linspace(0, 999, 40), np.linspace(0, 1499, 30)[:, None]
    stamps = model.draw(x, y)
    assert stamps.shape == (30, 40, 32, 32)
    np.testing.assert_allclose(stamps[29, 7], model.draw(x[7], y[29, 0]), atol=1e-12)
    assert model.draw([], []).shape == (0, 32, 32)


def test_beyond_the_ccd_the_psf_of_its_edge_holds(model):
    np.testing.assert_allclose(model.draw(5000, -700), model.draw(1000, -1), atol=1e-12)


@pytest.mark.parametrize(("x", "size", "message"), [(np.nan, 32, "finite"), (1, 0, "size"), (1, 2.5, "size")])
def test_bad_arguments_are_named(model, x, size, message):
    with pytest.raises(ValueError, match=message):
        model.draw(x, 1, size)


def test_galsim_draws_the_same(model):
    image = galsim.ImageD(32, 32, xmin=300 - 16, ymin=201 - 16, scale=1)
    model.galsim(300.3, 200.6).drawImage(image, center=(300.3, 200.6), method="no_pixel")
    stamp = model.draw(300.3, 200.6)
    assert np.abs(image.array - stamp).max() < 0.002 * stamp.max()  # the two interpolate differently


@pytest.mark.parametrize("size", [32, 33, 48])
@pytest.mark.parametrize("settings", [{}, {"target": "power"}, {"target": "power", "basis": "pixels"}])
def test_the_power_spectrum_is_the_true_one(settings, size):
    power = fit(*observe(TAILED), **settings).model.power_spectrum(*POSITIONS.T, size)
    true = power_of(true_stamps(TAILED, size))
    # Twice the error in pixels, since it is a square. A constant spectrum is off by 0.06.
    assert np.linalg.norm(power - true) < 0.02 * np.linalg.norm(true)


def test_the_power_target_takes_out_the_power_of_the_noise():
    power = fit(*observe(TAILED, snr=(30, 40)), target="power").model.power_spectrum(500, 750)
    assert abs(power[:4].mean()) < 0.001  # where the star has none, and the noise has 0.016


@pytest.mark.parametrize("interpolator", INTERPOLATORS)
def test_a_packed_model_draws_the_same(interpolator):
    model = fit(*observe(TAILED), interpolator=interpolator, target="power").model
    description, arrays = model.pack()
    assert all(array.dtype == np.float64 and array.size for array in arrays.values())
    stored = {name: np.array(array, order="C") for name, array in arrays.items()}
    twin = PsfModel.unpack(json.loads(json.dumps(description, allow_nan=False)), stored)
    assert twin.describe() == model.describe()
    np.testing.assert_allclose(twin.draw(*POSITIONS.T), model.draw(*POSITIONS.T), atol=1e-15)
    np.testing.assert_allclose(
        twin.power_spectrum(*POSITIONS.T), model.power_spectrum(*POSITIONS.T), atol=1e-14
    )


@pytest.mark.parametrize(
    ("layer", "arrays", "terms"),
    [
        ({"interpolator": "polynomial", "order": 2}, {}, [1, 0.5, -0.5, -0.125, -0.25, -0.125]),
        (
            {"interpolator": "kriging", "reach_u": 1.5, "reach_v": 2.0},
            {"waves": [[1, 2, 9]]},
            [1, 0.5, -0.5, -0.125, -0.25, -0.125, np.cos(2) * np.cos(3)],
        ),
        (
            {"interpolator": "rbf", "width": 2, "aspect": 4},
            {"knots": [[0, 0]]},
            [1, 0.5, -0.5, np.exp(-17 / 128)],
        ),
        (
            {"interpolator": "idw", "power": 2, "softening": 1, "aspect": 1},
            {"knots": [[0.5, -0.5, 1], [0.5, 0.5, 6]]},
            [0.25, 0.75],
        ),
        (
            {"interpolator": "bspline", "cells_u": 1, "cells_v": 1},
            {},
            [1, 0.5, -0.5, *np.outer([27, 235, 121, 1], [1, 121, 235, 27]).ravel() / 384**2],
        ),
    ],
)
def test_stored_terms_keep_their_meaning(layer, arrays, terms):
    """Stores outlive releases. These are the terms at (u, v) = (0.5, −0.5), worked out from docs/psf.md."""
    arrays = {**arrays, "coefficients": np.eye(len(terms)), "components": np.eye(len(terms))}
    stored = {f"part_0_{name}": np.array(array, float) for name, array in arrays.items()}
    expansion = Expansion.unpack("part", [layer], stored | {"part_mean": np.zeros(len(terms))})
    np.testing.assert_allclose(expansion.at(np.array([0.5]), np.array([-0.5]))[0], terms)


def test_drawing_needs_neither_galsim_nor_numba():
    script = "import sys, fpfpipe.stages.psf.model; sys.exit(bool({'galsim', 'numba'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", script], check=True)
