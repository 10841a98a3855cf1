"""A small random block with the plan of a real one, on which a kernel can be tried safely."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_apda._kernels.grid import Coefficient, GridTerm
from torch_apda._kernels.plain import Updates
from torch_apda._kernels.triton import tiles
from torch_apda._kernels.triton.passes import TermPasses
from torch_apda._kernels.triton.records import HIGH, LOW, METRIC, THRESHOLD, Tap
from torch_apda._kernels.triton.updates import MomentPasses, TritonUpdates
from torch_apda._kernels.triton.walk import Variant, Walk
from torch_apda._utils import Shape, Tensors
from torch_apda._variables import (
    ANCHOR,
    DUAL,
    EXTRAPOLATED_DUAL,
    EXTRAPOLATION,
    IDENTITY,
    MEAN_GRADIENT,
    MEAN_SQUARE,
    Buffer,
    Buffers,
    Dual,
    Layout,
    Operator,
    PackedVariable,
    Proximal,
    Ranks,
    Space,
    Stencil,
    Store,
    Term,
    Variable,
    Vector,
)
from torch_apda.functions import L1, L21, Box, Data, Huber, NonNegative, Regularizer

_DELTA = 0.4


class Miniature:
    """The same arguments give the same numbers on any device, from a generator of its own."""

    def __init__(self, model: Walk, variant: Variant, is_fused: bool) -> None:
        """With kernels it is on the model's device, and without them on the CPU."""
        self.is_fused, self._model, self._variant = is_fused, model, variant
        self._device = model.device if is_fused else torch.device("cpu")
        self._generator, plan = torch.Generator().manual_seed(0), model.plan
        self.shape = _awkward_shape(model)
        if plan.group_span > 1:  # its groups lie along the odd axes
            self.shape = 2, 2, plan.lanes // plan.group_span // 2 + 1, plan.group_span // 2 + 1
        self.variables: list[Variable] = [
            self._variable(self.shape),
            *map(self._field, plan.planes[1:]),
        ]
        if variant.is_packed:
            members = [self._variable((size,)) for size in (2 * plan.lanes + 1, plan.lanes, 1, 2)]
            self.variables = [PackedVariable(members, self._buffers())]
            self.shape = self.variables[0].value.shape
        elif plan.planes[0] > 1:
            self.variables = [self._field(plan.planes[0])]
        self.walk = self._walk()
        self.terms = [self._term(index) for index in range(len(plan.terms))]
        self._shrinking_terms = self._add_prox(() if variant.is_packed else self.shape)
        metric = self.coefficient(METRIC, 1.0, self.shape)
        for variable in self.variables:
            variable.rate, variable.metric = 0.7, metric if isinstance(metric, Tensor) else None
            variable.read()

    @cached_property
    def updates(self) -> Any:
        terms = self.terms + self._shrinking_terms
        if self.is_fused:
            return _OnWalk(self.variables, terms, self.walk)
        return Updates(self.variables, terms, "")

    def state(self) -> list[Tensor]:
        """Every tensor that a pass may write."""
        duals = [term.duals[0] for term in self.terms + self._shrinking_terms]
        held = [x.buffers for x in self.variables] + [dual.buffers for dual in duals]
        return [self.variables[0].value, *(x for buffers in held for x in buffers.values())]

    def random(self, *shape: int, low: float = -1.0, high: float = 1.0) -> Tensor:
        x = torch.empty(shape, dtype=self._model.dtype, device="cpu")
        return x.uniform_(low, high, generator=self._generator).to(self._device)

    def coefficient(self, index: int, typical: float, shape: Shape) -> Data:
        """A map if the real block's is one."""
        maps = self._variant.maps
        is_map = index < len(maps) and maps[index]
        return self.random(*shape, low=0.5, high=1.5) * typical if is_map else typical

    def _walk(self) -> Walk:
        model, count = self._model, len(self._model.factors)
        space = Space(torch.Size(self.shape), model.dtype, self._device)
        factors = tuple(
            Coefficient(
                (self.random(*self.shape) > -0.6) if tap.is_gated else 1.0, 0.9 - k / 2 / count
            )
            for k, tap in enumerate(model.plan.taps)
        )
        shape = (math.prod(self.shape),) if model.plan.group_span else self.shape
        walk = Walk(space, shape, model.plan, model.sweeping, factors)
        walk.index_dtype = model.index_dtype
        return walk

    def _buffers(self) -> tuple[Buffer, ...]:
        usual = EXTRAPOLATION, MEAN_SQUARE, ANCHOR
        return (*usual, MEAN_GRADIENT) if self._variant.keeps_gradient else usual

    def _variable(self, shape: Shape, field: str | None = None) -> Variable:
        x = self.random(*shape)
        x.grad = self.random(*shape)
        variable = Variable(x, {}, Layout(x.shape, Ranks()), Store({}), self._buffers(), field)
        for key, buffer in variable.buffers.items():
            buffer.copy_(self.random(*shape, low=0.1 if key == MEAN_SQUARE.key else -1.0))
        return variable

    def _field(self, planes: int) -> Variable:
        field = self._variable((planes, *self.shape), "field")
        field.previous_gradient.zero_()
        return field

    def _term(self, index: int) -> Term:
        plan, part = self.walk.plan, self.walk.plan.terms[index]
        groups = [group for group in plan.groups if group.term == index]
        dims = [k for k, joins in enumerate((len(groups) == 1, *part.joins)) if joins]
        ungrouped = tuple(1 if x else size for x, size in zip(part.joins, self.shape, strict=True))
        weight = self.coefficient(part.radius, 0.6, (1, *ungrouped))
        regularizer = Huber(weight, _DELTA, dims) if part.is_smooth else L21(weight, dims)
        dual = self._dual(regularizer, (part.components, *self.shape))
        metric = self.coefficient(part.radius + 1, 1.0, (1, *ungrouped))
        dual.metric = metric if isinstance(metric, Tensor) else None
        operator = _Taps(
            self.walk, range(groups[0].first, groups[-1].end), [x.value for x in self.variables]
        )
        return Term(self.variables, operator, [dual], scale=1 / (1 + index))

    def _dual(self, regularizer: Regularizer, shape: Shape) -> Dual:
        layout = Layout(torch.Size(shape), Ranks())
        buffers = Buffers(Store({}), "", self.walk.space._replace(shape=layout.shape), layout)
        for buffer in (DUAL, EXTRAPOLATED_DUAL):
            buffers.add(buffer).copy_(self.random(*shape, low=-0.5, high=0.5))
        return Dual(regularizer, layout, buffers)

    def _add_prox(self, shape: Shape) -> list[Term]:
        """Return the term that shrinks, if there is one."""
        plan, x = self.walk.plan, self.variables[0]
        dims = range(1, len(shape), 2) if plan.group_span > 1 else ()
        if plan.has_box:
            box = Box(self.coefficient(LOW, -0.5, shape), self.coefficient(HIGH, 0.6, shape))
            x.constraint = Proximal(NonNegative() if dims else box, x.layout, False)
        if not plan.has_threshold:
            return []
        by_group = tuple(1 if axis in dims else size for axis, size in enumerate(shape))
        weight = self.coefficient(THRESHOLD, 0.5 * (plan.group_span or 1), by_group)
        penalty, identity = (
            Huber(weight, _DELTA, dims) if plan.group_span else L1(weight),
            Operator(),
        )
        x.shrinkage, identity.stencil = Proximal(penalty, x.layout, False), IDENTITY
        term = Term([x], identity, [self._dual(penalty, x.value.shape)], shrinks=True)
        return [term] if self._variant.has_threshold_dual else []


