"""Bad input gets an error that names its cause, and nothing is lost."""

import math

import numpy as np
import pytest
import torch
from torch import nn

import torch_apda as ta
from support import OPTIMIZERS, assert_identical, blocky, build, run, snapshot, start_at
from torch_apda import L1, L21, Gradient


class WrongAdjoint(nn.Module):
    def forward(self, x):
        return x.roll(1, -1) - x

    def adjoint(self, y):
        return y.roll(1, -1) - y


class WrongAtTheEdge(Gradient):
    def adjoint(self, y):
        return Gradient(boundary="periodic").adjoint(y)


class Understated(nn.Module):
    norm_bound = 1.0

    def forward(self, x):
        return 3 * x


def with_l1(operator):
    return lambda: {"operator": operator, "regularizer": L1(0.1)}


PARTS = {
    "not linear.*bias": with_l1(nn.Linear(7, 3)),
    "not linear.*activations": with_l1(nn.ReLU()),
    "not linear.*dropout": with_l1(nn.Dropout()),
    "not linear: A": with_l1(lambda x: x.clamp(-100, 100)),
    "adjoint is wrong": with_l1(WrongAdjoint()),
    "is wrong.*Correct": with_l1(WrongAtTheEdge()),
    "autograd's adjoint.*failed": with_l1(lambda x: torch.tensor(x.detach().numpy() * 2)),
    "autograd's adjoint.*wrong": with_l1(lambda x: x + x.detach()),
    "norm_bound is 1, but": with_l1(Understated()),
    "operator_norm is 1, but": lambda: with_l1(Gradient())() | {"operator_norm": 1.0},
    "operator_norm must be": lambda: with_l1(Gradient())() | {"operator_norm": -1.0},
    "shape \\(4, 5\\), which does not fit": with_l1(torch.ones(4, 5)),
    "failed on its input \\(shape": with_l1(nn.Linear(3, 3, bias=False)),
    "has dtype torch.float64": with_l1(torch.ones(4, 6, dtype=torch.float64)),
    "dtype torch.float32": with_l1(nn.Linear(7, 3, bias=False).double()),
    "device": with_l1(nn.Linear(7, 3, bias=False, device="meta")),
    "device cpu|device, cpu": with_l1(torch.ones(4, 6, device="meta")),
    "NaN or infinity at zero": with_l1(torch.full((4, 6), math.nan)),
    "at least 3 axes": with_l1(Gradient(3)),
    "must return a tensor": with_l1(lambda x: 1.0),
    "not a linear operator": with_l1(1e-3),
    "The arguments are": lambda: {"operator": L1(0.1)},
    "not the class": with_l1(Gradient),
    "needs a regularizer": lambda: {"operator": Gradient()},
    "it has no prox": lambda: {"regularizer": lambda x: x.abs().sum()},
    "has no proximal map": lambda: {"regularizer": ta.Regularizer()},
    "must return a tensor with the shape": lambda: {"constraint": ta.Prox(lambda x, step: x[0])},
    "returns NaN": lambda: {"regularizer": ta.Prox(lambda x, step: x.sqrt())},
    "non-negative": lambda: {"regularizer": L1(-0.1)},
    "weight must be real and non-negative": lambda: {"operator": ta.TV(torch.tensor([1.0, -1.0]))},
    "must be finite": lambda: {"regularizer": L21(math.nan)},
    "number or a tensor": lambda: {"regularizer": L1("0.1")},
    "does not broadcast": lambda: {"regularizer": L1(torch.ones(5))},
    "does not broadcast to its": lambda: {"regularizer": L1(torch.ones(2, 6, 7))},
    "broadcast to the lengths": lambda: {"operator": ta.TV(torch.ones(2, 6, 7))},
    "weight is on device meta": lambda: {"regularizer": L1(torch.ones(7, device="meta"))},
    "out of range": lambda: {"regularizer": L21(0.1, dim=2)},
    "channel_dim=-1": lambda: {"operator": ta.TV(0.1, 2, channel_dim=-1)},
    "its 7 groups": lambda: {"regularizer": ta.GroupL1(torch.ones(3), range(7))},
    "Box is empty": lambda: {"constraint": ta.Box(1.0, 0.0)},
    "empty: low": lambda: {"constraint": ta.Box(torch.arange(7.0), 3.0)},
    "target is complex": lambda: {"regularizer": ta.Point(1j)},
    "does not hold": lambda: {"penalties": [ta.TV(0.1, params=torch.ones(6, 7))]},
    "must be a Penalty": lambda: {"penalties": [L1(0.1)]},
    "Pass it alone": with_l1(ta.TV(0.1)),
    "2 regularizers": lambda: {"regularizer": (L1(0.1), L1(0.2))},
    "not orthogonal": lambda: with_l1(ta.Wavelet("bior2.2"))(),
    "boundary must be": lambda: with_l1(Gradient(boundary="mirror"))(),
    "spacing must be": lambda: with_l1(Gradient(spacing=(1, 0)))(),
    "ndim must be": lambda: with_l1(Gradient(0))(),
    r"dim=\(0, 2\) must name distinct axes": lambda: {"operator": ta.TV(0.1, dim=(0, 2))},
    r"dim=\(1, -1\) must name distinct": lambda: {"operator": ta.TGV(0.1, dim=(1, -1))},
    "not its channel_dim": lambda: {"operator": ta.Hessian(0.1, dim=0, channel_dim=0)},
    "Leave ndim out": lambda: {"operator": ta.TV(0.1, 2, dim=0)},
    "each of the 2 axes": lambda: {"operator": ta.TV(0.1, boundary=["periodic"])},
    "axis_weights must be a finite": lambda: {"operator": ta.TV(0.1, axis_weights=(1, -1))},
    "axis_weights are all zero": lambda: {"operator": ta.TV(0.1, axis_weights=0)},
    r"mask has shape \(7, 6\)": lambda: {"operator": ta.TV(0.1, mask=torch.ones(7, 6))},
    "only True and False": lambda: {"operator": ta.TV(0.1, mask=torch.ones(6, 7) / 2)},
    "either a weight": lambda: {"operator": ta.TV(0.1, bound=3.0)},
    "bound is on a sum": lambda: {"operator": ta.TV(bound=3.0, reduction="mean")},
    "takes one constraint": lambda: {"constraint": [ta.Simplex(0), ta.Box(0, 1)]},
    "whole penalty": lambda: {"constraint": ta.TV(bound=3.0)},
    r"Simplex's dim=\(2,\).*out of range": lambda: {"constraint": ta.Simplex(2)},
    "radius must have size 1": lambda: {"constraint": ta.L1Ball(torch.ones(6, 7), 0)},
    "Huber's weight must be finite": lambda: {"regularizer": ta.Huber([math.inf] * 7, 1.0)},
    "L1's weight must be finite": lambda: {"regularizer": L1(math.inf)},
    "needs .* 4 weights": lambda: {"regularizer": L1(ta.Wavelet().level_weights((6, 7), [1]))},
    "lr must be": lambda: {"lr": -1.0},
}


