"""What goes on the page. Each part has a limit, so that the page's size does not grow with the store."""

import logging
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from fpfpipe.report import maps, plots
from fpfpipe.report.canvas import Picture, house_style
from fpfpipe.report.field import EDGES, Field, Stack
from fpfpipe.report.gallery import Portrait, gallery
from fpfpipe.report.stars import ccds_of, median
from fpfpipe.report.summary import Summary
from fpfpipe.report.terms import Spread, spreads
from fpfpipe.store.records import CcdRecord, Record
from fpfpipe.store.root import Store

log = logging.getLogger("fpfpipe")

MAX_ROWS = 2000  # of the table of visits
MAX_CLOSE_UPS = 5
MAX_CCD_ROWS = 250  # of one visit; LSSTCam has 189


@dataclass(frozen=True)
class Maps:
    """One camera's maps."""

    stack: Stack
    psf: Picture
    residuals: Picture | None
    fine_residuals: Picture | None
    offset: Picture | None


@dataclass(frozen=True)
class View:
    """The figures of a field, or of one visit."""

    field: Field
    ccds: list[tuple[Record, CcdRecord]]  # of a lone visit
    size_magnitude: Picture | None
    cameras: list[Maps]
    against: dict[str, Picture | None]  # the residuals, against each of EDGES
    terms: dict[str, list[Spread]]
    typical: list[Portrait]
    worst: list[Portrait]


@dataclass(frozen=True)
class Contents:
    """All that the template reads."""

    store: str
    settings: dict[str, dict[str, Any]]
    whole: View
    states: Counter[str]
    medians: dict[str, float]  # over the visits
    rows: list[tuple[int, Summary]]  # numbered from 1 by name; the failed first, then the outlying
    trends: Picture | None
    term_trends: Picture | None
    rho: Picture | None
    close_ups: dict[int, View]  # by the visit's number


def gather(store: Store) -> Contents:
    field = Field(store, store.visit_names(), with_rho=True)
    if field.lacks_treecorr:
        log.warning("The rho statistics are left out: install fpfpipe's extra 'rho', or pip install treecorr")
    summaries, config = field.summaries, store.config()
    rows = sorted(enumerate(summaries, 1), key=lambda row: (not row[1].failures, -len(row[1].concerns)))
    with house_style():
        return Contents(
            store=str(store),
            settings=config.sections() if config else {},
            whole=_view(field),
            states=Counter(summary.state for summary in summaries),
            medians={
                name: median(np.array([getattr(summary, name) for summary in summaries], float))
                for name in ("fwhm", "ellipticity", "offset")
            },
            rows=rows[:MAX_ROWS],
            trends=plots.trends(summaries) if sum(bool(each.psf_stars) for each in summaries) > 2 else None,
            term_trends=plots.term_trends(summaries),
            rho=plots.rho_statistics(field.rho) if field.rho and field.rho.n_stars else None,
            close_ups={
                number: _view(Field(store, [summary.visit], with_rho=False))
                for number, summary in (_worth_a_look(rows) if field.stacked else [])
            },
        )


def _worth_a_look(rows: list[tuple[int, Summary]]) -> list[tuple[int, Summary]]:
    """All of a few visits. Of many, those with the most concerns, and the good one of median seeing."""
    rows = [row for row in rows if row[1].stages]
    if len(rows) <= MAX_CLOSE_UPS:
        return rows
    good = sorted((row for row in rows if row[1].state == "good"), key=lambda row: row[1].fwhm)
    typical = good[len(good) // 2 :][:1]
    # One without stars has little to show.
    odd = sorted((row for row in rows if row[1].concerns), key=lambda row: not row[1].psf_stars)
    return odd[: MAX_CLOSE_UPS - len(typical)] + typical


def _view(field: Field) -> View:
    lone = field.summaries[0] if len(field.summaries) == 1 else None
    return View(
        field,
        list(ccds_of(field.store.visit(lone.visit)).values())[:MAX_CCD_ROWS] if lone and lone.stages else [],
        plots.size_magnitude(field),
        [
            Maps(
                stack,
                maps.psf_maps(stack.plane, field.stacked),
                maps.residual_maps(stack.plane),
                maps.fine_residual_maps(stack.fine) if stack.fine else None,
                maps.offset_maps(stack.plane),
            )
            for stack in field.stacks.values()
        ],
        {axis: plots.residuals_against(field, axis) for axis in EDGES},
        spreads([summary.terms for summary in field.summaries]),
        *gallery(field),
    )
