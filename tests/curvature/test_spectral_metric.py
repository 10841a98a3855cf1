"""The spectral metric: where it is used, what it saves, and that the minimiser is the same."""

import copy

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F

import torch_apda as ta
from catalogue import flat, matrix_of, total_length, tv
from lattices import first_differences, hessian_entries
from support import ADAPTIVE, assert_identical, blocky, difference_matrices, run, start_at
from torch_apda._curvature import spectral, weighting

pytestmark = pytest.mark.filterwarnings("error")


def periodic_blur(x, axes=(-2, -1)):
    for axis in axes * 3:
        x = (x.roll(1, axis) + 2 * x + x.roll(-1, axis)) / 4
    return x


def padded_blur(mode):
    def blur(x):
        line = torch.tensor([1.0, 6, 15, 20, 15, 6, 1]).to(x) / 64
        padded = F.pad(x[None], [3] * 4, mode)
        return F.conv2d(padded, torch.outer(line, line)[None, None])[0]

    return blur


def deblurring(shape=(24, 27), dtype=torch.float64, blur=periodic_blur, scale=1.0, **options):
    truth = blocky(*shape, noise=0).to(dtype) * (1 + 0.5j if dtype.is_complex else 1)
    seen = blur(truth)
    seen = (seen + 0.01 * torch.randn(seen.shape, generator=torch.manual_seed(3))) * scale
    x = start_at(torch.full_like(truth, scale / 10))
    optimizer = ta.AcceleratedAPDA([x], **{"operator": ta.TV(1e-3 * scale)} | options)
    return x, optimizer, lambda: (blur(x) - seen).abs().square().sum() / 2, seen


def is_spectral(optimizer):
    return any("spectrum" in state for state in optimizer.state.values())


def objectives(steps, **options):
    _, optimizer, loss, _ = deblurring(**options)
    values = []
    for _ in range(steps):
        run(optimizer, loss, 1)
        values.append(loss().item() + optimizer.penalty())
    return np.minimum.accumulate(values)


