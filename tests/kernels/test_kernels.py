"""The fused kernels against their plain twins, and their manners towards threads and forks."""

import importlib.util
import os
import subprocess
import sys
import textwrap
import tracemalloc

import numpy as np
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
from torch_apda._kernels.choice import choose_backend
from torch_apda._kernels.cpp import extension
from torch_apda._kernels.cpp.backend import dot
from torch_apda._problem.assembly import PARTS
from torch_apda._problem.problem import Problem
from torch_apda._prox.solver import NEEDS
from torch_apda.optim.base import monitor_of

F32, F64 = torch.float32, torch.float64


def spread(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(2))


def wavelets(*arguments):
    """Without PyWavelets the layouts must still load. `iterate` skips those that need it."""
    return ta.Wavelet(*arguments) if importlib.util.find_spec("pywt") else None


SPARSITY = ta.Penalty(None, ta.L1(0.05))
MIXED = "periodic", "neumann"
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
    "periodic": ((2, 67, 131), F64, {"operator": ta.TV(0.1, boundary="periodic")}),
    "periodic thin": ((3, 1, 2), F64, {"operator": ta.TV(0.1, 3, boundary="periodic")}),
    "Huber": ((37, 41), F64, {"operator": ta.Gradient(), "regularizer": ta.Huber(0.1, 0.05, 0)}),
    "complex": ((131, 70), torch.complex128, {"operator": ta.TV(0.1)}),
    "complex L1": ((9, 7), torch.complex64, {"penalties": [ta.TV(0.1), SPARSITY]}),
    "channels last": ((2, 33, 47, 3), F64, {"operator": ta.TV(0.1, channel_dim=-1)}),
    "channels between": ((9, 5, 7), F64, {"operator": ta.TV(0.1, channel_dim=1)}),
    "TV and L1": ((37, 41), F64, {"penalties": [ta.TV(0.1), SPARSITY], "constraint": ta.Box(0, 1)}),
    "L1 as the constraint": ((37, 41), F64, {"operator": ta.TV(0.1), "constraint": ta.L1(0.05)}),
    "two TVs": ((5, 17, 19), F64, {"penalties": [ta.TV(0.1), ta.TV(0.05, 3, isotropic=False)]}),
    "TGV": ((131, 150), F64, {"operator": ta.TGV(0.05, 0.02)}),
    "TGV colour": ((3, 9, 11), F64, {"operator": ta.TGV(0.05, channel_dim=0, spacing=(2, 1))}),
    "TGV 3-D periodic": ((5, 6, 7), F64, {"operator": ta.TGV(0.05, ndim=3, boundary="periodic")}),
    "in time": ((9, 40, 50), F64, {"operator": ta.TV(0.1, dim=(0,), boundary="periodic")}),
    "by axis": ((41, 3, 150), F64, {"operator": ta.TV(0.1, dim=(2, 0), boundary=MIXED)}),
    "unweighted axis": ((7, 9), F64, {"operator": ta.TV(0.1, axis_weights=(0, 2))}),
    "masked": ((2, 67, 131), F64, {"operator": ta.TV(0.1, mask=spread(67, 131) > 0.2)}),
    "masked lines": ((3, 50), F64, {"operator": ta.TV(0.1, dim=(1,), mask=spread(50) > 0.2)}),
    "masked frames": (
        (4, 50, 60),
        torch.complex128,
        {"operator": ta.TV(0.1, 3, mask=spread(50, 60) > 0.2, boundary=("neumann", *MIXED))},
    ),
    "masked TGV": ((70, 90), F64, {"operator": ta.TGV(0.05, mask=spread(70, 90) > 0.2)}),
    "Hessian": ((131, 150), F64, {"operator": ta.Hessian(0.05, spacing=(2, 1))}),
    "Hessian 1-D": ((3, 50), F64, {"operator": ta.Hessian(0.05, dim=1)}),
    "Hessian thin": ((3, 1, 2, 4), F64, {"operator": ta.Hessian(0.05, 4)}),
    "Hessian 3-D": (
        (17, 30, 33),
        F64,
        {"operator": ta.Hessian(0.05, dim=(2, 0, 1), boundary=(*MIXED, "periodic"))},
    ),
    "Hessian colour": (
        (40, 70, 3),
        torch.complex128,
        {"operator": ta.Hessian(0.05, channel_dim=2, boundary=MIXED, mask=spread(40, 70) > 0.1)},
    ),
    "pinned L1": ((30, 40), F64, {"regularizer": ta.L1(0.05 / (spread(30, 40) > 0.2))}),
    "simplex": ((5, 70, 90), F64, {"operator": ta.TV(0.1), "constraint": ta.Simplex(0)}),
    "simplex last": ((40, 33, 3), F32, {"constraint": ta.Simplex(-1, total=spread(40, 33, 1))}),
    "simplex of all": ((9, 11), F64, {"operator": ta.TV(0.1), "constraint": ta.Simplex(total=9)}),
    "L1 ball": ((3, 50, 60), F64, {"operator": ta.TV(0.1), "constraint": ta.L1Ball(0.5, 0)}),
    "ball": (
        (2, 50, 60),
        torch.complex128,
        {"operator": ta.TV(0.1), "constraint": ta.Ball(0.4, 0)},
    ),
    "bounded TV": ((131, 150), F64, {"operator": ta.TV(bound=300.0)}),
    "wavelets": ((2, 136, 72), F64, {"operator": wavelets(), "regularizer": ta.L1(0.05)}),
    "TV and wavelets": (
        (13, 18),
        torch.complex128,
        {"penalties": [ta.TV(0.1), ta.Penalty(wavelets("db2", 2), ta.L1(0.05))]},
    ),
}


