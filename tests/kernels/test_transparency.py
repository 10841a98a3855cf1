"""The kernels must show in nothing but speed: under every tracer, transform and mode."""

import multiprocessing
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import torch_apda as ta
from support import blocky, run, start_at
from torch_apda._kernels.cpp import extension, passes

SHAPE = (10, 70)
PARTS = {
    "TV": lambda: ta.TV(0.1),
    "masked Hessian": lambda: ta.Hessian(0.1, dim=(1, 0), mask=torch.arange(70) > 2),
    "Poisson": lambda: ta.Poisson(torch.arange(70) % 3, 9.0),
    "Huber TV": lambda: ta.Penalty(ta.Gradient(), ta.Huber(0.1, 0.05, 0)),
    "wavelet": lambda: ta.Wavelet("db2", 2),
    "convolution": lambda: ta.Convolution(torch.arange(9.0).view(3, 3)),
}


class Watching(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return function(*args, **(kwargs or {}))


def gradient_of(function, **options):
    def gradient(x):
        x = x.detach().requires_grad_()
        return torch.autograd.grad(function(x).square().sum(), x, **options)[0]

    return gradient


def within(mode, function, x):
    with mode:
        return function(x)


def hooked(function, x):
    def doubling(x):
        y = x * 1
        y.register_hook(lambda gradient: 2 * gradient)
        return function(y)

    return gradient_of(doubling, create_graph=True)(x)


def batched_backward(function, x):
    y = function(x.requires_grad_())
    return torch.autograd.grad(y, x, torch.stack([y, 2 * y]).detach(), is_grads_batched=True)[0]


# Tracers see another input than the one that they are tried on.
USES = {
    "make_fx": lambda f, x: make_fx(lambda x: f(x))(x.flip(0))(x),
    "make_fx of a gradient": lambda f, x: make_fx(gradient_of(f))(x.flip(0))(x),
    "make_fx with fake tensors": lambda f, x: make_fx(
        lambda x: f(x), tracing_mode="fake", _allow_non_fake_inputs=True
    )(x.flip(0))(x),
    "jit.trace": lambda f, x: torch.jit.trace(lambda x: f(x), x.flip(0), check_trace=False)(x),
    "linearize": lambda f, x: torch.func.linearize(f, x)[1](x.flip(0)),
    "jvp": lambda f, x: torch.func.jvp(f, (x,), (x.flip(0),))[1],
    "vmap": lambda f, x: torch.vmap(f)(torch.stack([x, 2 * x])),
    "func.grad": lambda f, x: torch.func.grad(lambda x: f(x).square().sum())(x),
    "batched backward": batched_backward,
    "hook": hooked,
    "checkpoint": lambda f, x: gradient_of(lambda x: checkpoint(f, x, use_reentrant=False))(x),
    "dispatch mode": lambda f, x: within(Watching(), gradient_of(f), x),
    "autocast": lambda f, x: within(torch.autocast("cpu"), f, x),
    "inference": lambda f, x: within(torch.inference_mode(), f, x).sum() * gradient_of(f)(x),
    "NaN": lambda f, x: f(x * torch.nan).sum(),
    "NaN with a graph": lambda f, x: f((x * torch.nan).requires_grad_()).sum(),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("use", USES)
def test_every_use_agrees_with_the_plain_path(use, part, monkeypatch):
    x = blocky(*SHAPE, dtype=torch.float32)
    fused = USES[use](PARTS[part](), x.clone())
    monkeypatch.setattr(extension, "absence", "a test wants the plain path")
    plain = USES[use](PARTS[part](), x.clone())
    scale = float(plain.detach().nan_to_num().abs().max())
    torch.testing.assert_close(fused, plain, atol=1e-5 * scale, rtol=1e-4, equal_nan=True)


def test_a_step_while_another_thread_compiles_stays_on_the_kernels():
    x, found = start_at(blocky(8, 8)), []

    def step():
        optimizer = ta.APDA([x], ta.TV(0.1), fused=True)
        run(optimizer, lambda: x.square().sum(), 2)
        found.append(optimizer.steps)

    def backend(graph, _):
        thread = threading.Thread(target=step)
        thread.start()
        thread.join()
        return graph.forward

    torch.compile(lambda a: a + 1, backend=backend)(torch.ones(2))
    assert found == [2]


def test_sweeps_in_pieces_give_the_same_bits(monkeypatch):
    whole = ta.denoise(blocky(20, 21), 0.2)
    monkeypatch.setattr(passes, "_ENTRIES_A_CALL", 3 * 840)
    assert torch.equal(ta.denoise(blocky(20, 21), 0.2), whole)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_denoise_in_a_pool_forked_after_threads_have_worked():
    torch.set_num_threads(2)
    image = blocky(256, 256).float().numpy()
    expected = ta.denoise(image, 0.05)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert np.array_equal(pool.apply_async(ta.denoise, (image, 0.05)).get(30), expected)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_steps_start_no_threads_when_sixteen_are_configured():
    code = """if True:
        import os, torch, torch_apda as ta
        torch.set_num_threads(16)
        x = torch.nn.Parameter(torch.rand(256, 256))
        optimizer, seen = ta.APDA([x], ta.TV(0.01)), []
        for _ in range(12):
            optimizer.zero_grad()
            (x - 1).square().sum().backward()
            seen.append(set(os.listdir("/proc/self/task")))
            optimizer.step()
        assert set().union(*seen[5:]) <= seen[4]
    """
    environment = os.environ | {"OMP_WAIT_POLICY": "passive"}
    assert not subprocess.run([sys.executable, "-c", code], env=environment, check=False).returncode


class Uploads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        is_copy = function is torch.tensor or (function is torch.Tensor.to and args[0].is_cpu)
        self.count += is_copy and result.is_meta
        return result


@pytest.mark.parametrize(
    "make",
    [
        ta.TV,
        ta.L1,
        ta.Mask,
        ta.Compose,
        lambda _: ta.Wavelet("db2", 2),
        lambda _: ta.GroupL1(0.1, [0, 1] * 5),
    ],
)
def test_a_constant_goes_to_the_device_once_and_again_after_an_edit(make):
    array, x = np.ones((10, 10)), torch.empty(10, 10, device="meta")
    part = make(array)
    part(x)
    with Uploads() as uploads:
        part(x)
        assert uploads.count == 0
        array *= 2
        part(x)
    assert uploads.count == (make.__name__ != "<lambda>")
