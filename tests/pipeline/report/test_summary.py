from collections import Counter

import numpy as np

from fpfpipe.report.camera import camera_of
from fpfpipe.report.summary import Summary, compare
from tests.pipeline.report import made_up


def summary(psf_stars=500, side=200, **values):
    camera = camera_of(made_up.visit([1], side))
    return Summary("a", counts=Counter(psf_stars=psf_stars), camera=camera, **values)


def test_only_visits_far_from_their_own_cameras_others_stand_out():
    rng = np.random.default_rng(0)
    night = [summary(rng.poisson(500), fwhm=rng.lognormal(1.2, 0.12), chi2=1.0) for _ in range(1000)]
    blurred, clouded = summary(fwhm=8.0), summary(60, fwhm=3.3)
    other_camera = summary(60, side=100, fwhm=8.0)
    compare([*night, blurred, clouded, other_camera])
    assert sum(bool(each.concerns) for each in night) <= 1
    assert [concern.split(" (")[0] for concern in blurred.concerns] == ["FWHM 8.00 px"]
    assert [concern.split(" (")[0] for concern in clouded.concerns] == ["PSF stars 60"]
    assert other_camera.state == "good"


def test_a_residual_is_a_concern_when_it_is_both_large_and_significant():
    record = made_up.visit([1], n_psf_stars=100)

    def concerns(mean, scatter):
        dt = np.random.default_rng(0).normal(mean, scatter, 100)
        return Summary.of(record, made_up.stars(100, dt=dt)).concerns

    assert concerns(0.05, 0.01) == ["δT/T is +0.051 ± 0.001"]
    assert concerns(0.005, 0.001) == concerns(0.03, 0.2) == []
