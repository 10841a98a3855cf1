"""From param groups to variables, terms and blocks. Bad input is caught here, changing nothing."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_apda._problem.block import Block, Blocks, assign_shrinkage
from torch_apda._problem.bound_operator import BoundOperator
from torch_apda._problem.packing import packs
from torch_apda._problem.shapes import image_axes
from torch_apda._problem.sharded import GatheredOperator, ShardedGradient
from torch_apda._utils import Named, sum_dtype
from torch_apda._variables import (
    DUAL,
    VALUE,
    Buffer,
    Buffers,
    Dual,
    Layout,
    Operator,
    Proximal,
    Ranks,
    Space,
    Store,
    Term,
    Variable,
    Vector,
    whole,
)
from torch_apda.functions import Regularizer, as_regularizer, vet
from torch_apda.operators.base import Identity, as_operator, tensors_of
from torch_apda.penalties import Penalty, Summand

Group = Named
Groups = list[Group]
State = dict[Tensor, Any]
PARTS = ("operator", "regularizer", "penalties", "constraint", "operator_norm")


class Needs(NamedTuple):
    """What an algorithm asks of the set-up."""

    primal: tuple[Buffer, ...] = ()
    dual: tuple[Buffer, ...] = ()
    on_demand: tuple[Buffer, ...] = ()  # for `Problem.allocate`; a new optimizer has none of them
    shrinkage: bool = True  # whether a penalty on a variable itself may join the variable's prox
    is_guarded: bool = False  # whether steps may be undone or warned of; a named rule's may not
    has_secant: bool = True  # if not, the stepper's `MomentSums` stand in for it, and save a pass
    has_history: bool = False  # whether the user insists on quasi-Newton steps
    takes_preconditioners: bool = False
    same_batch: bool = False  # whether the secant needs both gradients on the present batch


class Assembly:
    """The parts of one set-up. `cache` carries what has been checked from one to the next."""

    def __init__(
        self,
        groups: Groups,
        state: State,
        needs: Needs,
        fused: bool | None,
        cache: dict[Any, Any],
    ) -> None:
        self.needs, self._fused, self._old_cache = needs, fused, cache
        self.cache: dict[Any, Any] = {}
        self._groups = {param: group for group in groups for param in group["params"]}
        _check_params([param for group in groups for param in group["params"]])
        self.ranks = Ranks.of(list(self._groups))
        self.stores = {param: Store(state.get(param, {})) for param in self._groups}
        self.is_wide = any(_is_widened(param, state.get(param, {})) for param in self._groups)
        self.regularizers: list[Regularizer] = []
        self.operators: dict[BoundOperator, None] = {}
        self._alike: list[tuple[list[Term], list[BoundOperator]]] = []  # by summand of a penalty
        self.signatures: list[list[str]] = []
        self._constraints: dict[int, Regularizer] = {}
        self._variables: dict[Tensor, Variable] = {}
        self._fields: list[Variable] = []
        self.terms: list[Term] = []
        self._slots: dict[Tensor, int] = dict.fromkeys(self._groups, 0)

        penalties = [self._penalties(group) for group in groups]
        if any(penalty._has_extreme_spacing() for each in penalties for penalty in each):
            self.is_wide = all(sum_dtype(x.device) is torch.float64 for x in self._groups)
        named = {id(p) for each in penalties for penalty in each for p in penalty._params or ()}
        trainable = any(param.requires_grad for param in self._groups)
        for index, param in enumerate(self._groups):
            if has_no_values(param):
                continue
            # A frozen parameter gets no buffers until it thaws: it may be a large backbone.
            awake = param.requires_grad or param.grad is not None or state.get(param)
            if awake or id(param) in named or not trainable:
                self._add_parameter(param).index = index
        _check_overlaps(list(self._variables.values()))
        self.dormant = [param for param in self._groups if param not in self._variables]
        self._add_penalties(groups, penalties)
        self.variables = [*self._variables.values(), *self._fields]
        self.blocks = self._blocks()
        self.entries = sum(x.space.shape.numel() for x in self._variables.values())
        # A spectral metric needs an image in its own shape.
        images = [x for x in self.variables if image_axes(x.space.shape, (), self.entries)]
        others = [b for b in self.blocks if not (needs.has_secant and b.variables[0] in images)]
        self.packs = packs(others, needs.primal, fused)
        self._old_cache = {}

    def _cached(self, key: Any, make: Any) -> Any:
        if key not in self.cache:
            self.cache[key] = self._old_cache[key] if key in self._old_cache else make()
        return self.cache[key]

    def _adapted(self, source: Any, adapt: Any) -> Any:
        # The source is kept with its wrapper, so that its id is not reused.
        return self._cached((id(source), adapt), lambda: (source, adapt(source)))[1]

    def _penalties(self, group: Group) -> list[Penalty]:
        operator, regularizer, given = group["operator"], group["regularizer"], group["penalties"]
        penalties = list(given) if isinstance(given, list | tuple) else [given] if given else []
        if not all(isinstance(penalty, Penalty) for penalty in penalties):
            raise TypeError(
                "Each of penalties must be a Penalty(operator, regularizer), or one such as "
                f"TV(weight); got {given!r}."
            )
        if isinstance(operator, Penalty) or isinstance(regularizer, Penalty):
            if operator is not None and regularizer is not None:
                raise TypeError(
                    "A Penalty has its own operator and regularizer. Pass it alone; to add a "
                    "regularizer, pass penalties=[penalty, Penalty(None, regularizer)]."
                )
            penalties.insert(0, operator or regularizer)
        elif operator is not None or regularizer is not None:
            linear = self._adapted(operator, as_operator)
            if regularizer is not None and not isinstance(regularizer, tuple | list):
                regularizer = self._adapted(regularizer, as_regularizer)
            penalties.insert(0, Penalty(linear, regularizer))
        if group["operator_norm"] is not None and penalties:
            if len(penalties[0]._summands) > 1 or (len(penalties) > 1 and regularizer is None):
                raise ValueError(
                    "operator_norm bounds one operator, but there are several. "
                    "Give each its own, as Penalty(..., operator_norm=bound)."
                )
            penalties[0] = penalties[0]._with_norm(group["operator_norm"])
        signatures = [penalty._signature() for penalty in penalties]
        if isinstance(group["constraint"], list | tuple):
            raise TypeError(
                "A param group takes one constraint. Pass each further set among its penalties, "
                "as Penalty(None, the_set); the iterates then satisfy that one in the limit."
            )
        if group["constraint"] is not None:
            self._constraints[id(group)] = self._adapted(group["constraint"], as_regularizer)
            signatures.append(f"constraint {self._constraints[id(group)]._signature()}")
        self.signatures.append(signatures)
        return penalties

    def _add_parameter(self, param: Tensor) -> Variable:
        group, store = self._groups[param], self.stores[param]
        layout = Layout.of(param, self.ranks)
        variable = Variable(param, group, layout, store, self.needs.primal, is_wide=self.is_wide)
        self._variables[param] = variable
        constraint = self._constraints.get(id(group))
        if constraint is not None and param.numel():
            gathers = layout.axis is not None and constraint._couples(layout.axis, param.ndim)
            prox_layout = Layout(param.shape, self.ranks) if gathers else layout
            fitted = self._fitted(constraint, variable.space, prox_layout)
            variable.constraint = Proximal(fitted, layout, gathers)
        return variable

    def _add_penalties(self, groups: Groups, penalties: list[list[Penalty]]) -> None:
        applied = set()
        for group, group_penalties in zip(groups, penalties, strict=True):
            for penalty in group_penalties:
                if penalty._params is None:
                    awake = [p for p in group["params"] if p in self._variables and p.numel()]
                    self._add_penalty(penalty, [[param] for param in awake])
                elif id(penalty._summands) not in applied:  # it may be a default of every group
                    applied.add(id(penalty._summands))
                    self._add_penalty(penalty, [penalty._params])

    def _add_penalty(self, penalty: Penalty, targets: Sequence[Vector]) -> None:
        alike: list[tuple[list[Term], list[BoundOperator]]] = [([], []) for _ in penalty._summands]
        for params in targets:
            if any(map(has_no_values, params)):
                continue
            if not all(param in self._variables for param in params):
                raise ValueError(
                    f"{penalty!r} acts on a tensor that the optimizer does not hold. Pass the "
                    "parameter itself (not a view or a copy) to both the penalty and the optimizer."
                )
            if len({param.device for param in params}) > 1 or len(set(params)) < len(params):
                raise ValueError(f"{penalty!r} needs distinct tensors on one device.")
            summands = self._cached(
                (id(penalty._summands), *(param.shape for param in params)),
                lambda params=params: (penalty, penalty._for_shapes([p.shape for p in params])),
            )[1]
            owner = self._variables[params[0]]
            prefix = f"penalty{self._slots[params[0]]}_"
            self._slots[params[0]] += 1
            fields = [
                Variable(
                    *(owner.parameter, owner.group, Layout(torch.Size(shape), self.ranks)),
                    *(owner.buffers.store, self.needs.primal, f"{prefix}field{index}_"),
                    is_wide=self.is_wide,
                )
                for index, shape in enumerate(penalty._field_shapes(params[0].shape))
            ]
            self._fields += fields
            inputs = [*(self._variables[param] for param in params), *fields]
            for index, summand in enumerate(summands):
                key = f"{prefix}term{index}_"
                used = inputs[summand.inputs]
                bound = self._bound(summand, used, penalty._norm)
                alike[index][0].append(self._term(summand, used, bound, key))
                alike[index][1].append(bound)
        self._alike += alike
        self.terms += [term for terms, _ in alike for term in terms]

    def _bound(self, summand: Summand, inputs: list[Variable], norm: float | None) -> BoundOperator:
        module, spaces = summand.operator, tuple(variable.space for variable in inputs)
        kinds = tuple((x.shape, x.dtype, x.device) for x in tensors_of(module))
        bound: BoundOperator = self._cached(
            (id(module), spaces, norm, kinds), lambda: BoundOperator(module, spaces, norm)
        )
        self.operators[bound] = None
        return bound

    def _term(
        self, summand: Summand, inputs: list[Variable], bound: BoundOperator, key: str
    ) -> Term:
        regularizers = summand.for_outputs(len(bound.outputs))
        operator, layouts = self._distributed(bound, inputs, regularizers[0])
        duals = []
        for index, (space, layout) in enumerate(zip(bound.outputs, layouts, strict=True)):
            regularizer = self._fitted(regularizers[index], space, layout)
            buffers = Buffers(inputs[0].buffers.store, f"{key}dual{index}_", space, layout)
            for buffer in (*self.needs.dual, DUAL):
                buffers.add(buffer)
            duals.append(Dual(regularizer, layout, buffers))
        return Term(inputs, operator, duals)

    def _distributed(
        self, bound: BoundOperator, inputs: list[Variable], regularizer: Regularizer
    ) -> tuple[Operator, list[Layout]]:
        """The operator as it acts on this rank's parts, and the layouts of its outputs."""
        layouts = [variable.layout for variable in inputs]
        unsplit = [Layout(space.shape, self.ranks) for space in bound.outputs]
        if all(layout.axis is None for layout in layouts):
            return bound, unsplit
        layout, module = layouts[0], bound.module
        axis, ndim = layout.axis or 0, len(layout.shape)
        if type(module) is Identity and not regularizer._couples(axis, ndim):
            return bound, [layout]
        if ShardedGradient.suits(module, layout) and not regularizer._couples(axis + 1, ndim + 1):
            return ShardedGradient(bound, layout), [layout.with_leading_axis(unsplit[0].shape[0])]
        return GatheredOperator(bound, layouts), unsplit

    def _fitted(self, source: Regularizer, space: Space, layout: Layout) -> Regularizer:
        """`source`, checked against `space`, with its tensors cut to this rank's part."""
        self.regularizers += source._parts()
        shape = space.shape
        regularizer = source._mapped(shape, whole) if self.ranks.count > 1 else source
        regularizer.check(space.example())
        if regularizer._is_foreign():
            unscaled, _ = regularizer._without_factor()
            self._cached((id(source), space), lambda: (source, vet(unscaled, space.random)))
        return regularizer if layout.axis is None else regularizer._mapped(shape, layout.local)

    def _blocks(self) -> Blocks:
        linked = {variable: [variable] for variable in self.variables}
        for term in self.terms:
            merged = list(dict.fromkeys(v for end in term.variables for v in linked[end]))
            linked.update(dict.fromkeys(merged, merged))
        terms: dict[int, list[Term]] = {}
        for term in self.terms:
            terms.setdefault(id(linked[term.variables[0]]), []).append(term)
        if self.needs.shrinkage:
            for alike in terms.values():
                assign_shrinkage(alike)
        clusters = {id(cluster): cluster for cluster in linked.values()}
        return [
            Block(cluster, terms.get(key, []), self._fused) for key, cluster in clusters.items()
        ]