@pytest.mark.parametrize("message", PARTS)
def test_bad_parts_change_nothing(message):
    x = start_at(blocky(6, 7, dtype=torch.float32))
    original, random_state = x.detach().clone(), torch.get_rng_state()
    with pytest.raises((ValueError, TypeError), match=message):
        ta.APDA([x], **{"constraint": ta.Box(5, 6)} | PARTS[message]())
    assert torch.equal(x, original)
    assert torch.equal(torch.get_rng_state(), random_state)

    other = start_at(torch.ones(3))
    optimizer = ta.AcceleratedAPDA([other], None, L1(0.1))
    run(optimizer, lambda: other.square().sum(), 3)
    before = snapshot(optimizer)
    with pytest.raises((ValueError, TypeError), match=message):
        optimizer.add_param_group({"params": [x], "regularizer": None} | PARTS[message]())
    assert_identical(snapshot(optimizer), before)


@pytest.mark.parametrize(
    ("option", "value"),
    [
        *[("beta", value) for value in (0, -1.0, math.nan, math.inf, "best", None, True)],
        *[("c", value) for value in (0, 1, "small")],
        ("rule", "fast"),
        ("tau_init", 0.0),
        ("lr", math.nan),
        ("stochastic", "yes"),
        ("fused", "no"),
        ("average", 1),
    ],
)
def test_options_out_of_range(option, value):
    with pytest.raises((ValueError, TypeError), match=f"^{option} must"):
        ta.APDA([start_at(torch.ones(3))], **{option: value})


def test_numpy_scalars_are_numbers():
    x = start_at(torch.ones(3))
    optimizer = ta.APDA([x], None, L1(np.float32(0.5)), beta=np.float64(2), lr=np.float64(1))
    assert optimizer.beta == 2
    assert type(optimizer.state_dict()["param_groups"][0]["lr"]) is float


