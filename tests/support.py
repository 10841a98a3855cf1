"""Small problems and loops that many tests share."""

import copy
import sys

import numpy as np
import scipy.sparse as sp
import torch

from torch_apda import APDA, FISTA, AcceleratedAPDA, CondatVu, solve

ADAPTIVE = [APDA, AcceleratedAPDA]
OPTIMIZERS = [APDA, AcceleratedAPDA, CondatVu, FISTA]
FIXED_STEPS = {CondatVu: {"tau": 0.4, "sigma": 0.1}, FISTA: {"tau": 0.9}}
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def build(kind, *arguments, **options):
    """Any optimizer, with fixed steps that suit a loss with a 1-Lipschitz gradient."""
    return kind(*arguments, **FIXED_STEPS.get(kind, {}), **options)


def blocky(*shape, seed=0, noise=0.1, dtype=torch.float64):
    """A noisy tensor with an edge along each of its axes."""
    grids = torch.meshgrid(*[torch.arange(size) >= size / 2 for size in shape], indexing="ij")
    steps = sum(grid * 0.3 for grid in grids).to(torch.float64)
    generator = torch.Generator().manual_seed(seed)
    return (steps + noise * torch.randn(shape, dtype=torch.float64, generator=generator)).to(dtype)


def weighted_fit(target):
    """A least-squares loss whose curvature differs by entry, and is at most 1."""
    weights = torch.rand(target.shape, generator=torch.Generator().manual_seed(1)) * 0.8 + 0.2
    return lambda x: 0.5 * (weights * (x - target).abs().square()).sum()


def start_at(values):
    return torch.nn.Parameter(values.detach().clone())


def run(optimizer, loss, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


def closure_of(optimizer, loss):
    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value.detach()

    return closure


def snapshot(optimizer):
    params = [param for group in optimizer.param_groups for param in group["params"]]
    return [param.detach().clone() for param in params], copy.deepcopy(optimizer.state_dict())


def assert_identical(first, second):
    if isinstance(first, dict):
        assert first.keys() == second.keys()
        first, second = list(first.values()), [second[key] for key in first]
    if isinstance(first, list | tuple):
        for a, b in zip(first, second, strict=True):
            assert_identical(a, b)
    elif isinstance(first, torch.Tensor):
        assert first.dtype == second.dtype
        assert torch.equal(first, second)
    else:
        assert first == second


def difference_matrices(shape, ndim, periodic=False):
    """Forward differences along each of the last `ndim` axes, on a row-major flat vector."""
    matrices = []
    for axis in range(len(shape) - ndim, len(shape)):
        size = shape[axis]
        line = np.roll(np.eye(size), 1, axis=1) - np.eye(size)
        if not periodic:
            line[-1] = 0
        before, after = int(np.prod(shape[:axis])), int(np.prod(shape[axis + 1 :]))
        matrices.append(sp.kron(sp.kron(sp.eye(before), line), sp.eye(after)).tocsr())
    return matrices


def minimiser(data, kind=AcceleratedAPDA, **parts):
    x = start_at(torch.zeros_like(data))
    assert solve(kind([x], **parts), lambda: 1.5 * (x - data).square().sum()).converged
    return x.detach()
