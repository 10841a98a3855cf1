"""Gradients through the solver, against finite differences."""

import numpy as np
import pylops
import pytest
import torch

import torch_apda as ta
from common import photograph
from support import blocky

DATA, TRUTH = blocky(5, 6), blocky(5, 6, noise=0)
KERNEL = torch.tensor([[0.1, 0.1], [0.7, 0.1]], dtype=torch.float64)
PARTS = {
    "tv": lambda weight: {"operator": ta.Gradient(), "regularizer": ta.L21(weight)},
    "anisotropic": lambda weight: {"penalties": [ta.TV(weight, isotropic=False)]},
    "by pixel": lambda weight: {"penalties": [ta.TV(weight * (1 + TRUTH))]},
    "tgv": lambda weight: {"penalties": [ta.TGV(weight, 0.7 * weight)]},  # both terms are active
    "boxed": lambda weight: {"penalties": [ta.TV(weight)], "constraint": ta.Box(weight, 0.5)},
    "Hessian": lambda weight: {"penalties": [ta.Hessian(weight / 3)]},
    "ball": lambda weight: {"constraint": ta.L1Ball(100 * weight)},
    "simplex": lambda weight: {"constraint": ta.Simplex(0, total=30 * weight)},
    "lasso": lambda weight: {"constraint": ta.L1(weight)},
    "spectrum": lambda weight: {"operator": ta.FFT(), "regularizer": ta.L1(weight)},
    "wavelet": lambda weight: {"operator": ta.Wavelet("haar", 1), "regularizer": ta.L1(weight)},
    "shifted": lambda weight: {"regularizer": ta.Shifted(ta.Huber(0.1, 0.2), weight)},
    "operator": lambda weight: {
        "operator": ta.Convolution(KERNEL - weight),
        "regularizer": ta.L2(0.5),
    },
}


def error(name, weight, data, **options):
    blur = ta.Convolution(KERNEL)
    options = PARTS[name](weight) | {"tol": 1e-9} | options
    x = ta.differentiable_solve(lambda x: (blur(x) - data).cosh().sum(), data, **options)
    return (x - TRUTH).square().sum()


@pytest.mark.filterwarnings("error::torch_apda.ConvergenceWarning")
@pytest.mark.parametrize("name", PARTS)
def test_gradients_match_finite_differences(name):
    weight = torch.tensor(0.03, dtype=torch.float64, requires_grad=True)
    data, direction, step = DATA.clone().requires_grad_(), torch.randn_like(DATA), 1e-5
    error(name, weight, data).backward()
    with torch.no_grad():
        by_weight = error(name, weight + step, data) - error(name, weight - step, data)
        by_data = error(name, weight, data + step * direction) - error(
            name, weight, data - step * direction
        )
    assert weight.grad.item() == pytest.approx(by_weight.item() / (2 * step), rel=2e-3, abs=1e-5)
    assert (data.grad * direction).sum().item() == pytest.approx(
        by_data.item() / (2 * step), rel=2e-3, abs=1e-5
    )


