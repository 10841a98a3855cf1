"""Blocks of every kind that the GPU's kernels cover, in a random state, and the passes on them."""

import importlib.util
from typing import NamedTuple

import torch

import torch_apda as ta
from torch_apda._kernels.base import Averaging
from torch_apda._problem.assembly import PARTS, Needs
from torch_apda._problem.problem import Problem
from torch_apda._variables.term import EXTRAPOLATED_DUAL
from torch_apda._variables.variable import ANCHOR, EXTRAPOLATION, MEAN_GRADIENT, MEAN_SQUARE

F32, F64, C64, C128 = torch.float32, torch.float64, torch.complex64, torch.complex128
SPARSITY = ta.Penalty(None, ta.L1(0.2))
MIXED = "periodic", "neumann"


def spread(*shape):
    return 0.2 + torch.rand(shape, generator=torch.Generator().manual_seed(2))


class Layout(NamedTuple):
    shapes: list
    dtype: torch.dtype
    parts: dict
    has_metric: bool = False
    shrinkage: bool = True


def layout(shape, dtype, *penalties, has_metric=False, shrinkage=True, **parts):
    shapes = shape if isinstance(shape, list) else [shape]
    return Layout(shapes, dtype, {"penalties": penalties, **parts}, has_metric, shrinkage)


NETWORK = [(), (1024,), (7, 300), *((1 + k % 5, 3) for k in range(18))]
# Most span several tiles, and end inside one.
LAYOUTS = {
    "TV": layout((37, 70), F32, ta.TV(0.3)),
    "TV, double": layout((37, 41), F64, ta.TV(0.3, spacing=(2, 0.7)), constraint=ta.NonNegative()),
    "TV, every map": layout(
        (2, 33, 67),
        F32,
        ta.TV(spread(33, 67)),
        ta.Penalty(None, ta.L1(spread(67) / 3)),
        has_metric=True,
    ),
    "TGV, every map": layout(
        (19, 35),
        F32,
        ta.TGV(spread(19, 35)),
        constraint=ta.Box(-spread(35), spread(19, 1)),
        has_metric=True,
    ),
    "thin volume": layout(
        (2, 40, 35),
        F32,
        ta.TV(spread(40, 35), 3),
        constraint=ta.Box(-spread(35), spread(40, 1)),
        has_metric=True,
    ),
    "TV, bounds": layout(
        (2, 2, 9, 11), F64, ta.TV(spread(2, 1, 1)), constraint=ta.Box(-spread(11), spread(9, 1))
    ),
    "1-D": layout((2100,), F64, ta.TV(0.3, 1)),
    "1-D periodic batch": layout((150, 7), F32, ta.TV(0.3, 1, boundary="periodic")),
    "one row": layout((3, 1, 9), F64, ta.TV(0.3)),
    "one entry": layout((1, 1), F64, ta.TV(0.3)),
    "periodic": layout((29, 61), F32, ta.TV(0.3, boundary="periodic"), has_metric=True),
    "periodic thin": layout((3, 1, 2), F64, ta.TV(0.3, 3, boundary="periodic")),
    "anisotropic": layout((3, 20, 30), F32, ta.TV(0.3, isotropic=False), constraint=ta.L1(0.1)),
    "colour": layout((2, 3, 19, 35), F32, ta.TV(0.3, channel_dim=1), constraint=ta.Box(-0.5, 1)),
    "channels last": layout((19, 21, 3), F64, ta.TV(spread(19, 21), channel_dim=-1)),
    "channels between": layout((9, 5, 7), F64, ta.TV(0.3, isotropic=False, channel_dim=1)),
    "spectral bands": layout((100, 5, 6), F32, ta.TV(3.0, channel_dim=0), has_metric=True),
    "complex": layout((35, 37), C64, ta.TV(0.3), has_metric=True),
    "complex colour": layout((3, 9, 11), C128, ta.TV(spread(9, 11), channel_dim=0)),
    "volume": layout(
        (9, 17, 19),
        F32,
        ta.TV(0.3, 3, spacing=(3, 1, 2)),
        SPARSITY,
        constraint=ta.Box(-1, 1),
        has_metric=True,
    ),
    "periodic volume": layout(
        (17, 9, 10), F64, ta.TV(0.3, 3, boundary="periodic"), has_metric=True
    ),
    "Huber": layout((20, 41), F64, ta.Penalty(ta.Gradient(), ta.Huber(0.4, 0.8, 0))),
    "two TVs": layout(
        (5, 7, 9),
        F64,
        ta.TV(0.3, boundary="periodic", channel_dim=0),
        ta.TV(0.2, 3, isotropic=False),
    ),
    "TV and dual L1": layout((3, 9, 11), F64, ta.TV(0.3, channel_dim=0), SPARSITY, shrinkage=False),
    "complex L1": layout((9, 7), C64, ta.TV(0.3), SPARSITY),
    "TGV, in a metric": layout(
        (35, 29), F32, ta.TGV(0.3, 0.2), constraint=ta.NonNegative(), has_metric=True
    ),
    "TGV, double": layout((19, 35), F64, ta.TGV(spread(19, 35)), has_metric=True),
    "TGV colour": layout((3, 9, 11), F32, ta.TGV(0.3, channel_dim=0, spacing=(2, 1))),
    "TGV volume": layout((5, 6, 7), F64, ta.TGV(0.3, ndim=3, boundary="periodic")),
    "TV in time": layout((5, 9, 30), C64, ta.TV(0.3, dim=0), has_metric=True),
    "TV by axis": layout(
        (19, 2, 35), F64, ta.TV(0.3, dim=(2, 0), boundary=MIXED, axis_weights=(2, 0.5))
    ),
    "masked TV": layout((2, 33, 40), F32, ta.TV(0.3, mask=spread(33, 40) > 0.4), has_metric=True),
    "masked TGV": layout((9, 11), F64, ta.TGV(0.3, mask=spread(9, 11) > 0.4, boundary=MIXED)),
    "Hessian": layout((19, 70), F32, ta.Hessian(0.3, spacing=(2, 1)), has_metric=True),
    "Hessian volume": layout(
        (5, 2, 7),
        F64,
        ta.Hessian(0.3, 3, boundary=(*MIXED, "periodic"), mask=spread(5, 1, 7) > 0.3),
        constraint=ta.NonNegative(),
    ),
    "blurred L1": layout(
        (9, 14), F32, ta.TV(0.3), ta.Penalty(ta.Convolution(spread(3, 2) / 4), ta.L1(0.2))
    ),
    "group lasso": layout((40, 5, 3), F64, ta.Penalty(None, ta.L21(0.9, (1, 2))), shrinkage=False),
    "filters": layout((11, 5, 3, 10), F32, ta.Penalty(None, ta.L21(30 * spread(11), (1, 2, 3)))),
    "channels": layout(
        (3, 140, 2), F64, ta.Penalty(None, ta.L21(9.0, (0, 2))), constraint=ta.NonNegative()
    ),
    "smooth columns": layout((2, 20, 9), F64, ta.Penalty(None, ta.Huber(9.0, 0.5, 1))),
    "smooth network": layout(
        NETWORK, F32, ta.Penalty(None, ta.Huber(3.0, 0.5)), constraint=ta.Box(-0.5, 1)
    ),
    "no penalty": layout((1500,), F32),
    "L1": layout((3, 500), F64, SPARSITY, constraint=ta.Box(-0.5, 1), has_metric=True),
    "scalar": layout((), F64, ta.Penalty(None, ta.L1(0.01))),
    "network": layout(NETWORK, F32, SPARSITY),
    "boxed network": layout(NETWORK, F64, constraint=ta.Box(-0.5, 0.5)),
}
if importlib.util.find_spec("pywt"):
    LAYOUTS["wavelets"] = layout(
        (16, 24), F64, ta.TV(0.3), ta.Penalty(ta.Wavelet("db2", 2), ta.L1(0.2))
    )