def iterate(kind, name, fused, threads, steps=8):
    if "wavelets" in name:
        pytest.importorskip("pywt")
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


def has_exact_prox(kind, name):
    """The plain path only approaches the prox of 1-D TV. CVXPY checks the exact one."""
    shape, _, parts = LAYOUTS[name]
    operator = getattr(parts.get("operator"), "operator", None)
    ndim = operator.ndim if isinstance(operator, ta.Gradient) and not operator.dim else 0
    return kind is not ta.APDA and ndim and sum(size > 1 for size in shape[-ndim:]) == 1


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("kind", ADAPTIVE)
def test_fused_equals_plain_whatever_the_thread_count(kind, name):
    steps = 6 if kind is ta.APDA else 5
    fused = iterate(kind, name, True, 1, steps)
    tolerance = 1e-7 if fused[0].dtype.to_real() == F64 else 2e-3
    if not has_exact_prox(kind, name):
        plain = iterate(kind, name, False, 1, steps)
        torch.testing.assert_close(fused, plain, atol=tolerance, rtol=0)
    assert_identical(fused, iterate(kind, name, True, 2, steps))


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_many_bands_give_the_same_bits(kind, monkeypatch):
    names = ["1-D long", "2-D wide", "colour first", "3-D thin", "2-D one column", "TGV colour"]
    names += ["periodic", "channels last", "TV and wavelets", "Hessian 3-D", "masked"]
    expected = [iterate(kind, name, True, 1, 4) for name in names]
    monkeypatch.setattr(extension, "threads", lambda: -7)
    assert_identical([iterate(kind, name, True, 1, 4) for name in names], expected)


@pytest.mark.parametrize("bands", [1, 3])
@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((301, 170), {}),
        ((40, 1300), {}),
        ((5, 60, 150), {}),
        ((3, 200, 150), {"channel_dim": 0}),
        ((60, 25, 30), {"ndim": 3}),
    ],
)
@torch.no_grad()
def test_sweeps_in_a_wave_equal_sweeps_one_by_one(shape, options, boundary, bands, monkeypatch):
    """Only grids of many cells have room for several sweeps at once."""
    monkeypatch.setattr(extension, "threads", lambda: -bands)
    x = torch.randn(shape, dtype=F64).requires_grad_()
    x.grad, found = torch.randn_like(x), []
    penalty = ta.TV(0.3, boundary=boundary, **options)
    for fused in (True, False):
        group = dict.fromkeys(PARTS) | {"params": [x], "lr": 1.0, "penalties": [penalty]}
        (block,) = Problem([group], {}, NEEDS, fused).blocks
        (variable,) = block.variables
        variable.read()
        variable.rate = 1.0
        block.updates.sweep(1.0, 0.08, range(11), {variable: variable.gradient})
        found.append([block.updates.proximal_points()[variable], *block.ys()])
    torch.testing.assert_close(*found, atol=1e-12, rtol=0)


