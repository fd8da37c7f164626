"""Maps of the focal plane: colours, whiskers and arrows."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from fpfpipe.report.canvas import BLUE, FAINT, GREY, INK, RED, WIDTH, Picture, panels
from fpfpipe.report.focal_plane import FocalPlane
from fpfpipe.stages.data.focal_plane import Pairs
from fpfpipe.stages.numerics.arrays import Doubles

_TALLEST = 4.4  # inches, of one panel
_MARGINS = 0.62  # inches, for a panel's title and its key
_POOR_CHI2 = 2.0  # the colour scale reaches at least this, or noise about 1 would look alarming
_TYPICAL = 0.9  # the quantile that sets a map's scale, so that one wild star does not


def psf_maps(plane: FocalPlane, stacked: bool) -> Picture:
    """The stars' size and ellipticity, and the model's ellipticity."""
    figure, axes = _panels(plane)
    unit = " / the visit's" if stacked else " (px)"
    _colours(axes[0], plane, "fwhm", f"FWHM of the stars{unit}", "viridis")
    full = _typical(plane, "e")
    _whiskers(axes[1], plane, "e", "Ellipticity of the stars", INK, full)
    _whiskers(axes[2], plane, "model_e", "Ellipticity of the model", BLUE, full)
    return Picture.of(figure)


def residual_maps(plane: FocalPlane) -> Picture | None:
    if not plane.means["dt"].count.any():
        return None
    figure, axes = _panels(plane)
    limit = 1.5 * _typical(plane, "dt")
    _colours(axes[0], plane, "dt", "Size residual δT/T", "RdBu_r", (-limit, limit))
    _whiskers(axes[1], plane, "de", "Ellipticity residual δe", RED, _typical(plane, "de"))
    worst = max(_POOR_CHI2, _typical(plane, "chi2"))
    _colours(axes[2], plane, "chi2", "χ² per degree of freedom", "BuPu", (0.8, worst))
    return Picture.of(figure)


def fine_residual_maps(plane: FocalPlane) -> Picture | None:
    """Colours alone, in cells so small that a detector's own patterns show."""
    if not plane.means["dt"].count.any():
        return None
    figure, axes = _panels(plane)
    for ax, (name, title, part) in zip(
        axes, (("dt", "δT/T", np.real), ("de", "δe₁", np.real), ("de", "δe₂", np.imag)), strict=True
    ):
        limit = 1.5 * _typical(plane, name)
        _colours(ax, plane, name, f"Mean {title}", "RdBu_r", (-limit, limit), part)
    return Picture.of(figure)


def offset_maps(plane: FocalPlane) -> Picture | None:
    if not plane.means["offset"].count.any():
        return None
    figure, axes = _panels(plane)
    full = _typical(plane, "offset")
    _colours(axes[0], plane, "offset", "Distance, pooled (px)", "cividis", part=np.abs)
    head = {"headwidth": 3.5, "headlength": 4, "headaxislength": 3.5}
    for ax, name, title, colour in (
        (axes[1], "offset", "Core to first moment, pooled", BLUE),
        (axes[2], "own_offset", "The same, from each star alone", INK),
    ):
        _lines(ax, plane, name, plane.means[name].mean, full, colour, " px", **head)
        ax.set_title(title)
    return Picture.of(figure)


def _panels(plane: FocalPlane) -> tuple[Figure, list[Any]]:
    """Three panels with the outline of each CCD: side by side, or for a long camera one below another."""
    outlines = np.concatenate([placement.cells() for placement in plane.ccds.values()])
    width, height = np.ptp(outlines.real), np.ptp(outlines.imag)
    rows, columns = (3, 1) if width > 3.5 * height else (1, 3)
    figure, axes = panels(rows, columns, rows * (min(_TALLEST, WIDTH / columns * height / width) + _MARGINS))
    for ax in axes:
        ax.add_collection(_polygons(outlines, facecolor="none", edgecolor=GREY, lw=0.5, zorder=2))
        ax.margins(0.015)
        ax.set(aspect="equal", xticks=[], yticks=[], frame_on=False, anchor="N")
    return figure, axes


