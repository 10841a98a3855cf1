"""A small random block with the plan of a real one, on which a kernel can be tried safely."""

import torch
from torch import Tensor

from torch_apda.backends.fused.grid import Grid, GridTerm
from torch_apda.backends.plain import PlainUpdates
from torch_apda.backends.triton import tiles
from torch_apda.backends.triton.moments import MomentPasses
from torch_apda.backends.triton.passes import TermPasses
from torch_apda.backends.triton.records import HIGH, LOW, METRIC, THRESHOLD, Tap
from torch_apda.backends.triton.walk import Variant, Walk
from torch_apda.functions.base import Data, Regularizer
from torch_apda.functions.indicators import Box
from torch_apda.functions.norms import L1, L21, Huber
from torch_apda.model.operator import IDENTITY, Operator, Stencil, Vector
from torch_apda.model.packed import PackedVariable
from torch_apda.model.proximal import Proximal
from torch_apda.model.term import DUAL, EXTRAPOLATED_DUAL, Dual, Term
from torch_apda.model.variable import ANCHOR, EXTRAPOLATION, MEAN_SQUARE, Variable
from torch_apda.storage.buffers import Buffer, Buffers, Store
from torch_apda.storage.layout import Layout
from torch_apda.storage.ranks import Ranks
from torch_apda.storage.space import Space


class Miniature:
    """The same arguments give the same numbers on any device, from a generator of its own."""

    def __init__(self, model: Walk, variant: Variant, device: torch.device) -> None:
        self._maps, self._generator = variant.maps, torch.Generator().manual_seed(0)
        plan, sweeping = model.plan, model.sweeping
        extents = tiles.spanning(plan.axes, sweeping.axes if sweeping.has_halo else None)
        self.shape = tuple(
            own if larger is None or any(term.joins[axis] for term in plan.terms) else larger
            for axis, (own, larger) in enumerate(zip(model.shape, extents, strict=True))
        )
        self._model, self._device = model, device
        self.walk = self._walk_over(self.shape)

    def _walk_over(self, shape: tuple[int, ...]) -> Walk:
        model = self._model
        space = Space(torch.Size(shape), model.dtype, self._device)
        factors = tuple(0.9 - 0.5 * k / len(model.factors) for k in range(len(model.factors)))
        walk = Walk(space, shape, model.plan, model.sweeping, factors)
        walk.index_dtype = model.index_dtype
        return walk

    def random(self, *shape: int, low: float = -1.0, high: float = 1.0) -> Tensor:
        x = torch.empty(shape, dtype=self.walk.dtype, device="cpu")
        return x.uniform_(low, high, generator=self._generator).to(self._device)

    def coefficient(self, index: int, typical: float, shape: tuple[int, ...]) -> Data:
        """A map if the real block's is one."""
        return self.random(*shape, low=0.5, high=1.5) * typical if self._maps[index] else typical

    def build(
        self, has_threshold_dual: bool = False, buffers: tuple[Buffer, ...] = (), members: int = 0
    ) -> None:
        """Make the variables and terms. With `members`, the variable is a pack of that many."""
        plan, buffers = self.walk.plan, (EXTRAPOLATION, MEAN_SQUARE, ANCHOR, *buffers)
        if members:
            sizes = [2 * plan.lanes + 3, plan.lanes, *(1 + k % 7 for k in range(members - 2))]
            parts = [self._variable((size,), buffers) for size in sizes]
            self.shape, self.walk = (sum(sizes),), self._walk_over((sum(sizes),))
            self.variables: list[Variable] = [PackedVariable(parts, buffers)]
        else:
            self.variables = [
                self._variable((planes, *self.shape), buffers, "field" if index else None)
                for index, planes in enumerate(plan.planes)
            ]
        self.terms = [self._term(index) for index in range(len(plan.terms))]
        self.shrinking = self._add_prox(has_threshold_dual, () if members else self.shape)
        metric = self.coefficient(METRIC, 1.0, self.shape)
        for variable in self.variables:
            variable.rate, variable.metric = 0.7, metric if isinstance(metric, Tensor) else None
            variable.read()

    def _variable(
        self, shape: tuple[int, ...], buffers: tuple[Buffer, ...], field: str | None = None
    ) -> Variable:
        x = self.random(*shape)
        x.grad = self.random(*shape)
        variable = Variable(x, {}, Layout(x.shape, Ranks()), Store({}), buffers, field)
        for key, buffer in variable.buffers.items():
            if not (field and buffer is variable.previous_gradient):
                buffer.copy_(self.random(*shape, low=0.1 if key == MEAN_SQUARE.key else -1.0))
        return variable

    def _term(self, index: int) -> Term:
        plan, part = self.walk.plan, self.walk.plan.terms[index]
        groups = [group for group in plan.groups if group.term == index]
        dims = [0] * (len(groups) == 1) + [1 + k for k, joins in enumerate(part.joins) if joins]
        ungrouped = tuple(1 if x else size for x, size in zip(part.joins, self.shape, strict=True))
        weight = self.coefficient(part.radius, 0.6, (1, *ungrouped))
        regularizer = Huber(weight, 0.4, dims) if part.is_smooth else L21(weight, dims)
        dual = self._dual(regularizer, (part.components, *self.shape))
        metric = self.coefficient(part.dual_metric, 1.0, (1, *ungrouped))
        dual.metric = metric if isinstance(metric, Tensor) else None
        operator = _Taps(self.walk, range(groups[0].first, groups[-1].end))
        return Term(self.variables, operator, [dual], scale=1 / (1 + index))

    def _dual(self, regularizer: Regularizer, shape: tuple[int, ...]) -> Dual:
        layout = Layout(torch.Size(shape), Ranks())
        buffers = Buffers(Store({}), "", self.walk.space._replace(shape=layout.shape), layout)
        for buffer in (DUAL, EXTRAPOLATED_DUAL):
            buffers.add(buffer).copy_(self.random(*shape, low=-0.5, high=0.5))
        return Dual(regularizer, layout, buffers)

    def _add_prox(self, has_threshold_dual: bool, shape: tuple[int, ...]) -> list[Term]:
        """Return the term that shrinks, if there is one."""
        plan, variable = self.walk.plan, self.variables[0]
        if plan.has_box:
            box = Box(self.coefficient(LOW, -0.5, shape), self.coefficient(HIGH, 0.6, shape))
            variable.constraint = Proximal(box, variable.layout, False)
        if not plan.has_threshold:
            return []
        l1 = L1(self.coefficient(THRESHOLD, 0.5, shape))
        variable.shrinkage = Proximal(l1, variable.layout, False)
        if not has_threshold_dual:
            return []
        return [Term([variable], Operator(), [self._dual(l1, variable.value.shape)], shrinks=True)]

    def plain(self) -> PlainUpdates:
        return PlainUpdates(self.variables, self.terms + self.shrinking, "")

    def block_passes(self) -> MomentPasses:
        terms = {term: self._on_grid(term) for term in self.terms}
        return MomentPasses(self.variables, terms, self.shrinking, self.walk)

    def term_passes(self) -> TermPasses:
        return TermPasses(self._on_grid(self.terms[0]), self.walk)

    def _on_grid(self, term: Term) -> GridTerm:
        (dual,) = term.duals
        stencil = Stencil((), (len(dual.value),))
        return GridTerm(stencil, dual.regularizer, Grid(torch.Size(self.shape), 1))

    def state(self) -> list[Tensor]:
        """Every tensor that a pass may write."""
        duals = [term.duals[0] for term in self.terms + self.shrinking]
        buffers = [x for holder in (*self.variables, *duals) for x in holder.buffers.values()]
        return [self.variables[0].value, *buffers]