@pytest.mark.parametrize("constraint", [None, ta.NonNegative()])
@pytest.mark.parametrize(
    ("shapes", "penalty"),
    [
        ([(7, 5, 3, 3), (3, 200, 3, 3)], ta.L21(1.5, (1, 2, 3))),
        ([(7, 5, 3, 3), (3, 200, 3, 3)], ta.L21(1.5, (0, 2, 3))),
        ([(4, 6, 3, 2), (2, 3, 1, 1100)], ta.L21(0.6, 1)),
        ([(5, 1300)], ta.L21(torch.linspace(0, 2, 1300), 0)),
        ([(3, 4, 5)], ta.L21(torch.linspace(0, 2, 3)[:, None], 2)),
        ([(30, 9)], ta.L2(2.0)),
        ([(30, 9), (4, 2)], ta.Huber(1.0, 0.2, 1)),
        ([(30, 9), (), (1500,)], ta.Huber(0.5, 0.2)),
    ],
)
def test_group_lasso_on_minibatches_equals_plain(shapes, penalty, constraint, monkeypatch):
    def result(fused):
        torch.manual_seed(0)
        xs = [start_at(0.1 * torch.randn(shape, dtype=F64)) for shape in shapes]
        options = {"constraint": constraint, "stochastic": True, "fused": fused}
        optimizer = ta.APDA(xs, None, penalty, **options)
        for _ in range(25):
            for x in xs:
                x.grad = x.detach() + 0.3 * torch.randn_like(x)
            optimizer.step()
        return [*(x.detach() for x in xs), *optimizer.duals]

    expected = result(False)
    is_composed = constraint is None or not isinstance(penalty, ta.Huber) or not penalty.dim
    found = result(is_composed or None)
    torch.testing.assert_close(found, expected, atol=1e-10, rtol=0)
    assert all(
        torch.equal(x == 0, y == 0) for x, y in zip(found[: len(shapes)], expected, strict=False)
    )
    monkeypatch.setattr(extension, "threads", lambda: -3)
    assert_identical(result(None), found)