def _awkward_shape(model: Walk) -> tuple[int, ...]:
    """It ends just past a tile along each axis, but for those that a tile must hold whole."""
    plan, sweeping = model.plan, model.sweeping
    extents = tiles.spanning(plan.axes, sweeping.axes if sweeping.has_halo else None)
    return tuple(
        own if larger is None or any(term.joins[axis] for term in plan.terms) else larger
        for axis, (own, larger) in enumerate(zip(model.shape, extents, strict=True))
    )


class _OnWalk(TritonUpdates):
    """It takes the real block's plan, where its own shape would give another."""

    def __init__(self, variables: list[Variable], terms: list[Term], walk: Walk) -> None:
        self._walk = walk
        super().__init__(variables, terms)

    def _term_passes(self, term: Term, on_grid: GridTerm) -> TermPasses:
        return TermPasses(on_grid, self._walk)

    def _block_passes(self, stencils: dict[Term, GridTerm]) -> MomentPasses:
        return MomentPasses(self._variables, stencils, self._shrinking_terms, self._walk)


class _Taps(Operator):
    """Some of a plan's components, on PyTorch's operations. It takes all the variables."""

    def __init__(self, walk: Walk, components: range, inputs: Vector) -> None:
        pairs = zip(walk.plan.taps, walk.factors, strict=True)
        self._taps = [(tap, factor) for tap, factor in pairs if tap.component in components]
        self._inputs, self._components = (*inputs,), components
        self._shape, self.stencil = walk.shape, Stencil((), (len(components),))

    def forward(self, xs: Vector) -> Tensors:
        planes = torch.cat([x.view(-1, *self._shape) for x in xs])
        image = planes.new_zeros(len(self._components), *planes.shape[1:])
        for tap, (gate, factor) in self._taps:
            image[tap.component - self._components.start] += (
                _applied(tap, factor * planes[tap.plane]) * gate
            )
        return (image,)

    def adjoint(self, ys: Vector) -> Tensors:
        return torch.autograd.functional.vjp(lambda *xs: self.forward(xs), self._inputs, (*ys,))[1]


def _applied(tap: Tap, x: Tensor) -> Tensor:
    """Its differences wrap round, and are then zeroed at the edges that stop it."""
    if tap.axis == tap.second_axis:
        x = x.roll(1, tap.axis) + x.roll(-1, tap.axis) - 2 * x
    elif tap.is_difference:
        x = x.roll(-1, tap.axis) - x
        x = x if tap.second_axis < 0 else x.roll(-1, tap.second_axis) - x
    if tap.stops_at_edge:
        x.select(tap.axis, -1).zero_()
    if tap.second_stops_at_edge:
        x.select(tap.second_axis, 0 if tap.second_axis == tap.axis else -1).zero_()
    return x
