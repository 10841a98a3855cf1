"""What a GPU's arithmetic does and the CPU's does not, imitated on the CPU."""

import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import aslinearoperator
from torch.utils._python_dispatch import TorchDispatchMode

import torch_apda as ta
from support import blocky, start_at

F32 = torch.float32


class Gpu(TorchDispatchMode):
    """Matrix products keep 10 bits where TF32 is allowed, and scattered sums go in any order."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.overloadpacket.__name__
        if (
            name in ("mm", "bmm")
            and args[0].dtype is F32
            and torch.backends.cuda.matmul.fp32_precision == "tf32"
        ):
            args = [(x.contiguous().view(torch.int32) >> 13 << 13).view(F32) for x in args]
        if name.startswith("index_add"):
            total, axis, places, parts = args
            order = torch.randperm(len(places))
            args = total, axis, places[order], parts.index_select(axis, order)
        return operation(*args, **(kwargs or {}))


@pytest.fixture
def tf32():
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    yield
    torch.backends.cuda.matmul.fp32_precision = "none"


PARTS = {
    "low rank": lambda: {"regularizer": ta.Nuclear(0.2)},
    "wavelets": lambda: {"operator": ta.Wavelet("db2", 2), "regularizer": ta.L1(0.05)},
    "matrix": lambda: {"operator": torch.eye(12).diff(dim=0) / 3, "regularizer": ta.L1(0.1)},
}


@pytest.mark.parametrize("name", PARTS)
def test_tf32_does_not_reach_the_steps(name, tf32):
    data, seen = blocky(12, 8, dtype=F32), []

    def answer():
        x = start_at(data)

        def loss():
            seen.append(torch.backends.cuda.matmul.fp32_precision)
            return (x - data).square().sum()

        assert ta.solve(ta.AcceleratedAPDA([x], **PARTS[name]()), loss, max_steps=150).converged
        return x.detach()

    with Gpu():
        found = answer()
    torch.testing.assert_close(found, answer(), atol=5e-5, rtol=0)
    assert set(seen) == {"tf32"}


@pytest.mark.filterwarnings("error::torch_apda.ConvergenceWarning")
def test_tf32_does_not_reach_direct_calls_or_their_gradients(tf32):
    def results():
        x, weight = start_at(blocky(12, 8, dtype=F32)), torch.tensor(0.2, requires_grad=True)
        ta.Wavelet("db2", 2).adjoint(x).pow(3).sum().backward()
        low_rank = ta.differentiable_solve(
            lambda y: (y - x.detach()).square().sum(), x, regularizer=ta.Nuclear(weight)
        )
        low_rank.square().sum().backward()
        return x.grad, ta.Nuclear(0.2).prox(x.detach(), 1.0), weight.grad.item()

    with Gpu():
        *found, slope = results()
    *expected, expected_slope = results()
    torch.testing.assert_close(found, expected, atol=2e-5, rtol=2e-5)
    assert slope == pytest.approx(expected_slope, rel=2e-3)  # its last product is autograd's own


def test_a_retried_closure_keeps_the_users_precision(tf32):
    x, seen = start_at(torch.ones(3)), []

    def loss():
        seen.append((torch.backends.cuda.matmul.fp32_precision, torch.is_autocast_enabled("cpu")))
        return x.square().sum() * (torch.nan if len(seen) == 3 else 1)

    with torch.autocast("cpu"):
        ta.solve(ta.APDA([x], regularizer=ta.L2(0.1)), loss)
    assert set(seen) == {("tf32", True)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "setting",
    [
        "torch.set_float32_matmul_precision('medium')",
        "torch.backends.cuda.matmul.allow_tf32 = True",
        "torch.backends.fp32_precision = 'tf32'",
    ],
)
def test_every_switch_is_put_back_even_after_an_error(setting):
    """A process each, since PyTorch cannot reset them."""
    script = f"""
import contextlib, json, torch, torch_apda as ta
b, states = torch.backends, []
def note():
    switches = b, b.cuda.matmul, b.cudnn, b.cudnn.conv, b.mkldnn, b.mkldnn.matmul, b.mkldnn.conv
    states.append([switch.fp32_precision for switch in switches])
    with contextlib.suppress(RuntimeError):
        states[-1].append(torch.get_float32_matmul_precision())
def failing(x):
    assert not b.cuda.matmul.allow_tf32
    raise KeyError
{setting}
note()
with contextlib.suppress(KeyError):
    ta.APDA([torch.ones(3, requires_grad=True)], failing, ta.L1(1.0))
note()
follows = b.fp32_precision == "tf32"
b.fp32_precision = "ieee"
assert (b.cuda.matmul.fp32_precision == "ieee") == follows
print(json.dumps(states))
"""
    before, after = json.loads(subprocess.check_output([sys.executable, "-c", script]))
    assert before == after


def test_sums_over_scattered_entries_repeat():
    def results():
        x = start_at(blocky(5, 300, dtype=F32))
        groups = ta.GroupL1(torch.linspace(1, 2, 18), torch.arange(300.0).sqrt().long())
        wide = ta.Convolution(torch.linspace(0, 1, 33).sin().view(33, 1))
        values = groups(x), groups.prox(x, 0.1), wide(x), ta.Wavelet("haar", 5)(x[:3, :5])
        return values, torch.autograd.grad(sum(y.square().sum() for y in values), x)

    with Gpu():
        torch.testing.assert_close(results(), results(), atol=0, rtol=0)


@pytest.mark.parametrize("seed", range(5))
def test_groups_of_any_sizes_have_their_lengths(seed):
    random = np.random.RandomState(seed)
    labels, x = random.geometric(0.15, [(9, 7), (7,), (9, 1)][seed % 3]), random.randn(2, 9, 7)
    weights = random.rand(labels.max() + 1)
    norm = ta.GroupL1(weights, labels)
    for _ in range(2):  # the second time, the labels have been edited in place
        squares = np.bincount(
            np.broadcast_to(labels, x.shape).ravel(), x.ravel() ** 2, len(weights)
        )
        assert norm(torch.tensor(x)).item() == pytest.approx(weights @ np.sqrt(squares))
        labels[0] = 0


MATRIX = np.linspace(-1, 1, 80).reshape(4, 20)
MAPS = {
    "periodic blur": ta.Convolution(torch.ones(3, 3) / 9),
    "zero blur": ta.Convolution(torch.ones(3, 3).half() / 9, boundary="zero"),
    "complex blur": ta.Convolution(torch.ones(3, 3) / 9j),
    "blur's adjoint": ta.Convolution(torch.ones(3, 3) / 9).adjoint,
    "FFT": ta.FFT(),
    "inverse FFT": ta.FFT().adjoint,
    "coil": ta.FFT() @ ta.Mask(torch.full((24,), 1j)),
    "sparse": ta.Compose(sp.csr_matrix(MATRIX)),
    "complex matrix": ta.Compose(1j * MATRIX),
    "SciPy": lambda x: ta.Compose(aslinearoperator(MATRIX))(x[:, 0]),
    "nuclear norm": ta.Nuclear(0.1),
}


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", MAPS)
def test_half_precision_is_accepted(name, dtype):
    def results(x):
        y = MAPS[name](x.requires_grad_())
        (gradient,) = torch.autograd.grad(y.abs().square().sum(), x)
        assert gradient.dtype == x.dtype
        return y.to(torch.complex64), gradient.float()

    x = torch.rand(20, 24).to(dtype)
    torch.testing.assert_close(results(x.clone()), results(x.float()), atol=0.03, rtol=0.03)
