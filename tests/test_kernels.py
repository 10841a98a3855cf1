"""The fused kernels against their plain twins, and their manners towards threads and forks."""

import os
import subprocess
import sys
import textwrap
import tracemalloc
from pathlib import Path

import pytest
import torch

import torch_apda as ta
from support import (
    ADAPTIVE,
    OPTIMIZERS,
    assert_identical,
    blocky,
    build,
    run,
    start_at,
    weighted_fit,
)

F32, F64 = torch.float32, torch.float64


def spread(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(2))


# The larger shapes span several threads and several segments of a row.
LAYOUTS = {
    "no penalty": ((5, 7), F64, {}),
    "box alone": ((20_001,), F32, {"constraint": ta.NonNegative()}),
    "L1": ((3, 6001), F64, {"regularizer": ta.L1(0.1)}),
    "L1 scalar": ((), F64, {"regularizer": ta.L1(0.01)}),
    "L1 weighted, boxed": (
        (4, 5),
        F64,
        {"regularizer": ta.L1(spread(5)), "constraint": ta.Box(0.1, 1)},
    ),
    "1-D long": ((20_000,), F64, {"operator": ta.TV(0.3, 1)}),
    "1-D batch": ((3, 2049), F64, {"operator": ta.TV(0.3, 1, spacing=2)}),
    "2-D": ((131, 150), F64, {"operator": ta.TV(0.1)}),
    "2-D single": ((131, 150), F32, {"operator": ta.TV(0.1), "constraint": ta.Box(0, 0.5)}),
    "2-D wide": ((5, 4100), F64, {"operator": ta.TV(0.1, spacing=(2, 0.5))}),
    "2-D two rows": ((2, 9000), F64, {"operator": ta.TV(0.1)}),
    "2-D one row": ((2, 1, 9), F64, {"operator": ta.TV(0.1)}),
    "2-D one column": ((9, 1), F64, {"operator": ta.TV(0.1)}),
    "2-D tensors": (
        (2, 3, 6, 7),
        F64,
        {"operator": ta.TV(spread(2, 1, 1, 1)), "constraint": ta.Box(spread(6, 7) / 4, 1)},
    ),
    "anisotropic": ((3, 70, 90), F64, {"operator": ta.TV(0.1, isotropic=False)}),
    "colour": ((2, 3, 50, 60), F64, {"operator": ta.TV(spread(50, 60) / 5, channel_dim=-3)}),
    "colour first": ((3, 2, 6, 7), F64, {"operator": ta.TV(0.1, channel_dim=0)}),
    "3-D": ((2, 17, 20, 33), F64, {"operator": ta.TV(0.1, 3, spacing=(3, 1, 2))}),
    "3-D thin": ((2, 100, 100), F64, {"operator": ta.TV(0.1, 3)}),
}


def iterate(kind, name, fused, threads, steps=8):
    shape, dtype, parts = LAYOUTS[name]
    data = blocky(*shape, dtype=dtype) if shape else torch.tensor(0.4, dtype=dtype)
    x, loss = start_at(data / 2), weighted_fit(data)
    optimizer = build(kind, [x], **parts, fused=fused)
    for _ in range(steps):
        torch.set_num_threads(1)  # PyTorch's own sums depend on the thread count
        optimizer.zero_grad()
        loss(x).backward()
        torch.set_num_threads(threads if optimizer.steps > 1 else 1)
        optimizer.step()
    assert optimizer.fused == fused
    return x.detach(), *optimizer.duals


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("kind", ADAPTIVE)
def test_fused_equals_plain_whatever_the_thread_count(kind, name):
    steps = 6 if kind is ta.APDA else 5
    fused = iterate(kind, name, True, 1, steps)
    tolerance = 1e-7 if fused[0].dtype == F64 else 2e-3
    torch.testing.assert_close(fused, iterate(kind, name, False, 1, steps), atol=tolerance, rtol=0)
    assert_identical(fused, iterate(kind, name, True, 2, steps))


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_many_bands_give_the_same_bits(kind, monkeypatch):
    from torch_apda.kernels import entries

    names = ["1-D long", "2-D wide", "colour first", "3-D thin", "2-D one column"]
    expected = [iterate(kind, name, True, 1, 4) for name in names]
    monkeypatch.setattr(entries, "run", lambda kernel, size, *arguments: kernel(7, *arguments))
    assert_identical([iterate(kind, name, True, 1, 4) for name in names], expected)