def block_of(name, device, title=""):
    """The same numbers on any device. Its back end and its updates are the plain ones."""
    shapes, dtype, parts, has_metric, shrinkage = LAYOUTS[name]
    generator = torch.Generator().manual_seed(0)

    def drawn(like):
        return torch.randn(like.shape, dtype=like.dtype, generator=generator).to(device)

    xs = [drawn(torch.empty(shape, dtype=dtype)).requires_grad_() for shape in shapes]
    means = (MEAN_SQUARE, ANCHOR, *[MEAN_GRADIENT] * (title == "rough step"))
    needs = Needs((EXTRAPOLATION, *means), (EXTRAPOLATED_DUAL,), shrinkage=shrinkage)
    problem = Problem([dict.fromkeys(PARTS) | parts | {"params": xs}], {}, needs, fused=False)
    (block,) = problem.packs or problem.blocks
    for x in xs:
        x.grad = drawn(x)
    for variable in block.variables:
        for key, buffer in variable.buffers.items():
            if not (variable.is_field and "gradient" in key):
                buffer.copy_(drawn(buffer).abs() if key == MEAN_SQUARE.key else drawn(buffer))
        variable.rate = 0.9
        variable.read()
    for dual in (dual for term in block.terms for dual in term.duals):
        for buffer in dual.buffers.values():
            buffer.copy_(drawn(buffer) / 10)
    if has_metric and "step" not in title:
        first = block.variables[0]
        block.set_metric({first: drawn(first.value).abs() + 0.5})
    block.problem, block.points = problem, {x: drawn(x.value) for x in block.variables}
    return block


def state_of(block):
    duals = [dual for term in block.terms for dual in term.duals]
    holders = [*block.variables, *duals]
    return [x.value for x in holders] + [y for x in holders for y in x.buffers.values()]


def sweeping(updates, block):
    first = block.problem.total([updates.sweep(0.4, block.dual_step(0.4), range(5))])
    second = block.problem.total([updates.sweep(0.4, block.dual_step(0.4), range(5, 7))])
    updates.extrapolate(0.6)
    return first, second


def moment_steps(sweeps):
    def call(updates, block):
        variable, total = block.variables[0], block.problem.total
        members = range(len(variable.members))
        averagings = {
            variable: [Averaging(0.1 + k / 50, 0.3, 0.2, 1 / (1 + k), 0.6, 0.1) for k in members]
        }
        sums = total(updates.moment_sums(averagings))
        updates.moment_step(averagings, block.dual_step(1.0), sweeps)
        return sums

    return call


def term_passes(updates, block):
    found, total = [], block.problem.total
    for term in block.terms:
        ys = [dual.value for dual in term.duals]
        found += [*updates.ascend(term, ys, block.points, 0.4), *updates.adjoint(term, ys)]
        found.append(total(updates.penalty(term, block.points)))
        found.append(total([updates.gap(term, block.points)]))
    return found


def passes_of(name):
    """Each takes some updates and their block, and returns what it does not leave in the state."""
    block = block_of(name, torch.device("cpu"))
    passes = {
        "secant": lambda updates, block: [block.problem.total(updates.secant())],
        "primal_dual": lambda updates, block: updates.primal_dual(0.3, 0.2, 0.8) or [],
        "sweep": sweeping,
        "minibatch step": moment_steps(1),
        "rough step": moment_steps(4),
    }
    if (part := block.variables[0].shrinkage) and isinstance(part.regularizer, ta.L21):
        return {title: call for title, call in passes.items() if "step" in title}
    if block.terms:
        passes["terms"] = term_passes
    return passes