@pytest.mark.parametrize("size", [1, 37, 2049, 140_000])
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_products_equal_their_formula_whatever_the_bands(size, dtype, monkeypatch):
    left, right, weights = (torch.randn(rows, size, dtype=dtype) for rows in (6, 5, 2))
    found = []
    for bands in (1, 3):
        monkeypatch.setattr(extension, "threads", lambda bands=bands: -bands)
        found.append(choose_backend(left).products(left, right, weights))
    assert_identical(*found)
    expected = (left * weights.repeat(3, 1)).double() @ right.double().T
    tolerance = torch.finfo(dtype).eps * (size + 30)
    torch.testing.assert_close(found[0].double(), expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize("seed", range(12))
def test_fused_equals_plain_at_every_width(kind, seed, monkeypatch):
    """Rows may be shorter than a vector, or end inside one."""
    torch.manual_seed(seed)
    for width in range(1 + seed, 49, 12):
        shape = (*torch.randint(1, 9, (2,)).tolist(), width)
        ndim, dtype = [(1, F64), (2, F64), (3, F64), (2, F32)][(seed + width // 12) % 4]
        parts = {"operator": ta.TV(spread(*shape) / 5, ndim), "constraint": ta.Box(0, 0.5)}
        monkeypatch.setitem(LAYOUTS, "drawn", (shape, dtype, parts))
        fused, plain = (iterate(kind, "drawn", fused, 1, 4) for fused in (True, False))
        if not has_exact_prox(kind, "drawn"):
            torch.testing.assert_close(fused, plain, atol=1e-7 if dtype == F64 else 2e-3, rtol=0)


@pytest.mark.parametrize("instructions", ["portable", "avx2"])
def test_every_instruction_set_agrees(instructions):
    names = ["2-D single", "TGV colour", "TV and wavelets", "1-D batch", "channels last"]
    cases = [(kind, name, True, 1, 4) for kind in ADAPTIVE for name in names]
    expected = [iterate(*case) for case in cases]
    try:
        if extension.kernels.choose_instructions(instructions) is None:
            pytest.skip(f"this processor has no {instructions}")
        torch.testing.assert_close([iterate(*case) for case in cases], expected, atol=1e-3, rtol=0)
    finally:
        extension.kernels.choose_instructions()


@pytest.mark.parametrize("name", ["2-D", "colour", "complex", "TGV", "TV and L1", "wavelets"])
@pytest.mark.parametrize("kind", ADAPTIVE)
def test_fused_equals_plain_in_a_metric(kind, name):
    shape, dtype, parts = LAYOUTS[name]
    data, results = blocky(*shape, dtype=dtype), []
    curvature = torch.logspace(0, 3, shape[-1], dtype=F64)
    for fused in (True, False):
        x = start_at(data / 2)
        optimizer = kind([x], **parts, fused=fused)
        optimizer._engine.stepper.schedule.latest = 3
        run(optimizer, lambda x=x: (curvature * (x - data).abs().square()).sum() / 1e3, 16)
        assert "metric" in optimizer.state[x]
        results.append((x.detach(), optimizer.residuals(), optimizer.penalty()))
    torch.testing.assert_close(*results, atol=1e-5, rtol=1e-5)


def test_a_penalty_with_no_kernel_leaves_the_others_on_theirs():
    x = start_at(blocky(6, 7))
    optimizer = ta.APDA([x], penalties=[ta.TV(0.1), ta.Penalty(ta.FFT(), ta.Nuclear(0.1))])
    assert not optimizer.fused
    (block,) = monitor_of(optimizer).problem().blocks
    assert [term in block.updates._passes for term in block.terms] == [True, False]


def freed():
    x = torch.zeros(6)
    x.untyped_storage().resize_(0)
    return x


UNFIT = {
    "size": lambda: torch.zeros(5),
    "precision": lambda: torch.zeros(6, dtype=F64),
    "integers": lambda: torch.zeros(6, dtype=torch.int32),
    "strided": lambda: torch.zeros(12)[::2],
    "device": lambda: torch.zeros(6, device="meta"),
    "freed": freed,
    "missing": lambda: None,
    "array": lambda: np.zeros(6, "f4"),
}


@pytest.mark.parametrize("name", UNFIT)
def test_a_kernel_refuses_a_buffer_that_does_not_fit(name):
    with pytest.raises(ValueError, match="A kernel refused its arguments"):
        extension.run("dot", F32, first=torch.ones(6), second=UNFIT[name]())


def test_a_kernel_reads_lazy_conjugates_and_negatives():
    x, one = torch.randn(5, dtype=torch.complex128), torch.tensor([2j], dtype=torch.complex128)
    assert dot(x.conj(), x) == pytest.approx((x * x).sum().real)
    assert dot(one.conj().imag, one.imag) == -4


@pytest.mark.parametrize("kind", ADAPTIVE)
def test_state_that_moves_or_shrinks_is_never_written_through_an_old_pointer(kind):
    data, results = blocky(40, 50), []
    for is_disturbed in (False, True):
        x = start_at(data / 2)
        optimizer = kind([x], ta.TV(0.1), fused=True)
        for _ in range(4):
            run(optimizer, lambda x=x: weighted_fit(data)(x), 2)
            for key, value in list(optimizer.state[x].items()) if is_disturbed else ():
                if torch.is_tensor(value):
                    optimizer.state[x][key] = value.clone()
            if is_disturbed:
                optimizer.duals[0].share_memory_()
        results.append((x.detach(), optimizer.state_dict()))
    assert_identical(*results)


@pytest.mark.parametrize("kind", ADAPTIVE)
def test_a_step_allocates_nothing_image_sized(kind):
    data = blocky(256, 256, dtype=F32)
    x = start_at(data)
    optimizer = kind([x], ta.TV(0.1))
    optimizer._engine.stepper.schedule.count = 10**6  # the occasional probes do allocate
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


@pytest.mark.slow
def test_without_the_extension_the_plain_path_runs_and_one_warning_says_why():
    script = """
        import sys, warnings
        sys.modules["torch_apda._kernels.cpp._compiled"] = None
        import torch, torch_apda as ta

        blur, data = ta.Convolution(torch.ones(3, 3) / 9), torch.rand(8, 40)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for kind in (ta.APDA, ta.AcceleratedAPDA):
                x = torch.nn.Parameter(data.clone())
                optimizer = kind([x], ta.TV(0.01))
                loss = lambda: (blur(x) - data).square().sum()
                assert ta.solve(optimizer, loss, tol=0.1).converged
                assert not optimizer.fused
        assert ["C++17 compiler" in str(warning.message) for warning in caught] == [True], caught
        ta.APDA([x], ta.TV(0.1), fused=True)
    """
    done = subprocess.run([sys.executable, "-c", textwrap.dedent(script)], capture_output=True)
    assert b"fused=True, but no fused kernel" in done.stderr.splitlines()[-1], done.stderr


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_autograd_notices_a_fused_step(kind):
    x = start_at(blocky(6, 7))
    optimizer = build(kind, [x], ta.TV(0.1), fused=True)
    run(optimizer, lambda: x.square().sum(), 3)
    stale = x.square().sum()
    optimizer.step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_threads_and_forked_workers(tmp_path):
    script = """
        from concurrent.futures import ThreadPoolExecutor
        import torch
        import torch_apda as ta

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
    subprocess.run([sys.executable, tmp_path / "script.py"], check=True, timeout=200)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs GNU's OpenMP")
def test_a_worker_that_is_the_first_to_import_the_package_can_work_and_fork():
    script = """
        import os, signal, torch
        from types import SimpleNamespace

        torch.set_num_threads(2)
        torch.ones(2**20).sin()
        if os.fork() == 0:
            torch.set_num_threads(1)
            from torch_apda._kernels.cpp import extension

            signal.alarm(20)
            if os.fork() == 0:
                os._exit(0)
            ones = torch.ones(2**20)
            job = SimpleNamespace(first=ones, second=ones)
            os._exit(extension.kernels.dot(job, False, 2) != 2**20)
        assert os.wait()[1] == 0
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(script)], check=True, timeout=200)


@pytest.mark.parametrize("shape", [(1, 2), (2, 1), (3, 7), (5, 33), (2, 37, 65), (40, 1031)])
def test_odd_shapes_through_the_other_kernels(shape, monkeypatch):
    """Levelled regions, exact lines and wavelets."""
    pytest.importorskip("pywt")

    def results():
        x = blocky(*shape).requires_grad_()
        ta.Wavelet("db3", 2)(x).square().sum().backward()
        corner = x[..., :6, :9]
        penalties = [ta.TV(0.2, 1), ta.TV(0.2, isotropic=False, boundary="periodic")]
        return x.grad, [ta.denoise(corner, penalty, tol=1e-9) for penalty in penalties]

    fused = results()
    monkeypatch.setattr(extension, "absence", "they are switched off")
    torch.testing.assert_close(fused, results(), atol=1e-4, rtol=1e-9)


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_minibatch_step_equals_plain_whatever_the_thread_count(name):
    def minibatches(*arguments, **options):
        return ta.APDA(*arguments, **options, stochastic=True)

    fused = iterate(minibatches, name, True, 1)
    tolerance = 1e-7 if fused[0].dtype.to_real() == F64 else 2e-3
    torch.testing.assert_close(fused, iterate(minibatches, name, False, 1), atol=tolerance, rtol=0)
    assert_identical(fused, iterate(minibatches, name, True, 2))


@pytest.mark.parametrize("stochastic", [False, True])
def test_tensors_at_odd_addresses_as_in_a_mapped_file(stochastic):
    pytest.importorskip("pywt")

    def misplaced(x):
        moved = torch.frombuffer(bytearray(x.nbytes + 1), dtype=x.dtype, offset=1).view(x.shape)
        return moved.copy_(x)

    data, results = blocky(8, 40), []
    for place in (torch.clone, misplaced):
        x, tv = torch.nn.Parameter(place(data / 2)), ta.TV(place(spread(8, 40).double() / 5))
        optimizer = ta.APDA([x], tv, stochastic=stochastic, fused=True)
        for _ in range(5):
            x.grad = place(x.detach() - data)
            optimizer.step()
        results.append([x.detach().clone(), tv(x).detach(), ta.Wavelet("db2", 1)(x.detach())])
    assert_identical(*results)


@pytest.mark.parametrize("width", [0.0, 1e-5, 1.0])
@pytest.mark.parametrize("constraint", [ta.Simplex(0), ta.L1Ball(1.0, 0), ta.Ball(1.0, 0)])
def test_a_long_group_is_projected_accurately_in_single_precision(constraint, width):
    start = 0.3 + width * torch.rand(200_000, 2)
    x, expected = start_at(start), constraint.project(start.double())
    ta.APDA([x], constraint=constraint, fused=True)
    torch.testing.assert_close(x.detach().double(), expected, atol=1e-7, rtol=1e-5)
    torch.testing.assert_close(x.double().sum(0), expected.sum(0), atol=0, rtol=1e-5)
