"""Ordinary problems, drawn from a seed, and stated twice: for this package, and for CVXPY.

A problem is drawn in units where the image is of size 1. `Units` restates it in others.
"""

import functools
import os
import random
from dataclasses import dataclass, field
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torch_apda as ta
from support import blocky


def seeds(quick, slow):
    """The first few run in `make test`. `APDA_SEEDS=100:900` draws others."""
    if wanted := os.environ.get("APDA_SEEDS"):
        return range(*map(int, wanted.split(":")))
    later = [pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, quick + slow)]
    return [*range(quick), *later]


class Axes(NamedTuple):
    """A letter for each axis: `n` for a batch, `c` for channels, and `s` for space."""

    letters: str
    shape: tuple[int, ...]

    def where(self, letter):
        return [axis for axis, found in enumerate(self.letters) if found == letter]


class Units(NamedTuple):
    """The image is `unit * x + offset`, and the objective is multiplied by `scale`."""

    unit: float = 1.0
    offset: float = 0.0
    scale: float = 1.0

    def of(self, x):
        return x * self.unit + self.offset

    def back(self, x):
        return (x - self.offset) / self.unit


LAYOUTS = ["s", "ns", "ss", "nss", "css", "ssc", "ncss", "nssc", "sss", "csss"]


def draw_axes(rng, sides=None, letters=None):
    """Sizes are often equal, and often 2 or 3: then a weight on the wrong axis still fits."""
    letters = letters or rng.choice(LAYOUTS)
    sides = sides or {1: (12, 30), 2: (3, 6, 7), 3: (3, 4)}[letters.count("s")]
    return Axes(letters, tuple(rng.choice(sides if k == "s" else (2, 3)) for k in letters))


def draw_weight(rng, axes, typical):
    """A number, or a tensor that broadcasts against the image and is the same in each channel."""
    varying = rng.choice(["", "", "n", "s", "ns", "row"])
    shape = [size if k in varying else 1 for k, size in zip(*axes, strict=True)]
    if varying == "row":
        axis = rng.choice(axes.where("s"))
        shape[axis] = axes.shape[axis]
    # With the channels last, fewer axes could also be read as leaving the channels out.
    whole = list(shape)
    while shape and shape[0] == 1 and rng.random() < 0.6:
        del shape[0]
    sizes = zip(reversed(shape), reversed(axes.shape[:-1]), strict=False)
    if shape and axes.letters[-1] == "c" and all(size in (1, other) for size, other in sizes):
        shape = whole
    if not shape:
        return typical
    generator = torch.Generator().manual_seed(rng.getrandbits(30))
    return typical * 10 ** (torch.rand(shape, dtype=torch.float64, generator=generator) - 0.5)


def draw_units(rng, dtype):
    """Those of physics: the image, the loss and its gradient all stay within single precision."""
    kind = rng.choice(["data", "data", "loss", "both", "offset"])
    if kind == "data":  # a sum of squares in the data's own units
        unit = 10.0 ** rng.choice([-14, -9, -4, 3, 9, 14])
        return Units(unit, 0.0, unit**2)
    if kind == "loss":
        return Units(200.0, 3000.0, 10.0 ** rng.choice([-28, -20, -10, 10, 25]))
    if kind == "both":  # a misfit over the noise's variance
        return Units(10.0 ** rng.choice([-26, -10, 10, 20]))
    return Units(1.0, 1e4 if dtype == torch.float64 else 30.0)


