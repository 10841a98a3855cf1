"""The dual sweeps, their shortcuts, and the gap that certifies them."""

import numpy as np
import pytest
import torch

import torch_apda as ta
from catalogue import CASES, flat
from support import blocky, start_at

pytestmark = pytest.mark.filterwarnings("error")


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