MAP = torch.linspace(5e-4, 2e-3, 11, dtype=torch.float64)
SMALL = (10, 11)
HOLED = np.arange(110).reshape(SMALL) != 37
AGAINST_CVXPY = {
    "periodic blur": ({}, lambda x: 1e-3 * cp.sum(tv(x, SMALL))),
    "zero border": ({"blur": padded_blur("constant")}, lambda x: 1e-3 * cp.sum(tv(x, SMALL))),
    "box": ({"constraint": ta.Box(0.05, 0.5)}, lambda x: 1e-3 * cp.sum(tv(x, SMALL))),
    "no history": ({"history_size": 0}, lambda x: 1e-3 * cp.sum(tv(x, SMALL))),
    "sparsity too": (
        {"penalties": [ta.Penalty(None, ta.L1(1e-3))]},
        lambda x: 1e-3 * (cp.sum(tv(x, SMALL)) + cp.norm1(x)),
    ),
    "half the rate": ({"lr": 0.5}, lambda x: 1e-3 * cp.sum(tv(x, SMALL))),
    "weight map": ({"operator": ta.TV(MAP)}, lambda x: np.tile(MAP, 10) @ tv(x, SMALL)),
    "periodic, spaced": (
        {"operator": ta.TV(1e-3, boundary="periodic", spacing=(2, 0.5))},
        lambda x: 1e-3 * cp.sum(tv(x, SMALL, periodic=True, spacing=(2, 0.5))),
    ),
    "by axis, in a mask": (
        {"operator": ta.TV(1e-3, dim=(1, 0), boundary=("periodic", "neumann"), mask=HOLED)},
        lambda x: 1e-3 * total_length(x, first_differences(SMALL, (1, 0), None, [1], HOLED)),
    ),
    "Hessian": (
        {"operator": ta.Hessian(1e-3)},
        lambda x: 1e-3 * total_length(x, hessian_entries(SMALL, (0, 1))),
    ),
    "Huber": (
        {"operator": ta.Gradient(), "regularizer": ta.Huber(1e-3, 0.05)},
        lambda x: sum(cp.sum(cp.huber(d @ x, 0.05)) for d in difference_matrices(SMALL, 2)) / 100,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("name", AGAINST_CVXPY)
def test_it_reaches_clarabels_minimum(name, fused):
    options, penalty = AGAINST_CVXPY[name]
    x, optimizer, loss, seen = deblurring(SMALL, fused=fused, **options)
    run(optimizer, loss, 12)
    assert is_spectral(optimizer)
    assert ta.solve(optimizer, loss, tol=1e-5, max_steps=500).converged

    blur, v = options.get("blur", periodic_blur), cp.Variable(x.numel())
    matrix = matrix_of(lambda row: blur(torch.tensor(row)).numpy(), SMALL)
    objective = cp.sum_squares(matrix @ v - flat(seen)) / 2 + penalty(v)
    box = [v >= 0.05, v <= 0.5] if name == "box" else []
    least = cp.Problem(cp.Minimize(objective), box).solve(cp.CLARABEL)
    v.value = flat(x)
    assert objective.value == pytest.approx(least, rel=2e-5)
    assert all(side.value(0) for side in box)


KINDS = {
    "single precision": {"dtype": torch.float32},
    "tiny units": {"dtype": torch.float32, "scale": 1e-12},
    "huge units": {"dtype": torch.float32, "scale": 1e12},
    "complex": {"dtype": torch.complex64},
    "TGV": {"operator": ta.TGV(1e-3)},
    "wavelets": {"operator": ta.Wavelet("haar", 2), "regularizer": ta.L1(1e-4), "shape": (24, 28)},
    "sparsity too": {"penalties": [ta.Penalty(None, ta.L1(1e-4))]},
    "own operator": {"operator": lambda x: x.diff(2), "regularizer": ta.L1(1e-4)},
    "no penalty": {"operator": None, "blur": lambda x: periodic_blur(x) + x / 30},
    "batch": {"shape": (2, 21, 16)},
    "TV across frames": {
        "shape": (3, 21, 16),
        "operator": ta.TV(1e-3, dim=0),
        "blur": lambda x: periodic_blur(x) + x / 30,
    },
    "bounded TV": {"operator": ta.TV(bound=14.0)},
    "L1 ball": {"constraint": ta.L1Ball(180.0)},
    "pinned": {"penalties": [ta.Penalty(None, ta.L1([np.inf, *[0] * 26]))]},
    "non-negative": {"constraint": ta.NonNegative()},
    "zero border": {"blur": padded_blur("constant")},
    "signal": {
        "shape": (301,),
        "blur": lambda x: periodic_blur(x, (0, 0, 0)),
        "operator": ta.TV(1e-3, 1),
    },
    "volume": {
        "shape": (9, 12, 11),
        "blur": lambda x: periodic_blur(x, (0, 1, 2)),
        "operator": ta.TV(3e-4, 3),
    },
    "colour last": {
        "shape": (17, 20, 3),
        "blur": lambda x: periodic_blur(x, (0, 1)),
        "operator": ta.TV(1e-3, channel_dim=-1),
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_it_needs_far_fewer_gradients(name, monkeypatch):
    ours = objectives(30, history_size=0, **KINDS[name])
    monkeypatch.setattr(spectral, "_LEAST_RANGE", np.inf)
    diagonal = objectives(45, history_size=0, **KINDS[name])
    assert ours[-1] < diagonal[-1]


@pytest.mark.parametrize("name", ["batch", "non-negative", "zero border", "colour last", "volume"])
def test_the_kernels_agree_with_the_plain_path(name):
    ends = []
    for fused in (True, False):
        x, optimizer, loss, _ = deblurring(fused=fused, **KINDS[name])
        run(optimizer, loss, 11)
        assert is_spectral(optimizer)
        ends.append((x, *optimizer.duals))
    torch.testing.assert_close(*ends, atol=1e-7, rtol=0)


@pytest.mark.parametrize("history_size", [None, 0])
@pytest.mark.parametrize("name", ["non-negative", "zero border"])
def test_a_run_resumes_bit_for_bit_at_every_step(name, history_size):
    x, optimizer, loss, _ = deblurring(history_size=history_size, **KINDS[name])
    twin, _, twin_loss, _ = deblurring(**KINDS[name])
    for _ in range(14):
        resumed = ta.AcceleratedAPDA([twin], ta.TV(1e-3), constraint=KINDS[name].get("constraint"))
        resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
        run(optimizer, loss, 1)
        run(resumed, twin_loss, 1)
        assert_identical((x, *optimizer.duals), (twin, *resumed.duals))
    assert is_spectral(resumed)


UNSUITED = {
    "inpainting": {"blur": lambda x: x * (blocky(24, 27) * 1e3 % 1 < 0.4)},
    "slight blur": {"blur": lambda x: 0.9 * x + 0.1 * periodic_blur(x)},
}


@pytest.mark.parametrize("name", UNSUITED)
def test_it_is_not_used_where_it_does_not_suit(name):
    _, optimizer, loss, _ = deblurring(**UNSUITED[name])
    for _ in range(12):
        run(optimizer, loss, 1)
        assert not is_spectral(optimizer)


@pytest.mark.slow
@pytest.mark.parametrize("change", ["loss", "restart", "penalty", "parameter"])
def test_a_change_in_mid_run_still_leads_to_the_minimiser(change):
    x, optimizer, loss, seen = deblurring(SMALL)
    run(optimizer, loss, 12)
    assert is_spectral(optimizer)
    if change == "penalty":
        optimizer.param_groups[0]["operator"] = ta.TGV(1e-3)
    elif change == "parameter":
        optimizer.add_param_group({"params": [start_at(seen)]})
    elif change == "restart":
        optimizer.restart()

    def denoising_loss():
        return (x - seen).square().sum() / 2

    assert ta.solve(optimizer, denoising_loss, tol=1e-5).converged
    expected = ta.denoise(seen, optimizer.param_groups[0]["operator"], tol=1e-5)
    torch.testing.assert_close(x.detach(), expected, atol=2e-4, rtol=0)


@pytest.mark.slow
def test_a_long_run_in_single_precision_stays_at_the_minimum():
    _, optimizer, loss, _ = deblurring(dtype=torch.float32)
    run(optimizer, loss, 60)
    early = loss().item() + optimizer.penalty()
    run(optimizer, loss, 200)
    optimizer.eval()
    assert loss().item() + optimizer.penalty() == pytest.approx(early, rel=2e-5)
    assert ta.solve(optimizer, loss).converged


def test_only_the_unseen_margin_of_a_cropped_blur_gets_long_steps():
    x, optimizer, loss, _ = deblurring((40, 40), blur=lambda x: periodic_blur(x)[5:-5, 5:-5])
    run(optimizer, loss, 16)
    metric = optimizer.state[x]["metric"]
    assert metric[0, 0] > 5 * metric[8:-8, 8:-8].max()
    x, optimizer, loss, _ = deblurring((64, 64), blur=lambda x: F.avg_pool2d(x[None], 4))
    run(optimizer, loss, 16)
    assert "metric" not in optimizer.state[x]


def test_solve_converges_in_single_precision_with_an_offset():
    x, optimizer, _, seen = deblurring(dtype=torch.float32)
    x.data += 20
    assert ta.solve(
        optimizer, lambda: (periodic_blur(x) - seen - 20).square().sum() / 2, tol=1e-3
    ).converged
    exact, optimizer, loss, _ = deblurring()
    ta.solve(optimizer, loss)
    torch.testing.assert_close(x.double() - 20, exact, atol=0.02, rtol=0)


def test_a_rate_of_zero_holds_the_image_still_and_a_small_one_slows_it():
    ends = []
    for rate in (1.0, 1e-3):
        x, optimizer, loss, _ = deblurring()
        run(optimizer, loss, 10)
        optimizer.param_groups[0]["lr"], before = 0.0, x.detach().clone()
        run(optimizer, loss, 3)
        assert torch.equal(x, before)
        optimizer.param_groups[0]["lr"] = rate
        run(optimizer, loss, 5)
        assert is_spectral(optimizer)
        ends.append(x.detach())
    assert (ends[1] - ends[0]).norm() > (ends[0] - before).norm() / 2


def test_a_loss_that_is_entrywise_is_not_transformed_at_all(monkeypatch):
    monkeypatch.setattr(spectral.weighting, "estimate", None)
    _, optimizer, loss, _ = deblurring(blur=lambda x: x * torch.linspace(0.1, 1, 27))
    run(optimizer, loss, 20)
    assert optimizer._engine.stepper.schedule.count


def shaded(x):
    """As under attenuation, the loss sees one side of the image far better than the other."""
    return periodic_blur(x * torch.logspace(-1, 1, x.shape[-1], dtype=x.dtype))


def test_the_weighting_is_found_and_saves_gradients(monkeypatch):
    x, optimizer, loss, _ = deblurring((32, 40), blur=shaded)
    run(optimizer, loss, 30)
    weights = optimizer.state[x]["metric"].rsqrt().mean(0)
    assert 10 < weights[33] / weights[6] < 50  # 24, in truth
    weighted = objectives(30, shape=(32, 40), blur=shaded)
    monkeypatch.setattr(weighting, "_TOLL", np.inf)
    assert weighted[-1] < objectives(60, shape=(32, 40), blur=shaded)[-1]


def test_pixels_outside_a_coil_map_get_long_steps(monkeypatch):
    down, across = torch.meshgrid(*2 * [torch.linspace(-1, 1, 48).double()], indexing="ij")
    is_seen = down**2 + across**2 < 0.6
    options = {"shape": (48, 48), "blur": lambda x: periodic_blur(is_seen * x) + is_seen * x / 10}
    x, optimizer, loss, _ = deblurring(**options)
    run(optimizer, loss, 12)
    metric = optimizer.state[x]["metric"]
    assert metric[~is_seen].median() > 100 * metric[is_seen].median()
    masked = objectives(16, **options)
    monkeypatch.setattr(weighting, "_UNSEEN", 1.0)
    assert masked[-1] < objectives(30, **options)[-1]


def test_a_weighting_that_the_steps_do_not_bear_out_is_left_out(monkeypatch):
    for is_judged in (True, False):
        x, optimizer, loss, _ = deblurring((32, 40), blur=lambda x: periodic_blur(x)[::2, ::2])
        run(optimizer, loss, 9)
        assert is_spectral(optimizer)
        assert ("metric" not in optimizer.state[x]) == is_judged
        monkeypatch.setattr(weighting, "_TOLL", -1.0)


def test_the_weighting_follows_the_image_where_the_curvature_does():
    """A relative-difference prior, as in PET, is stiffest where the image is dark."""
    truth = 0.002 + 5.0 * (torch.rand(8, 8).kron(torch.ones(5, 5)).double() > 0.5)
    counts, x = torch.poisson(20 * periodic_blur(truth) + 1), start_at(truth)

    def loss():
        mean, pairs = 20 * periodic_blur(x) + 1, [(x[1:], x[:-1]), (x[:, 1:], x[:, :-1])]
        prior = sum(((a - b) ** 2 / (a + b + 0.01)).sum() for a, b in pairs)
        return (mean - counts * mean.log()).sum() + 3 * prior

    optimizer = ta.AcceleratedAPDA([x], constraint=ta.NonNegative())
    run(optimizer, loss, 8)
    logs = torch.stack([optimizer.state[x]["metric"].log(), x.detach().add(0.01).log()])
    assert is_spectral(optimizer)
    assert logs.flatten(1).corrcoef()[0, 1] > 0.8


@pytest.mark.parametrize("has_own_group", [False, True])
def test_an_unknown_in_other_units_beside_the_image(has_own_group):
    """With no penalty the minimiser is that of a linear system."""
    shape, ramp = (16, 18), torch.linspace(-1, 1, 18).double()
    seen = periodic_blur(blocky(*shape)) + ramp

    def residuals(x, slope):
        misfit = periodic_blur(x) + 300 * slope * ramp - seen
        return torch.cat([misfit.flatten(), x.flatten() / 50])

    x, slope = start_at(0 * seen), start_at(seen.new_zeros(1))
    params = [{"params": [x]}, {"params": [slope]}] if has_own_group else [x, slope]
    optimizer = ta.AcceleratedAPDA(params)
    run(optimizer, lambda: residuals(x, slope).square().sum(), 20)
    assert is_spectral(optimizer)
    assert ta.solve(optimizer, lambda: residuals(x, slope).square().sum(), max_steps=200).converged
    jacobians = torch.autograd.functional.jacobian(residuals, (0 * seen, seen.new_zeros(1)))
    matrix = torch.cat([part.flatten(1) for part in jacobians], 1)
    exact = torch.linalg.lstsq(matrix, -residuals(0 * seen, 0)[:, None]).solution.flatten()
    torch.testing.assert_close(x.detach().flatten(), exact[:-1], atol=2e-3, rtol=0)


@pytest.mark.parametrize("fused", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_large_weight_is_solved_in_few_steps(fused):
    x, optimizer, loss, _ = deblurring((96, 80), torch.float32, operator=ta.TV(3.0), fused=fused)
    run(optimizer, loss, 15)
    assert ta.solve(optimizer, loss, max_steps=50).converged
    assert x.round(decimals=2).unique().numel() < 40


def test_it_is_dropped_where_only_sweeps_would_help():
    _, optimizer, loss, _ = deblurring((64, 64), operator=ta.TGV(3.0))
    history = [run(optimizer, loss, 1) or is_spectral(optimizer) for _ in range(25)]
    assert any(history)
    assert not history[-1]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize("constraint", [ta.Ball(4.0), ta.Nuclear(0.1)], ids=["ball", "nuclear"])
def test_a_prox_that_couples_entries_may_be_set_once_they_have_steps_of_their_own(kind, constraint):
    values = []
    for steps in (0, 40):
        x, _, loss, _ = deblurring((16, 20), blur=shaded)
        optimizer = kind([x], ta.TV(0.01))
        run(optimizer, loss, steps)
        assert ("metric" in optimizer.state[x]) == bool(steps)
        optimizer.param_groups[0]["constraint"] = constraint
        ta.solve(optimizer, loss, tol=0, max_steps=600 if kind is ta.APDA else 80)
        values.append(loss().item() + optimizer.penalty())
    assert values[1] == pytest.approx(values[0], rel=2e-3)


def test_parameters_of_two_precisions_share_their_pairs():
    ends = []
    for dtype in (torch.float32, torch.float64):
        x, _, _, seen = deblurring(dtype=torch.float32)
        gain = start_at(torch.zeros((), dtype=dtype))
        optimizer = ta.AcceleratedAPDA(
            [{"params": [x], "operator": ta.TV(1e-3)}, {"params": [gain]}]
        )

        def loss(x=x, gain=gain, seen=seen):
            return (periodic_blur(x) + gain - seen).square().sum() + 50 * (gain - 0.2) ** 2

        run(optimizer, loss, 70)
        assert optimizer.state[gain]["pairs"][1].any()
        ends.append(loss().item() + optimizer.penalty())
    assert ends[1] == pytest.approx(ends[0], rel=1e-3)