class _Taps(Operator):
    """Some of a plan's components, on PyTorch's operations. It takes all the variables."""

    stencil = IDENTITY._replace(taps=())

    def __init__(self, walk: Walk, components: range) -> None:
        pairs = zip(walk.plan.taps, walk.factors, strict=True)
        self._taps = [(tap, factor) for tap, factor in pairs if tap.component in components]
        self._planes, self._components = walk.plan.planes, components

    def forward(self, xs: Vector) -> tuple[Tensor, ...]:
        planes = torch.cat([*xs])
        image = planes.new_zeros(len(self._components), *planes.shape[1:])
        for tap, factor in self._taps:
            x = planes[tap.plane]
            x = x.roll(-1, tap.axis) - x if tap.is_difference else x
            image[tap.component - self._components.start] += _inside(tap, factor * x)
        return (image,)

    def adjoint(self, ys: Vector) -> tuple[Tensor, ...]:
        planes = ys[0].new_zeros(sum(self._planes), *ys[0].shape[1:])
        for tap, factor in self._taps:
            y = _inside(tap, factor * ys[0][tap.component - self._components.start])
            planes[tap.plane] += y.roll(1, tap.axis) - y if tap.is_difference else y
        return planes.split(self._planes)


def _inside(tap: Tap, x: Tensor) -> Tensor:
    if tap.stops_at_edge:
        x.select(tap.axis, -1).zero_()
    return x
