"""Whenever solve says converged, the answer is Clarabel's."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_apda as ta
from catalogue import flat, tv
from support import ADAPTIVE, blocky, difference_matrices, start_at

SHAPE = (2, 7, 6)
pytestmark = pytest.mark.filterwarnings("ignore::torch_apda.ConvergenceWarning")

# Each gives our penalty and CVXPY's, for data on a `scale`. None is changed by an offset.
PENALTIES = [
    lambda w, scale: (ta.TV(w * scale), lambda x: w * cp.sum(tv(x, SHAPE))),
    lambda w, scale: (
        ta.TV(w * scale, isotropic=False),
        lambda x: w * sum(cp.norm1(matrix @ x) for matrix in difference_matrices(SHAPE, 2)),
    ),
    lambda w, scale: (ta.TV(w * scale, 1), lambda x: w * cp.sum(tv(x, SHAPE, 1))),
    lambda w, scale: (
        ta.TV(w * scale, boundary="periodic"),
        lambda x: w * cp.sum(tv(x, SHAPE, periodic=True)),
    ),
    lambda w, scale: (
        ta.Penalty(ta.Gradient(), ta.Huber(w * scale, 0.05 * scale, 0)),
        lambda x: w / 0.1 * cp.sum(cp.huber(tv(x, SHAPE), 0.05)),
    ),
]


def outcome(seed):
    """Whether it converged, and the largest error at an ordinary pixel over the noise's size."""
    random = np.random.RandomState(seed)
    dtype = [torch.float32, torch.float64][random.rand() < 0.25]
    scale, steepness = 2.0 ** random.randint(-15, 15, 2)
    data, offset, hazard = blocky(*SHAPE, seed=seed), 0.0, seed % 4
    is_ordinary, size = torch.ones(SHAPE, dtype=torch.bool), 10 ** random.uniform(2, 6)
    if hazard == 1:
        offset = size
    elif hazard == 2:
        data[0, 3, 3], is_ordinary[0, 3, 3] = size, False
    elif hazard == 3:
        data[1], is_ordinary[1] = data[1] * size, False
    given = (scale * (data + offset)).to(dtype)
    curvature = torch.tensor(10 ** random.uniform(-random.choice([0, 2]), 0, SHAPE)).to(dtype)
    weight = 10 ** random.uniform(-2, -0.5)
    penalty, theirs = PENALTIES[seed % 5](weight, scale)
    penalty.weight *= steepness

    x = start_at(given * random.randint(2))
    optimizer = ADAPTIVE[random.randint(2)]([x], penalty, fused=bool(random.rand() < 0.8))
    result = ta.solve(
        optimizer, lambda: steepness * (curvature * (x - given).square()).sum() / 2, max_steps=600
    )
    # The rest hardly depends on how large the large values are, and Clarabel needs them moderate.
    tame = (given.double() / scale - offset).clamp(-300, 300)
    unknown = cp.Variable(data.numel())
    fit = flat(curvature.double()) @ cp.square(unknown - flat(tame)) / 2
    cp.Problem(cp.Minimize(fit + theirs(unknown))).solve(cp.CLARABEL)
    error = x.detach().double() / scale - offset - torch.tensor(unknown.value).view(SHAPE)
    return result.converged, error[is_ordinary].abs().max().item() / 0.1


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 120, 20))
def test_converged_means_right(first):
    errors = {
        seed: error for seed in range(first, first + 20) for done, error in [outcome(seed)] if done
    }
    assert {seed: error for seed, error in errors.items() if error > 0.05} == {}
    assert len(errors) >= 8


@pytest.mark.parametrize("kind", ADAPTIVE)
def test_where_precision_is_the_limit_solve_stops_and_says_so(kind):
    data = (blocky(12, 12) + 1e5).float()
    x = start_at(data)
    result = ta.solve(kind([x], ta.TV(0.1)), lambda: (x - data).square().sum())
    assert (result.reason, result.steps < 1000) == ("precision", True)
    assert "offset" in result.message


@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize("precision", ["highest", "high"])
def test_a_loss_rounded_as_tf32_stops_and_names_it_if_it_is_on(kind, precision):
    data, blur = blocky(12, 12, dtype=torch.float32), ta.Convolution(torch.ones(3, 3) / 9)
    x = start_at(data)

    def closure():
        error = blur(x.detach().half().float()) - data  # half precision has TF32's mantissa
        x.grad = blur(error.half().float())
        return error.square().sum() / 2

    torch.set_float32_matmul_precision(precision)
    try:
        result = ta.solve(kind([x], ta.TV(0.01)), closure)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert (result.reason, "TF32" in result.message) == ("stalled", precision == "high")
    assert "coarse arithmetic" in result.message


@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize("unit", [1e-3, 1.0, 30.0])
def test_a_blank_start_on_a_peak_or_a_saddle_is_not_called_converged(kind, unit):
    table = unit**2 * torch.randn(6, 2) @ torch.randn(2, 5)
    x, left, right = (start_at(torch.zeros(shape)) for shape in [(6, 5), (6, 2), (2, 5)])
    for params, loss in [
        ([x], lambda: (x.abs() - unit).square().sum()),
        ([left, right], lambda: (left @ right - table).square().sum()),
    ]:
        with pytest.warns(ta.ConvergenceWarning, match="maximum or a saddle"):
            assert not ta.solve(kind(params), loss).converged
        assert not any(map(torch.any, params))


@pytest.mark.slow
def test_rounding_is_not_blamed_for_a_preconditioner_that_all_but_freezes_some_entries():
    features, truth = torch.randn(50, 20) + torch.randn(50, 1), torch.randn(20)
    x, given = start_at(torch.zeros(20)), torch.tensor([1.0, 1e-9]).repeat_interleave(10)
    optimizer = ta.AcceleratedAPDA([x], regularizer=ta.L1(1e-3), preconditioner=given)
    ta.solve(optimizer, lambda: (features @ (x - truth)).square().mean(), max_steps=2000)
    torch.testing.assert_close(x.detach(), truth, atol=0.02, rtol=0)


@pytest.mark.parametrize("weight", [0.0, 1e-4])
def test_rounding_across_a_simplex_does_not_pass_for_kinks(weight):
    """Similar spectra bend far more across the simplex than within it."""
    bands = torch.linspace(0, 1, 50)[:, None]
    spectra = (
        0.4 + 0.2 * bands + 0.15 * (-((bands - torch.linspace(0.2, 0.8, 6)) ** 2) / 0.03).exp()
    )
    truth = (3 * torch.randn(6, 4, 4)).softmax(0).kron(torch.ones(1, 6, 6))
    cube = spectra @ truth.flatten(1) + 0.01 * torch.randn(50, 24 * 24)

    def solved(dtype):
        x = torch.full(truth.shape, 1 / 6, dtype=dtype, requires_grad=True)
        optimizer = ta.AcceleratedAPDA([x], ta.TV(weight, channel_dim=0), constraint=ta.Simplex(0))
        result = ta.solve(
            optimizer, lambda: (spectra.to(dtype) @ x.flatten(1) - cube).square().sum() / 2
        )
        return x.detach().double(), result

    (single, result), (double, _) = solved(torch.float32), solved(torch.float64)
    assert result.reason in ("converged", "precision"), result.message
    torch.testing.assert_close(single, double, atol=1e-3, rtol=0)
