"""From param groups to variables, terms and blocks. Bad input is caught here, changing nothing."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_apda.functions import indicators, norms
from torch_apda.functions.adapters import as_regularizer
from torch_apda.functions.base import Regularizer
from torch_apda.operators.adapters import as_operator
from torch_apda.operators.base import Identity, stamp_of, tensors_of
from torch_apda.operators.bound import BoundOperator, Space, random_state_kept
from torch_apda.operators.gradient import Gradient
from torch_apda.penalties import Penalty, Summand
from torch_apda.problem.block import Block
from torch_apda.problem.fused import fuse
from torch_apda.problem.sharding import (
    GatheredOperator,
    Layout,
    Ranks,
    ShardedGradient,
    whole,
)
from torch_apda.problem.term import Dual, Operator, Term
from torch_apda.problem.variable import Store, Variable

Group = dict[str, Any]


class Needs(NamedTuple):
    """What an algorithm asks of the set-up: buffers by name, and whether to fuse."""

    primal: tuple[str, ...] = ()
    dual: tuple[str, ...] = ()
    counters: tuple[str, ...] = ()
    fused: bool | None = None


class Assembly:
    """One set-up. `cache` carries checked operators from the last set-up to the next."""

    def __init__(
        self, groups: list[Group], state: dict[Tensor, Any], needs: Needs, cache: dict[Any, Any]
    ) -> None:
        self._needs, self._old_cache = needs, cache
        self.cache: dict[Any, Any] = {}
        self._groups = {param: group for group in groups for param in group["params"]}
        _check_params([param for group in groups for param in group["params"]])
        self.ranks = Ranks.of(list(self._groups))
        self.stores = {param: Store(state.get(param, {}), param.shape) for param in self._groups}
        self.regularizers: list[Regularizer] = []
        self.signatures: list[list[str]] = []
        self._constraints: dict[int, Regularizer] = {}
        self._variables: dict[Tensor, Variable] = {}
        self._fields: list[Variable] = []
        self.terms: list[Term] = []
        self._slots: dict[Tensor, int] = dict.fromkeys(self._groups, 0)

        penalties = [self._penalties(group) for group in groups]
        named = {id(p) for each in penalties for penalty in each for p in penalty._params or ()}
        trainable = any(param.requires_grad for param in self._groups)
        for param in self._groups:
            # A frozen parameter gets no buffers until it thaws: it may be a large backbone.
            awake = param.requires_grad or param.grad is not None or state.get(param)
            if awake or id(param) in named or not trainable:
                self._add_parameter(param)
        self.dormant = [param for param in self._groups if param not in self._variables]
        self._add_penalties(groups, penalties)
        self.variables = [*self._variables.values(), *self._fields]
        self.blocks = self._blocks()

    def _cached(self, key: Any, make: Any) -> Any:
        if key not in self.cache:
            self.cache[key] = self._old_cache[key] if key in self._old_cache else make()
        return self.cache[key]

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
                raise TypeError("A Penalty has its own operator and regularizer. Pass it alone.")
            penalties.insert(0, operator or regularizer)
        elif operator is not None or regularizer is not None:
            # The source is kept with its wrapper, so that its id is not reused.
            _, linear = self._cached(id(operator), lambda: (operator, as_operator(operator)))
            penalties.insert(0, Penalty(linear, regularizer))
        if group["operator_norm"] is not None and penalties:
            if len(penalties[0]._summands) > 1 or (len(penalties) > 1 and regularizer is None):
                raise ValueError(
                    "operator_norm bounds one operator, but there are several. "
                    "Give each its own, as Penalty(..., operator_norm=bound)."
                )
            penalties[0] = penalties[0]._with_norm(group["operator_norm"])
        signatures = [penalty._signature() for penalty in penalties]
        if group["constraint"] is not None:
            constraint = self._constraints[id(group)] = as_regularizer(group["constraint"])
            signatures.append(f"constraint {constraint._signature()}")
        self.signatures.append(signatures)
        return penalties

    def _add_parameter(self, param: Tensor) -> None:
        group, store = self._groups[param], self.stores[param]
        layout = Layout.of(param, self.ranks)
        variable = self._variables[param] = Variable(
            param, group, layout, store, self._needs.primal
        )
        for name in ("started", *self._needs.counters):
            store.counter(name)
        constraint = self._constraints.get(id(group))
        if constraint is not None and param.numel():
            split = layout.axis is not None
            variable.constraint_gathers = split and constraint._couples(
                layout.axis or 0, param.ndim
            )
            own = Layout(param.shape, self.ranks) if variable.constraint_gathers else layout
            variable.constraint = self._fitted(constraint, variable.space, own, "prox")

    def _add_penalties(self, groups: list[Group], penalties: list[list[Penalty]]) -> None:
        applied = set()
        for group, own_penalties in zip(groups, penalties, strict=True):
            for penalty in own_penalties:
                if penalty._params is None:
                    awake = [p for p in group["params"] if p in self._variables and p.numel()]
                    self._add_penalty(penalty, [[param] for param in awake])
                elif id(penalty._summands) not in applied:  # it may be a default of every group
                    applied.add(id(penalty._summands))
                    self._add_penalty(penalty, [penalty._params])
        largest = max((term.norm for term in self.terms), default=0.0)
        for term in self.terms:
            term.scale = (largest / term.norm) ** 2

    def _add_penalty(self, penalty: Penalty, targets: Sequence[Sequence[Tensor]]) -> None:
        terms: list[list[Term]] = [[] for _ in penalty._summands]
        for params in targets:
            if not all(param in self._variables for param in params):
                raise ValueError(
                    f"{penalty!r} acts on a tensor that the optimizer does not hold. Pass the "
                    "parameter itself (not a view or a copy) to both the penalty and the optimizer."
                )
            if len({param.device for param in params}) > 1 or len(set(params)) < len(params):
                raise ValueError(f"{penalty!r} needs distinct tensors on one device.")
            penalty._check_shapes([param.shape for param in params])
            owner = self._variables[params[0]]
            prefix = f"penalty{self._slots[params[0]]}_"
            self._slots[params[0]] += 1
            fields = [
                Variable(
                    *(owner.parameter, owner.group, Layout(torch.Size(shape), self.ranks)),
                    *(owner.store, self._needs.primal, f"{prefix}field{index}_"),
                )
                for index, shape in enumerate(penalty._field_shapes(params[0].shape))
            ]
            self._fields += fields
            inputs = [*(self._variables[param] for param in params), *fields]
            for index, summand in enumerate(penalty._summands):
                key = f"{prefix}term{index}_"
                terms[index].append(self._term(summand, inputs[summand.inputs], penalty._norm, key))
        for alike in terms:  # one penalty is one operator on all its parameters, with one norm
            norm = max((term.norm for term in alike), default=0.0) or 1.0
            for term in alike:
                term.norm = norm
            self.terms += alike

    def _term(self, summand: Summand, inputs: list[Variable], norm: float | None, key: str) -> Term:
        module, spaces = summand.operator, tuple(variable.space for variable in inputs)
        contents = tuple((id(x), x.dtype, x.device, stamp_of(x)) for x in tensors_of(module))
        bound: BoundOperator = self._cached(
            (id(module), spaces, norm, contents), lambda: BoundOperator(module, spaces, norm)
        )
        regularizers = summand.regularizers
        if len(regularizers) == 1:
            regularizers *= len(bound.outputs)
        if len(regularizers) != len(bound.outputs):
            raise ValueError(
                f"The operator returns {len(bound.outputs)} tensor(s), but the penalty has "
                f"{len(regularizers)} regularizers. Give one, or one for each."
            )
        operator, layouts = self._distributed(bound, inputs, regularizers[0])
        store, duals = inputs[0].store, []
        for index, (space, layout) in enumerate(zip(bound.outputs, layouts, strict=True)):
            regularizer = self._fitted(regularizers[index], space, layout, "prox_conjugate")
            name = f"{key}dual{index}"
            buffers = {
                own: store.tensor(f"{name}_{own}", space, layout) for own in self._needs.dual
            }
            duals.append(Dual(store.tensor(name, space, layout), regularizer, layout, buffers))
        return Term(inputs, module, operator, duals, bound.norm)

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
        if type(module) is Gradient and not regularizer._couples(axis + 1, ndim + 1):
            return ShardedGradient(module, layout), [layout.with_leading_axis(module.ndim)]
        return GatheredOperator(bound, layouts), unsplit

    def _fitted(
        self, source: Regularizer, space: Space, layout: Layout, method: str
    ) -> Regularizer:
        """`source`, checked against `space`, with its tensors cut to this rank's part."""
        self.regularizers += source._parts()
        ndim = len(space.shape)
        regularizer = source._mapped(ndim, whole) if self.ranks.count > 1 else source
        regularizer.check(space.example())
        if type(source._parts()[-1]).__module__ not in (norms.__name__, indicators.__name__):
            _try_prox(regularizer, method, space)
        return regularizer if layout.axis is None else regularizer._mapped(ndim, layout.local)

    def _blocks(self) -> list[Block]:
        linked = {variable: [variable] for variable in self.variables}
        for term in self.terms:
            merged = list(dict.fromkeys(v for own in term.variables for v in linked[own]))
            linked.update(dict.fromkeys(merged, merged))
        terms: dict[int, list[Term]] = {}
        for term in self.terms:
            terms.setdefault(id(linked[term.variables[0]]), []).append(term)
        clusters = {id(cluster): cluster for cluster in linked.values()}
        return [self._block(cluster, terms.get(key, [])) for key, cluster in clusters.items()]

    def _block(self, variables: list[Variable], terms: list[Term]) -> Block:
        block = Block(variables, terms)
        if self._needs.fused is False or not variables[0].value.numel():
            return block
        fused = fuse(block)
        if not isinstance(fused, str):
            return fused
        if self._needs.fused:
            raise ValueError(
                f"fused=True, but no fused kernel fits the parameter of shape "
                f"{tuple(variables[0].space.shape)}: {fused}. Use fused=None."
            )
        return block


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


def _try_prox(regularizer: Regularizer, method: str, space: Space) -> None:
    """Run a user's prox once, so that a broken one fails before it can spoil a step."""
    x = space.random(torch.Generator().manual_seed(0))
    with random_state_kept([space.device]):
        result = getattr(regularizer, method)(x.clone(), 1.0)
    if not isinstance(result, Tensor) or Space.of(result) != Space.of(x):
        raise ValueError(
            f"The prox of {regularizer!r} must return a tensor with the shape, dtype and device "
            f"of its argument ({tuple(x.shape)}, {x.dtype}, {x.device})."
        )
    if not result.isfinite().all():
        raise ValueError(f"The prox of {regularizer!r} returns NaN or infinity for finite input.")