@dataclass
class Drawn:
    axes: Axes
    penalty: str  # "tv", "anisotropic" or "tgv"
    weight: object = field(repr=False)
    boundary: str
    spacing: tuple[float, ...]
    reduction: str
    channels_from_the_end: bool
    loss: str  # "fit", "blur", "poisson", "entropy" or "absolute"
    box: tuple | None
    start: str
    dtype: torch.dtype
    kind: type
    seed: int

    @classmethod
    def of(cls, seed, axes=None, **fixed):
        rng = random.Random(seed)
        axes = axes or draw_axes(rng)
        loss = fixed.get("loss") or rng.choice(["fit", "fit", "blur", "blur", "poisson", "entropy"])
        boxes = [None, None, (0.0, None), (0.1, 0.5)]
        starts = ["zero", "data", "noise"]
        if loss in ("poisson", "entropy"):
            boxes, starts = [(0.0, None)], ["grey"]
        drawn = {
            "penalty": rng.choice(["tv", "tv", "anisotropic", "tgv"]),
            "weight": draw_weight(rng, axes, rng.choice([0.003, 0.02, 0.1])),
            "boundary": rng.choice(["neumann", "neumann", "periodic"]),
            "spacing": tuple(rng.choice([1.0, 1.0, 1.0, 2.5]) for _ in axes.where("s")),
            "reduction": rng.choice(["sum", "sum", "mean"]),
            "channels_from_the_end": rng.random() < 0.5,
            "loss": loss,
            "box": rng.choice(boxes),
            "start": rng.choice(starts),
            "dtype": rng.choice([torch.float32, torch.float32, torch.float64]),
            "kind": rng.choice([ta.AcceleratedAPDA, ta.AcceleratedAPDA, ta.APDA]),
        }
        return cls(axes, **drawn | fixed, seed=seed)

    @functools.cached_property
    def data(self):
        data = blocky(*self.axes.shape, seed=self.seed)
        return (20 * data).round().relu() / 20 if self.loss == "poisson" else data

    @functools.cached_property
    def trust(self):
        generator = torch.Generator().manual_seed(self.seed)
        return 0.2 + torch.rand(self.axes.shape, dtype=torch.float64, generator=generator)

    def _blurred(self, x):
        for axis in self.axes.where("s"):
            x = 0.6 * x + 0.2 * (x.roll(1, axis) + x.roll(-1, axis))
        return x

    def loss_function(self, units=Units()):  # noqa: B008
        data, trust = self.data.to(self.dtype), self.trust.to(self.dtype)
        terms = {
            "fit": lambda x: trust * (x - data).square() / 2,
            "blur": lambda x: (self._blurred(x) - data).square() / 2,
            "poisson": lambda x: self._blurred(x) - torch.xlogy(data, self._blurred(x) + 1e-3),
            "entropy": lambda x: (x - data).square() / 2 + 0.05 * torch.xlogy(x, x / 0.1),
            "absolute": lambda x: 0.05 * (x - data).abs(),
        }[self.loss]
        return lambda x: getattr(terms(units.back(x)), self.reduction)() * units.scale

    def make_penalty(self, units=Units()):  # noqa: B008
        (channel,) = self.axes.where("c") or [None]
        if channel is not None and self.channels_from_the_end:
            channel -= len(self.axes.shape)
        weight = self.weight * (units.scale / units.unit)
        options = {"boundary": self.boundary, "spacing": self.spacing, "channel_dim": channel}
        options |= {"ndim": len(self.spacing), "reduction": self.reduction}
        if self.penalty == "tgv":
            return ta.TGV(weight, **options)
        return ta.TV(weight, isotropic=self.penalty == "tv", **options)

    def build(self, units=Units(), **options):  # noqa: B008
        """The parameter, its optimizer, and the loss as a closure."""
        generator = torch.Generator().manual_seed(self.seed)
        start = {
            "zero": torch.zeros_like(self.data),
            "grey": torch.full_like(self.data, 0.3),
            "data": self.data,
            "noise": torch.rand(self.axes.shape, dtype=torch.float64, generator=generator),
        }[self.start]
        x = torch.nn.Parameter(units.of(start).to(self.dtype))
        box = self.box and ta.Box(*(None if end is None else units.of(end) for end in self.box))
        optimizer = self.kind([x], self.make_penalty(units), constraint=box, **options)
        loss = self.loss_function(units)
        return x, optimizer, lambda: loss(x)

    def _along(self, axis, line):
        shape = self.axes.shape
        before, after = int(np.prod(shape[:axis])), int(np.prod(shape[axis + 1 :]))
        return sp.kron(sp.kron(sp.eye(before), line), sp.eye(after)).tocsr()

    def _differences(self):
        for axis, spacing in zip(self.axes.where("s"), self.spacing, strict=True):
            size = self.axes.shape[axis]
            line = np.roll(np.eye(size), 1, axis=1) - np.eye(size)
            line[-1] *= self.boundary == "periodic"
            yield self._along(axis, line / spacing)

    def _weighted_lengths(self, components):
        """The channels of a pixel share one length."""
        entries = np.arange(self.data.numel()).reshape(self.axes.shape)
        (channel,) = self.axes.where("c") or [None]
        planes = entries[None] if channel is None else np.moveaxis(entries, channel, 0)
        weights = np.broadcast_to(np.asarray(self.weight), self.axes.shape).ravel()
        rows = [part[plane.ravel()] for part in components for plane in planes]
        return weights[planes[0].ravel()] @ cp.norm(cp.vstack(rows), 2, axis=0)

    def _penalty_expression(self, x):
        differences = [matrix @ x for matrix in self._differences()]
        if self.penalty == "tv":
            return self._weighted_lengths(differences)
        assert self.penalty == "anisotropic"
        return sum(self._weighted_lengths([part]) for part in differences)

    def _loss_expression(self, x):
        data, blurred = self.data.numpy().ravel(), x
        for axis in self.axes.where("s"):
            eye = np.eye(self.axes.shape[axis])
            line = 0.6 * eye + 0.2 * (np.roll(eye, 1, 0) + np.roll(eye, -1, 0))
            blurred = self._along(axis, line) @ blurred
        return {
            "fit": lambda: self.trust.numpy().ravel() @ cp.square(x - data) / 2,
            "blur": lambda: cp.sum_squares(blurred - data) / 2,
            "poisson": lambda: cp.sum(blurred) - data @ cp.log(blurred + 1e-3),
            "entropy": lambda: cp.sum_squares(x - data) / 2 + 0.05 * cp.sum(cp.rel_entr(x, 0.1)),
            "absolute": lambda: 0.05 * cp.norm1(x - data),
        }[self.loss]()

    def excess(self, found):
        """How far `found` is above CVXPY's minimum, over how far a flat grey image is."""
        x = cp.Variable(self.data.numel())
        objective = self._loss_expression(x) + self._penalty_expression(x)
        low, high = self.box or (None, None)
        sides = [] if low is None else [x >= low]
        sides += [] if high is None else [x <= high]
        least = cp.Problem(cp.Minimize(objective), sides).solve(cp.CLARABEL)
        values = []
        for point in (found.detach().double().numpy().ravel(), np.full(x.shape, 0.3)):
            x.value = point
            values.append(objective.value - least)
        return values[0] / values[1]

    def is_feasible(self, x):
        low, high = self.box or (None, None)
        return bool((x >= (-np.inf if low is None else low - 1e-5)).all()) and bool(
            (x <= (np.inf if high is None else high + 1e-5)).all()
        )