def _is_widened(param: Tensor, entries: Named) -> bool:
    """See `readouts.widen`."""
    value = entries.get(VALUE.key)
    is_double = isinstance(value, Tensor) and value.dtype.to_real() is torch.float64
    return is_double and sum_dtype(param.device) is torch.float64


def has_no_values(param: Tensor) -> bool:
    """Such a parameter gets no state. Frameworks move a new state, and a meta one cannot be."""
    return is_lazy(param) or param.is_meta


def _check_params(params: list[Tensor]) -> None:
    if len(set(params)) < len(params):
        raise ValueError("A parameter appears twice. Pass each one once.")
    for param in params:
        inexact = param.is_floating_point() or param.is_complex()
        if not inexact or param.layout is not torch.strided:
            raise TypeError(
                f"Parameters must be dense floating-point or complex tensors, got dtype "
                f"{param.dtype} and layout {param.layout}. Convert it, as with .float()."
            )


def _check_overlaps(variables: list[Variable]) -> None:
    """Their steps would overwrite each other. Of a strided tensor only the first entry counts."""
    spans = []
    for variable in variables:
        x = variable.memory
        if x.numel() and x.data_ptr() and x.untyped_storage().nbytes():
            length = x.nbytes if x.is_contiguous() else x.itemsize
            spans.append((str(x.device), x.data_ptr(), length, tuple(variable.space.shape)))
    for (device, start, length, shape), later in pairwise(sorted(spans)):
        if later[0] == device and later[1] < start + length:
            raise ValueError(
                f"The parameters of shapes {shape} and {later[3]} share memory. To tie weights, "
                "use one Parameter in both places, and tie them again after load_state_dict(..., "
                "assign=True). To keep them apart, clone one."
            )