def test_complex_data():
    def solution(data):
        loss = lambda x: (x - data).abs().square().sum()  # noqa: E731
        return ta.differentiable_solve(loss, torch.zeros_like(data), ta.TV(0.3, 1), tol=1e-10)

    data = torch.randn(4, dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(solution, data, eps=1e-5, atol=1e-3, fast_mode=True)


def test_the_graph_does_not_grow_with_the_steps():
    def nodes(tol):
        weight = torch.tensor(0.03, requires_grad=True)
        seen, waiting = set(), [error("tv", weight, DATA, tol=tol).grad_fn]
        while waiting:
            node = waiting.pop()
            if node is not None and node not in seen:
                seen.add(node)
                waiting += [child for child, _ in node.next_functions]
        assert weight.grad is None
        return len(seen)

    assert nodes(1e-2) == nodes(1e-9)


def test_nothing_to_differentiate_gives_a_plain_tensor():
    assert not error("tv", 0.03, DATA).requires_grad


def test_a_backward_pass_cut_short_warns():
    with pytest.warns(ta.ConvergenceWarning, match="Not converged"):
        value = error("tv", torch.tensor(0.03, requires_grad=True), DATA, max_steps=5)
    with pytest.warns(ta.ConvergenceWarning, match="gradient of differentiable_solve"):
        value.backward()


@pytest.mark.filterwarnings("error::torch_apda.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "make", "tol"),
    [
        ("camera", ta.TGV, 1e-4),
        ("coins", ta.TV, 1e-6),
        ("text", lambda w: ta.TV(w, isotropic=False), 1e-6),
    ],
    ids=["TGV", "TV", "anisotropic"],
)
def test_gradients_on_photographs(name, make, tol):
    truth = photograph(name, 32).double()
    noisy = truth + 0.1 * torch.randn_like(truth)

    def error_at(weight):
        x = ta.differentiable_solve(
            lambda x: 0.5 * (x - noisy).square().sum(), noisy, make(weight), tol=tol
        )
        return (x - truth).square().sum()

    weight = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    error_at(weight).backward()
    assert weight.grad.item() == pytest.approx(
        (error_at(0.1 + 5 * tol) - error_at(0.1 - 5 * tol)).item() / (10 * tol), rel=0.02
    )


MATRIX = np.random.default_rng(0).normal(size=(12, 6))


class CoshInNumPy(torch.autograd.Function):
    """Its backward pass follows its argument in the graph, and not the saved point."""

    @staticmethod
    def forward(context, x):
        context.point = x.detach().numpy()
        return torch.tensor(np.cosh(context.point))

    @staticmethod
    def backward(context, outer):
        return outer * torch.tensor(np.sinh(context.point))


class Once(torch.autograd.Function):
    forward = staticmethod(lambda context, x: 2 * x)
    backward = staticmethod(torch.autograd.function.once_differentiable(lambda _, y: 2 * y))


def slope_of_ridge(loss):
    weight = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    x = ta.differentiable_solve(loss, torch.zeros(6).double(), None, ta.SquaredL2(weight), tol=1e-8)
    return torch.autograd.grad(x.sum(), weight)[0]


@pytest.mark.parametrize(
    "loss",
    [
        lambda x: (pylops.TorchOperator(pylops.MatrixMult(MATRIX)).apply(x) - 1).square().sum(),
        lambda x: CoshInNumPy.apply(x - 1).sum() + x.square().sum(),
        lambda x: (Once.apply(x) - 1).square().sum(),
        lambda x: (x * (x.detach() - 1)).sum(),
        lambda x: (x - 1).square().sum() + 1e-4 * Once.apply(x).square().sum(),
    ],
    ids=["PyLops", "NumPy", "once differentiable", "a gradient by hand", "a faint part"],
)
def test_a_loss_with_no_second_derivative_is_refused(loss):
    with pytest.raises(ValueError, match="twice differentiable"):
        slope_of_ridge(loss)


def test_the_cure_that_the_refusal_names_works():
    operator = ta.Compose(pylops.MatrixMult(MATRIX))
    found = slope_of_ridge(lambda x: (operator(x) - 1).square().sum())
    expected = slope_of_ridge(lambda x: (torch.tensor(MATRIX) @ x - 1).square().sum())
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=0)


@pytest.mark.parametrize("offset", [0.0, 1e3])
@pytest.mark.parametrize("term", ["huber", "cauchy", "hinge"])
def test_a_loss_whose_curvature_jumps_is_not_refused(term, offset):
    def loss(x):
        misfit = x - (DATA + offset).float()
        return {
            "huber": lambda: torch.nn.functional.huber_loss(misfit, 0 * misfit, "sum", 0.05),
            "cauchy": lambda: misfit.square().log1p().sum(),
            "hinge": lambda: (misfit.square() + misfit.relu().square()).sum(),
        }[term]()

    weight = torch.tensor(0.01, requires_grad=True)
    assert ta.differentiable_solve(loss, (DATA + offset).float(), ta.TV(weight)).requires_grad
