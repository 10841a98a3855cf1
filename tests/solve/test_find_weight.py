"""Searching for a weight, by the noise level or on held-out data."""

from functools import partial

import numpy as np
import pytest
import torch

import torch_apda as ta
from common import gaussian_blur, photograph, psnr
from support import assert_identical, snapshot, start_at
from torch_apda._solve.find_weight import least_point

pytestmark = pytest.mark.filterwarnings("error")


def deblurring(weight, optimizer=ta.AcceleratedAPDA):
    truth, blur = photograph("camera", 32), gaussian_blur(1.0)
    observed, is_used = blur(truth) + 0.03 * torch.randn(32, 32), torch.rand(32, 32) < 0.85
    x, penalty = start_at(observed), ta.TV(weight)
    problem = optimizer([x], penalty), lambda: (blur(x) - observed)[is_used].square().sum()
    return (
        (*problem, penalty),
        lambda rows: (blur(x) - observed)[rows],
        is_used,
        lambda: psnr(x, truth),
    )


@pytest.mark.parametrize("start", [3e-4, pytest.param(3.0, marks=pytest.mark.slow)])
@pytest.mark.parametrize("by", ["noise", "held out"])
def test_find_weight_comes_near_the_best(start, by):
    problem, residual, is_used, score = deblurring(start)
    if by == "noise":
        weight = ta.find_weight(*problem, lambda: residual(is_used), noise=0.03)
        assert residual(is_used).square().mean().sqrt().item() == pytest.approx(0.03, rel=0.02)
    else:
        weight = ta.find_weight(*problem, lambda: residual(~is_used))
    found, scores = score(), []
    assert weight == problem[2].weight
    for problem[2].weight in np.geomspace(0.002, 0.05, 6):
        ta.solve(*problem[:2], tol=1e-3)
        scores.append(score())
    assert found > max(scores) - 1


@pytest.mark.parametrize(
    ("start", "by", "optimizer"),
    [
        (1e8, "held out", ta.APDA),
        (1e-10, "held out", ta.AcceleratedAPDA),
        (1e8, "noise", ta.AcceleratedAPDA),
        (1e-10, "noise", ta.APDA),
    ],
)
def test_a_start_on_a_plateau_does_as_well_as_a_good_one(start, by, optimizer):
    """The solves are cut short, so the misfit drifts from one to the next."""
    scores = []
    for weight in (start, 0.01):
        torch.manual_seed(0)
        problem, residual, is_used, score = deblurring(weight, optimizer)
        rows, noise = (is_used, 0.03) if by == "noise" else (~is_used, None)
        ta.find_weight(*problem, partial(residual, rows), noise=noise, tol=0, max_steps=30)
        scores.append(score())
    assert scores[0] > scores[1] - 0.5


@pytest.mark.parametrize("progress", [False, True])
def test_progress_is_shown_only_on_request(progress, capsys):
    problem, residual, is_used, _ = deblurring(0.01)
    options = {"noise": 0.03, "tol": 0, "max_steps": 20, "progress": progress}
    ta.find_weight(*problem, lambda: residual(is_used), **options)
    assert ("objective" in capsys.readouterr().err) == progress


def test_a_fall_that_ends_in_rounding_is_no_minimum():
    assert not least_point(lambda scale: max(scale, 1e-6), 1.0, 2.0)[1]
    assert least_point(lambda scale: scale + 1e-6 / scale, 1.0, 2.0)[1]


def test_a_search_that_fails_changes_nothing():
    problem, residual, is_used, _ = deblurring(0.01)
    before = snapshot(problem[0])
    with pytest.raises(ValueError, match="No weight gives"):
        ta.find_weight(*problem, lambda: residual(is_used), noise=5.0, max_steps=20)
    with pytest.raises(ValueError, match="leaves out"):
        ta.find_weight(*problem, lambda: residual(is_used), max_steps=20)
    with pytest.raises(ValueError, match="This TGV is not the optimizer's"):
        ta.find_weight(*problem[:2], ta.TGV(0.01), lambda: residual(is_used))
    assert_identical(snapshot(problem[0]), before)
    assert problem[2].weight == 0.01