def _colours(
    ax: Any,
    plane: FocalPlane,
    name: str,
    title: str,
    colours: str,
    limits: tuple[float, float] | None = None,
    part: Callable[[Pairs], Doubles] = np.real,
) -> None:
    means = plane.means[name]
    values = part(means.mean)
    known = np.isfinite(values)
    ax.set_title(title)
    if not known.any():
        return
    if plane.cells is None:
        area = np.clip(5000 / plane.n_stars, 14, 70) * (0.15 + 0.85 * means.weight[known])
        layer = ax.scatter(*_points(plane.positions[known]).T, area, values[known], edgecolor=GREY, lw=0.25)
    else:
        ax.add_collection(_polygons(plane.cells[~known], facecolor=FAINT, lw=0))
        layer = ax.add_collection(_polygons(plane.cells[known], antialiased=False, lw=0))
        layer.set_array(values[known])
    layer.set(cmap=colours, clim=limits or np.quantile(values[known], [0.02, 0.98]))
    bar = ax.figure.colorbar(layer, ax.inset_axes([0.1, -0.05, 0.8, 0.025]), location="bottom")
    bar.outline.set_visible(False)
    bar.ax.locator_params(nbins=4)


def _whiskers(ax: Any, plane: FocalPlane, name: str, title: str, colour: str, full: float) -> None:
    e = plane.means[name].mean
    along_major_axis = np.abs(e) * np.exp(0.5j * np.angle(e))
    headless = {"headwidth": 1, "headlength": 0, "headaxislength": 0}
    _lines(ax, plane, name, along_major_axis, full, colour, "", **headless)
    ax.set_title(title)


def _lines(
    ax: Any, plane: FocalPlane, name: str, vectors: Pairs, full: float, colour: str, unit: str, **head: float
) -> None:
    """A vector of length `full` reaches from one position to the next. One with less weight is paler."""
    known = np.isfinite(vectors)
    if not known.any():
        ax.text(0.5, 0.5, "not measured", color=GREY, ha="center", transform=ax.transAxes)
        return
    weight = plane.means[name].weight[known]
    area = sum(each.size.real * each.size.imag for each in plane.ccds.values())
    spacing = math.sqrt(area / max(len(vectors), 50))
    arrows = ax.quiver(
        *_points(plane.positions[known]).T,
        *_points(vectors[known]).T,
        color=colour,
        alpha=np.clip(weight / np.quantile(weight, 0.5), 0.2, 1),
        pivot="middle",
        units="inches",
        width=0.013,
        angles="xy",
        scale_units="xy",
        scale=full / spacing,
        minlength=0.5,
        zorder=3,
        **head,
    )
    key = _round(1.5 * full)
    ax.quiverkey(arrows, 0.5, -0.04, key, f"{key:g}{unit}", labelpos="S", labelsep=0.06, alpha=1)
    ax.set_xlabel(" ", labelpad=16)  # the layout leaves no room for a key by itself


def _polygons(corners: Pairs, **style: Any) -> PolyCollection:
    return PolyCollection(list(_points(corners)), **style)


def _points(z: Pairs) -> Doubles:
    return np.stack([z.real, z.imag], -1)


def _typical(plane: FocalPlane, name: str) -> float:
    """How large a quantity gets where it is well measured."""
    means = plane.means[name]
    if not (known := means.count > 0).any():
        return 1.0
    sizes, weights = np.abs(means.mean[known]), means.weight[known]
    return max(float(np.quantile(sizes, _TYPICAL, weights=weights, method="inverted_cdf")), 1e-6)


def _round(value: float) -> float:
    """The nearest of 1, 2 and 5 times a power of ten."""
    choices = np.array([1, 2, 5, 10]) * 10.0 ** math.floor(math.log10(value))
    return float(choices[np.argmin(np.abs(np.log(choices / value)))])