@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize("seed", range(12))
def test_fused_equals_plain_at_every_width(kind, seed, monkeypatch):
    """Rows that are shorter than a SIMD vector, or end inside one, take masked loads."""
    torch.manual_seed(seed)
    for width in range(1 + seed, 49, 12):
        shape = (*torch.randint(1, 9, (2,)).tolist(), width)
        ndim, dtype = [(1, F64), (2, F64), (3, F64), (2, F32)][(seed + width // 12) % 4]
        parts = {"operator": ta.TV(spread(*shape) / 5, ndim), "constraint": ta.Box(0, 0.5)}
        monkeypatch.setitem(LAYOUTS, "drawn", (shape, dtype, parts))
        fused, plain = (iterate(kind, "drawn", fused, 1, 4) for fused in (True, False))
        torch.testing.assert_close(fused, plain, atol=1e-7 if dtype == F64 else 2e-3, rtol=0)


@pytest.mark.skipif(sys.platform != "linux", reason="needs mprotect")
def test_no_kernel_touches_memory_outside_its_arrays():
    subprocess.run([sys.executable, Path(__file__).with_name("fenced_kernels.py")], check=True)


@pytest.mark.parametrize("kind", ADAPTIVE)
def test_a_step_allocates_nothing_image_sized(kind):
    data = blocky(256, 256, dtype=F32)
    x = start_at(data)
    optimizer = kind([x], ta.TV(0.1))
    run(optimizer, lambda: weighted_fit(data)(x), 3)
    tracemalloc.start()
    with torch.profiler.profile(profile_memory=True) as profile:
        before = tracemalloc.get_traced_memory()[0]
        tracemalloc.reset_peak()
        for _ in range(6):  # an update of beta included
            optimizer.step()
        peak = tracemalloc.get_traced_memory()[1] - before
    tracemalloc.stop()
    assert max(peak, *(event.cpu_memory_usage for event in profile.events())) < data.nbytes / 2


def test_without_the_compiler_the_plain_path_runs(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    monkeypatch.setattr(ta.Convolution, "_directly", None)
    x, blur = start_at(blocky(8, 40)), ta.Convolution(spread(3, 3))
    optimizer = ta.APDA([x], ta.TV(0.1))
    run(optimizer, lambda: blur(x).square().sum(), 3)
    assert not optimizer.fused
    with pytest.raises(ValueError, match="NUMBA_DISABLE_JIT"):
        ta.APDA([x], ta.TV(0.1), fused=True)


def test_state_is_four_images():
    x = start_at(blocky(32, 32))
    optimizer = ta.APDA([x], ta.Gradient(), ta.L21(0.1))
    run(optimizer, lambda: x.square().sum(), 10)
    held = [value for value in optimizer.state[x].values() if isinstance(value, torch.Tensor)]
    assert sum(value.nbytes for value in held) == 4 * x.nbytes


def test_the_plain_path_synchronises_once_a_step():
    class Synchronisations(torch.overrides.TorchFunctionMode):
        count = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            names = ("item", "tolist", "__bool__", "__float__", "__int__", "numpy", "cpu", "equal")
            self.count += function.__name__ in names
            return function(*args, **(kwargs or {}))

    xs = [start_at(blocky(6, 7)), start_at(blocky(2, 5, 5))]
    penalties = [ta.TGV(0.1), ta.Penalty(lambda x: x.cumsum(-1), ta.L1(0.01))]
    optimizer = ta.APDA(xs, penalties=penalties, constraint=ta.Box(0, 1))
    run(optimizer, lambda: sum((x - 0.3).pow(4).sum() for x in xs), 2)
    with Synchronisations() as mode:
        run(optimizer, lambda: sum((x - 0.3).pow(4).sum() for x in xs), 20)
    assert mode.count == 20


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_autograd_notices_a_fused_step(kind):
    x = start_at(blocky(6, 7))
    optimizer = build(kind, [x], ta.TV(0.1), fused=True)
    run(optimizer, lambda: x.square().sum(), 3)
    stale = x.square().sum()
    optimizer.step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("layer", ["default", "workqueue"])
def test_lazy_import_threads_and_forked_workers(layer, tmp_path):
    script = """
        import sys
        from concurrent.futures import ThreadPoolExecutor
        import torch
        import torch_apda as ta

        assert "numba" not in sys.modules
        torch.manual_seed(0)
        data = torch.rand(150, 150)

        def denoise(_=None):
            x = torch.nn.Parameter(data.clone())
            optimizer = ta.APDA([x], ta.TV(0.1), beta=10.0, tau_init=0.1, fused=True)
            for _ in range(200):
                x.grad = x.detach() - data + 0.01
                optimizer.step()
            return x.detach()

        torch.set_num_threads(1)
        expected = denoise()
        assert torch.get_num_threads() == 1
        torch.set_num_threads(2)
        with ThreadPoolExecutor(2) as pool:
            results = list(pool.map(denoise, range(4)))
        results.append(denoise())
        results += torch.utils.data.DataLoader(
            range(2), num_workers=2, collate_fn=denoise, multiprocessing_context="fork", timeout=120
        )
        results.append(denoise())
        assert all(torch.equal(result, expected) for result in results)
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(script))
    environment = os.environ | {"NUMBA_THREADING_LAYER": layer}
    subprocess.run(
        [sys.executable, tmp_path / "script.py"], env=environment, check=True, timeout=200
    )