def test_bad_parameters():
    x = start_at(torch.ones(3, dtype=torch.complex64))
    with pytest.raises(TypeError, match=r"needs real numbers.*complex"):
        ta.APDA([x], constraint=ta.NonNegative())
    with pytest.raises(TypeError, match=r"Box needs real numbers.*complex"):
        ta.APDA([start_at(torch.ones(3, 3))], ta.FFT(), ta.Box(0, 1))
    with pytest.raises(TypeError, match=r"dtype torch\.uint8"):
        ta.APDA([torch.ones(3, dtype=torch.uint8)])
    with pytest.raises(ValueError, match=r"fused=True.*no kernel for L2"):
        ta.APDA([x], constraint=ta.L2(1.0), fused=True)
    with pytest.raises(ValueError, match="beta holds for the whole optimizer"):
        ta.APDA([{"params": [x], "beta": 2.0}])
    with pytest.raises(ValueError, match=r"needs optimizer\.step\(closure\)"):
        ta.APDA([x], stochastic=True, rule="paper").step()


@pytest.mark.parametrize("kind", OPTIMIZERS)
@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("steps", [0, 1, 6])
@pytest.mark.parametrize("poison", [math.nan, math.inf])
def test_a_non_finite_gradient_changes_nothing(kind, fused, steps, poison):
    def fresh():
        xs = [start_at(blocky(6, 7)), start_at(blocky(4, 5))]
        optimizer = build(kind, xs, ta.TV(0.1), fused=fused)
        return xs, optimizer, lambda: sum(0.5 * (x - 1).square().sum() for x in xs)

    xs, optimizer, loss = fresh()
    run(optimizer, loss, steps)
    before = snapshot(optimizer)
    optimizer.zero_grad()
    loss().backward()
    xs[1].grad[2, 3] = poison
    with pytest.raises(FloatingPointError, match=r"gradient is not finite \(shape \(4, 5\)\)"):
        optimizer.step()
    assert_identical(snapshot(optimizer), before)

    run(optimizer, loss, 3)
    _, untouched, loss = fresh()
    run(untouched, loss, steps + 3)
    assert_identical(snapshot(optimizer), snapshot(untouched))


def test_a_non_finite_parameter_is_named():
    x = start_at(torch.tensor([1.0, math.nan]))
    x.grad = torch.ones(2)
    with pytest.raises(FloatingPointError, match="parameter is not finite"):
        ta.APDA([x]).step()


def test_a_weight_spoiled_in_mid_run_is_caught_before_it_is_used():
    x, weight = start_at(blocky(6, 7)), torch.ones(7)
    regularizer = L1(weight)
    optimizer = ta.APDA([x], None, regularizer)
    run(optimizer, lambda: x.square().sum(), 3)
    before = snapshot(optimizer)
    with pytest.raises(ValueError, match="non-negative"):
        regularizer.weight = -1
    weight.neg_()
    with pytest.raises(ValueError, match="non-negative"):
        optimizer.step()
    regularizer.weight = torch.ones(5)
    with pytest.raises(ValueError, match="does not broadcast"):
        optimizer.step()
    regularizer.weight = 1.0
    assert_identical(snapshot(optimizer), before)


@pytest.mark.parametrize(
    ("duals", "message"),
    [
        ([], "Give 1"),
        ([torch.ones(4)], "shape"),
        (torch.ones(3) * 1j, "real"),
        (torch.ones(3) / 0, "NaN"),
    ],
)
def test_bad_duals(duals, message):
    optimizer = ta.APDA([start_at(torch.ones(3))], None, L1(1.0))
    with pytest.raises(ValueError, match=message):
        optimizer.duals = duals
    assert not optimizer.duals[0].any()


def test_a_lazy_array_with_masked_entries_is_refused():
    class Lazy:
        """As dask's, whose conversion to NumPy drops the mask."""

        __dask_graph__ = None

        def compute(self):
            return np.ma.masked_less(np.eye(3), 1)

    with pytest.raises(ValueError, match="masked"):
        ta.denoise(Lazy(), 0.1)


def test_an_integer_start_of_a_differentiable_solve_is_explained():
    with pytest.raises(TypeError, match=r"start\.float"):
        ta.differentiable_solve(torch.sum, torch.ones(3, 3, dtype=torch.uint8), ta.TV(1.0))


@pytest.mark.parametrize("view", [lambda x: x, lambda x: x.T, lambda x: x[2:]])
def test_parameters_that_share_memory_are_refused(view):
    x = torch.rand(4, 3)
    with pytest.raises(ValueError, match="share memory"):
        ta.APDA([torch.nn.Parameter(x), torch.nn.Parameter(view(x))])


@pytest.mark.parametrize("axis", [0, 1])
def test_disjoint_views_of_one_buffer_are_parameters_like_any(axis):
    x = torch.rand(4, 6)
    params = [torch.nn.Parameter(part) for part in x.chunk(2, axis)]
    ta.solve(ta.APDA(params), lambda: sum((part - 2).square().sum() for part in params))
    torch.testing.assert_close(x, torch.full_like(x, 2), atol=1e-3, rtol=0)
