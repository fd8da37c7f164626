"""The paper's figures, redrawn."""

from collections.abc import Mapping, Sequence

import galsim
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

from fpfpipe.stages.simulate.profiles import first_moments
from fpfpipe.validate import galsim_set
from fpfpipe.validate.trials import METHODS, Trial

COLOURS = {"poly": "#d55e00", "fpf1": "#009e73", "fpf3": "#0072b2"}  # the paper's, safe for the colour-blind
CORE = 10  # pixels shown on each side of a stamp's middle


def phase_map() -> Figure:
    """Its figure 1: a shift of the star is a slope in the phase."""
    figure = Figure(figsize=(6.4, 5.6), layout="constrained")
    star = galsim.Moffat(beta=3, fwhm=2.8)
    for (left, right), shift in zip(figure.subplots(2, 2), [(0, 0), (2.3, 1.2)], strict=True):
        stamp = galsim_set.draw(star.shift(*shift))
        _show_star(left, stamp, f"star at {shift}")
        phase = np.angle(np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(stamp))))
        # The Nyquist row and column are real, whatever the shift.
        edge = np.pi * (1 - 1 / len(stamp))
        style = {"cmap": "twilight_shifted", "vmin": -np.pi, "vmax": np.pi}
        shown = right.imshow(phase[1:, 1:], origin="lower", extent=[-edge, edge] * 2, **style)
        right.set(title="phase", xlabel="$k_x$ (rad/px)", ylabel="$k_y$ (rad/px)")
        figure.colorbar(shown, label="rad")
    return figure


def coma(galsim_star: NDArray[np.floating], cfht_star: NDArray[np.floating]) -> Figure:
    """Its figures 2 and 4: the coma, and a star of each set with its first moment."""
    figure = Figure(figsize=(9, 3.3), layout="constrained")
    left, *others = figure.subplots(1, 3)
    scale = 0.05
    optics = galsim_set.draw(galsim_set.TELESCOPE.profile(), scale, 256)
    _show_star(left, optics, "the coma alone", scale)
    for axes, stamp, title in zip(
        others, (galsim_star, cfht_star), ("GalSim set", "CFHT-like set"), strict=True
    ):
        _show_star(axes, stamp, title)
        axes.plot(*np.subtract(first_moments(stamp), len(stamp) // 2), "r+", label="first moment")
        axes.legend(loc="lower right")
    return figure


def principal_components(images: NDArray[np.floating]) -> Figure:
    """Its figure 3: the first six."""
    figure = Figure(figsize=(7.5, 5), layout="constrained")
    for number, (axes, image) in enumerate(zip(figure.subplots(2, 3).flat, images, strict=False), 1):
        peak = np.abs(image).max()
        axes.imshow(image, cmap="RdBu_r", vmin=-peak, vmax=peak, origin="lower")
        axes.set(title=f"PC {number}", xticks=[], yticks=[])
    return figure


def residual_histograms(sets: Mapping[str, Sequence[Trial]]) -> Figure:
    """Its figure 5, with x and y in one histogram."""
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    for row, (name, trials) in zip(figure.subplots(len(sets), 3, sharey="row"), sets.items(), strict=True):
        reach = 3 * max(trials[0].error(method) for method in METHODS)
        for axes, trial in zip(row, trials, strict=True):
            for method in METHODS:
                label = f"{method} {trial.error(method):.3f}"
                style = {"histtype": "step", "density": True, "color": COLOURS[method], "label": label}
                axes.hist(trial.residuals[method].ravel(), np.linspace(-reach, reach, 81), **style)
            axes.set(title=f"{name}, SNR {trial.snr}", xlabel="centroid − first moment (px)")
            axes.legend(title="rms", frameon=False, fontsize="small", handlelength=1, loc="upper right")
        row[0].set(ylabel="density (1/px)")
    return figure


def _show_star(axes: Axes, stamp: NDArray[np.floating], title: str, scale: float = 1.0) -> None:
    low, high = scale * (np.array([0, len(stamp)]) - len(stamp) // 2 - 0.5)
    axes.imshow(
        stamp, cmap="gray_r", norm=PowerNorm(0.5, vmin=0), origin="lower", extent=(low, high, low, high)
    )
    limits = (max(low, -CORE), min(high, CORE))
    axes.set(title=title, xlabel="x (px)", ylabel="y (px)", xlim=limits, ylim=limits)
