"""The dual sweeps, their shortcuts, and the gap that certifies them."""

import math

import numpy as np
import pytest
import torch

import torch_apda as ta
from catalogue import CASES, flat
from support import blocky, start_at
from torch_apda._denoise import denoiser

pytestmark = pytest.mark.filterwarnings("error")
F64 = torch.float64


@pytest.mark.parametrize(
    "name",
    ["isotropic_tv", "anisotropic_tv", "colour_tv", "spaced_volume", "weight_by_image", "tgv"],
)
def test_it_is_within_its_tolerance_of_clarabel(name):
    case = CASES[name]()
    parts, (solution, optimum) = case.parts, case.solve()
    penalty = 0.1 if "regularizer" in parts else parts.get("operator") or parts["penalties"][0]
    for tol in (1e-2, 1e-4):
        x = ta.denoise(case.start, penalty, tol=tol)
        assert case.solve(flat(x))[1] <= optimum * (1 + tol)
        assert np.linalg.norm(flat(x) - solution) <= (2 * tol) ** 0.5 * (x - case.start).norm()


@pytest.mark.parametrize("seed", range(8))
def test_exact_lines_and_levelled_regions_agree_with_plain_sweeps(seed):
    torch.manual_seed(seed)
    ndim, boundary = 1 + seed % 2, ["neumann", "periodic"][seed >= 6]
    data, weight = blocky(2, 9, 12, seed=seed), torch.rand(9, 12, dtype=torch.float64)
    options = {"isotropic": False, "boundary": boundary, "spacing": 0.5 + seed / 4}
    penalty, answers = ta.TV(weight / 3, ndim, **options), []
    curvature = torch.logspace(0, seed // 2, 12)
    for fused in (True, False):
        x = start_at(data)
        optimizer = ta.AcceleratedAPDA([x], penalty, fused=fused)
        ta.solve(optimizer, lambda x=x: (curvature * (x - data).square()).sum(), tol=1e-5)
        answers.append(x.detach())
    torch.testing.assert_close(*answers, atol=1e-3, rtol=0)


@pytest.mark.parametrize("hazard", ["offset", "hot pixel"])
def test_single_precision_does_not_spoil_the_certificate(hazard):
    data = blocky(16, 16, dtype=torch.float32) + 1e3 * (hazard == "offset")
    data[3, 3] += 1e5 * (hazard == "hot pixel")
    error = ta.denoise(data, 0.1) - ta.denoise(data.double(), 0.1, tol=1e-7)
    assert error.flatten()[60:].abs().max() < 3e-3


SPLIT = {
    "plain": ((40, 45), lambda weight: ta.TV(weight)),
    "colour last": ((30, 33, 2), lambda weight: ta.TV(weight, channel_dim=-1)),
    "periodic": ((2, 36, 35), lambda weight: ta.TV(weight, boundary="periodic", spacing=(1, 2))),
    "volume": ((30, 9, 11), lambda weight: ta.TV(weight, 3)),
    "Hessian": ((20, 23), lambda weight: ta.Hessian(weight / 5)),
    "periodic Hessian": ((18, 21), lambda weight: ta.Hessian(weight / 5, boundary="periodic")),
}


@pytest.mark.parametrize("name", SPLIT)
def test_a_splitting_certifies_what_sweeps_reach_later(name, monkeypatch):
    shape, make = SPLIT[name]
    data, penalty = blocky(*shape), make(1.0)
    monkeypatch.setattr(denoiser, "_TRIAL_SWEEPS", math.inf)
    swept = ta.denoise(data, penalty, tol=1e-5, max_sweeps=10**6)
    monkeypatch.setattr(denoiser, "_TRIAL_SWEEPS", 0)
    monkeypatch.setattr(denoiser, "_SPLITTING_ITERATIONS", 0)
    split = ta.denoise(data, penalty, tol=1e-5)
    assert not torch.equal(swept, split)
    values = [float((x - data).square().sum() / 2 + penalty(x)) for x in (swept, split)]
    assert values[1] == pytest.approx(values[0], rel=1e-5)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_a_huge_weight_gives_the_mean_in_single_precision(scale):
    data = blocky(96, 96, dtype=torch.float32) * scale
    x = ta.denoise(data, 100.0 * scale, max_sweeps=8000)
    assert (x - data.mean()).abs().max() < 2e-3 * scale


TGVS = {
    "signal": ((40,), F64, lambda: ta.TGV(0.2, ndim=1)),
    "colour": ((2, 7, 6), F64, lambda: ta.TGV(0.1, channel_dim=0, spacing=(2, 0.5))),
    "complex": ((6, 7), torch.complex128, lambda: ta.TGV(0.1, boundary="periodic")),
    "volume": ((4, 5, 3), F64, lambda: ta.TGV(0.05, ndim=3)),
    "stiff field": ((9, 8), F64, lambda: ta.TGV(0.05, 5.0)),
    "loose field": ((9, 8), F64, lambda: ta.TGV(1.0, 0.02)),
    "one row": ((1, 12), F64, lambda: ta.TGV(0.1)),
    "no weight": ((5, 5), F64, lambda: ta.TGV(0.0)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TGVS)
def test_tgv_by_splitting_agrees_with_the_optimizer(name):
    shape, dtype, make = TGVS[name]
    data, penalty = blocky(*shape) * (1 + 1j if dtype.is_complex else 1), make()
    x = start_at(data)
    optimizer = ta.AcceleratedAPDA([x], penalty)
    ta.solve(optimizer, lambda: (x - data).abs().square().sum() / 2, tol=1e-6, max_steps=5000)
    for tol in (1e-3, 3e-5):
        error = ta.denoise(data, penalty, tol=tol) - x
        assert error.norm() <= (2 * tol) ** 0.5 * (x - data).norm() + 1e-5


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_tgv_scales_with_the_data(scale):
    data = blocky(20, 21, dtype=torch.float32)
    scaled = ta.denoise(data * scale, ta.TGV(0.1 * scale)) / scale
    torch.testing.assert_close(scaled, ta.denoise(data, ta.TGV(0.1)), atol=3e-3, rtol=0)
    assert torch.equal(ta.denoise(0 * data + scale, ta.TGV(0.1)), 0 * data + scale)


def test_tgv_with_a_weight_map_does_not_trust_the_estimated_gap():
    assert denoiser.Denoiser.has_gap(ta.TGV(0.1))
    assert not denoiser.Denoiser.has_gap(ta.TGV(0.1, torch.eye(5)))
