"""The figures that are not maps."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter, ScalarFormatter

from fpfpipe.report.canvas import BLUE, FAINT, GREY, INK, ORANGE, RED, Picture, panels
from fpfpipe.report.field import EDGES, Field, residuals
from fpfpipe.report.rho import FIELDS, Rho
from fpfpipe.report.stars import BRIGHT_SNR
from fpfpipe.report.summary import Summary
from fpfpipe.stages.numerics.arrays import Doubles

# Okabe and Ito's colours, which the colour-blind tell apart. Any other reason for rejection is grey.
_REJECTED = {"extended": "#e69f00", "cosmic_ray": "#cc79a7", "saturated": "#d55e00", "blended": "#009e73"}
_RESIDUALS = {"dt": "δT/T", "de1": "δe₁", "de2": "δe₂"}
_TRENDS = {"fwhm": "FWHM (px)", "ellipticity": "|e|", "psf_stars": "PSF stars", "dt": "δT/T, reserved"}
_TERM_TRENDS = {
    "color_t": "Colour: δT/T for each magnitude",
    "peak_t": "Brighter-fatter: δT/T at 100,000 e⁻",
    "rms_t": "Atmosphere: rms of δT/T",
    "rms_e": "Atmosphere: rms of e₁ and of e₂",
}
_FIELD_NAMES = {"e": "e", "de": "δe", "size": "e δT/T"}
_MIN_STARS_IN_BIN = 3
_MIN_SHARE_IN_BIN = 0.003  # the noise of a bin with fewer of the stars would set the scale


def trends(summaries: list[Summary]) -> Picture:
    series = {label: [getattr(summary, name) for summary in summaries] for name, label in _TRENDS.items()}
    figure, (_, ellipticity, stars, dt) = _by_visit(summaries, series)
    for ax in (ellipticity, stars):
        ax.set_ylim(0, 1.1 * ax.dataLim.y1 if ax.dataLim.y1 > 0 else 1)
    errors = [summary.dt_error for summary in summaries]
    dt.errorbar(np.arange(len(errors)) + 1, series[_TRENDS["dt"]], errors, fmt="none", ecolor=FAINT, zorder=0)
    dt.axhline(0, color=GREY, lw=0.6, zorder=0)
    return Picture.of(figure)


def term_trends(summaries: list[Summary]) -> Picture | None:
    """Of the terms that three visits or more have."""
    series = {
        label: [summary.terms.get(name, np.nan) for summary in summaries]
        for name, label in _TERM_TRENDS.items()
        if sum(name in summary.terms for summary in summaries) > 2
    }
    if not series:
        return None
    figure, axes = _by_visit(summaries, series)
    for ax in axes:
        ax.axhline(0, color=GREY, lw=0.6, zorder=0)
        ax.set(title=ax.get_ylabel(), ylabel="")
    return Picture.of(figure)


def _by_visit(summaries: list[Summary], series: dict[str, list[float]]) -> tuple[Figure, list[Any]]:
    rows, columns = (2, 2) if len(series) == 4 else (1, len(series))
    figure, axes = panels(rows, columns, 0.4 + 1.7 * rows, sharex=True)
    number = np.arange(1, len(summaries) + 1)
    states = np.array([summary.state for summary in summaries])
    size = np.clip(1500 / len(summaries), 5, 22)
    for ax, (label, values) in zip(axes, series.items(), strict=True):
        for state, colour, marker in (("good", BLUE, "o"), ("outlying", ORANGE, "D"), ("failed", RED, "X")):
            own, area = states == state, size if state == "good" else size / 2 + 15
            ax.scatter(
                number[own], np.array(values, float)[own], area, colour, marker=marker, lw=0, clip_on=False
            )
        ax.set(ylabel=label, xlim=(0, len(summaries) + 1))
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    for ax in axes[-columns:]:
        ax.set_xlabel("visit, as numbered in the table")
    return figure, axes


def size_magnitude(field: Field) -> Picture | None:
    drawn = field.candidates.rows
    if drawn is None or not len(drawn := drawn[np.isfinite(drawn.magnitude + drawn.fwhm)]):
        return None
    figure, (ax, bars) = panels(1, 2, 4.2, width_ratios=(3, 1))
    totals = {
        "": sum(summary.psf_stars for summary in field.summaries),
        **dict(field.rejections.most_common()),
    }
    colours = [_REJECTED.get(reason, GREY if reason else BLUE) for reason in totals]
    size = np.clip(12_000 / len(drawn), 1.5, 16)
    for reason, colour in zip(totals, colours, strict=True):
        own = drawn[drawn.rejection == reason]
        layer = 1 if colour == GREY else 2 if reason else 3
        ax.scatter(own.magnitude, own.fwhm, size, colour, lw=0, alpha=0.6 if reason else 0.85, zorder=layer)
    locus = np.median(drawn.fwhm[drawn.rejection == ""] if (drawn.rejection == "").any() else drawn.fwhm)
    low, high = np.quantile(drawn.fwhm, [0.002, 0.998])
    ax.set(
        yscale="log",
        ylim=(np.clip(low * 0.9, locus / 8, locus / 1.5), np.clip(high * 1.1, locus * 1.5, locus * 6)),
        xlabel=_magnitude_label(field),
        ylabel="FWHM / that of the visit's stars" if field.stacked else "FWHM (px)",
    )
    ticks = np.array([0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 5, 7, 10, 15, 20, 30, 50])
    ax.set_yticks(ticks[(ticks >= ax.get_ylim()[0]) & (ticks <= ax.get_ylim()[1])])
    ax.yaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())

    labels = [reason.replace("_", " ") or "PSF stars" for reason in totals]
    counts = list(totals.values())
    bars.bar_label(bars.barh(labels, counts, 0.6, color=colours), [f"{n:,}" for n in counts], padding=3)
    bars.set(xticks=[], xlim=(0, 1.35 * max(counts)), ylim=(max(len(labels), 8) - 0.5, -0.5))
    bars.spines[["bottom", "left"]].set_visible(False)
    bars.tick_params(left=False)
    return Picture.of(figure)


def residuals_against(field: Field, axis: str) -> Picture | None:
    """`axis` is one of EDGES."""
    binned, edges, stars = field.binned[axis], EDGES[axis], field.stars.rows
    if stars is None or not (binned["dt", "fitted"].count.any() or binned["dt", "reserved"].count.any()):
        return None
    stars = stars[(getattr(stars, axis) > edges[0]) & (getattr(stars, axis) < edges[-1])]
    has_term = any(f"{axis}_t" in summary.terms for summary in field.summaries)
    words = {"magnitude": _magnitude_label(field), "color": "colour", "peak": "peak (e⁻)"}[axis]
    figure, axes = panels(1, 3, 3.1, sharex=True)
    for ax, (name, values) in zip(axes, residuals(stars.dt, stars.de).items(), strict=True):
        ax.scatter(
            getattr(stars, axis), values, np.clip(2500 / (len(stars) + 1), 2, 12), FAINT, lw=0, zorder=0
        )
        ax.axhline(0, color=GREY, lw=0.6, zorder=1)
        reach = [np.quantile(np.abs(np.nan_to_num([0, *values])), 0.6 if len(stars) > 500 else 0.9)]
        for kind, share, style in (
            ("fitted", 0.42, {"fmt": "o", "color": INK, "label": "fitted"}),
            ("reserved", 0.58, {"fmt": "o", "color": ORANGE, "label": "reserved"}),
            ("without", 0.5, {"fmt": "-", "color": BLUE, "label": "without term", "elinewidth": 0}),
        )[: 2 + has_term]:
            bins = binned[name, kind]
            full = bins.count >= max(_MIN_STARS_IN_BIN, _MIN_SHARE_IN_BIN * bins.count.sum())
            rows = np.flatnonzero(bins.count)  # the line breaks at a bin between them that is not full
            rows = np.arange(rows[0], rows[-1] + 1) if len(rows) else rows
            mean, error = (np.where(full, each, np.nan)[rows] for each in (bins.mean.real, bins.error))
            ax.errorbar((edges[:-1] + share * np.diff(edges))[rows], mean, error, **style)
            reach += list(np.nan_to_num(np.abs(mean) + error / 2))
        limit = 1.15 * max(*reach, 1e-4)
        ax.set(title=_RESIDUALS[name], xlabel=words, ylim=(-limit, limit))
        if axis == "peak":
            ax.set_xscale("log")
    spacing = {"handletextpad": 0.3, "borderaxespad": 0, "columnspacing": 0.8, "handlelength": 1.2}
    axes[-1].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, **spacing)
    return Picture.of(figure)


def rho_statistics(rho: Rho) -> Picture:
    figure, (left, right) = panels(1, 2, 3.7, sharex=True)
    # Split as in the Dark Energy Survey's papers: errors squared, and errors times the PSF's own shape.
    for ax, numbers in ((left, (1, 3, 4)), (right, (2, 5))):
        for offset, (number, colour) in enumerate(zip(numbers, (BLUE, ORANGE, "#009e73"), strict=False)):
            fields = ", ".join(_FIELD_NAMES[name] for name in FIELDS[number])
            label = f"ρ{chr(ord('₀') + number)} = ⟨{fields}⟩"
            _signed_series(ax, rho.separation * 1.04**offset, *rho.statistic(number), colour, label)
        ax.set(xscale="log", yscale="log", xlabel=f"separation ({rho.unit})", xlim=rho.edges[[0, -1]])
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0.2)
    left.set_ylabel("|ρ|")
    return Picture.of(figure)


def _signed_series(ax: Any, x: Doubles, value: Doubles, noise: Doubles, colour: str, label: str) -> None:
    """On a log scale: open marks are negative, and the dotted line is the noise."""
    size, noise = (np.where(each > 0, each, np.nan) for each in (np.abs(value), noise))
    ax.plot(x, noise, ":", color=colour, lw=1)
    ax.plot(x, size, "o-", color=colour, lw=0.7, ms=5, label=label)
    ax.plot(x[value < 0], size[value < 0], "o", color=colour, mfc="white", ms=5)


def _magnitude_label(field: Field) -> str:
    return f"magnitude − that of a star at SNR {BRIGHT_SNR:.0f}" if field.stacked else "−2.5 log₁₀ flux"
