"""The assembled problem: whether it still matches the optimizer, and its sums over all blocks."""

import operator
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torch_apda._numbers import sum_dtype
from torch_apda.operators.base import stamp_of, tensors_of
from torch_apda.problem.assembly import Assembly, Group, Needs
from torch_apda.problem.block import Block

PARTS = ("operator", "regularizer", "penalties", "constraint", "operator_norm")
Share = Tensor | Sequence[float]

# The values of a block's "started" counter.
UNSTARTED, STARTED_WITHOUT_LOSS, STARTED_WITH_LOSS = range(3)

_parts_of = operator.itemgetter(*PARTS)


def _objects(groups: list[Group]) -> list[Any]:
    """Everything in the groups whose replacement calls for a new set-up."""
    objects: list[Any] = []
    for group in groups:
        objects += group, *group["params"], *_parts_of(group)
        if isinstance(group["penalties"], list):
            objects += group["penalties"]
    return objects


class Problem:
    def __init__(
        self, groups: list[Group], state: dict[Tensor, Any], needs: Needs, cache: dict[Any, Any]
    ) -> None:
        self._device_types = {param.device.type for group in groups for param in group["params"]}
        with self.exact_arithmetic():
            built = Assembly(groups, state, needs, cache)
        self.variables, self.terms, self.blocks = built.variables, built.terms, built.blocks
        self.ranks, self.cache, self.signatures = built.ranks, built.cache, built.signatures
        self.state = {param: store.entries for param, store in built.stores.items()}
        self.duals = [dual for term in self.terms for dual in term.duals]
        self.fused = all(block.fused for block in self.blocks)
        self.norm = max((block.norm for block in self.blocks), default=0.0)
        self.constrained = any(own.constraint is not None for own in self.variables)
        self.entries = sum(own.space.shape.numel() for own in self.variables if not own.is_field)
        self.roundoff = max((block.roundoff for block in self.blocks), default=0.0)
        dtypes = {own.space.dtype for own in self.variables}
        self.storage_roundoff = max((torch.finfo(dtype).eps / 2 for dtype in dtypes), default=0.0)
        self._dormant = built.dormant
        self._objects = _objects(groups)
        self._revisions = [(part, part.revision) for part in dict.fromkeys(built.regularizers)]
        tensors = [x for part, _ in self._revisions for x in part._tensors()]
        tensors += [
            x for module in {term.module for term in self.terms} for x in tensors_of(module)
        ]
        self._stamps = [(x, stamp_of(x)) for x in tensors]
        self._copied_limits = [pair for block in self.blocks for pair in block.copied_limits]
        self._trivial: dict[Block, bool] = {}

    def is_current(self, groups: list[Group], state: dict[Tensor, Any]) -> bool:
        """Whether nothing that the set-up relied on has been replaced or edited since."""
        objects = _objects(groups)
        if len(objects) != len(self._objects) or any(map(operator.is_not, objects, self._objects)):
            return False
        for variable in self.variables:
            if state.get(variable.parameter) is not variable.store.entries:
                return False
            if not variable.is_current():
                return False
        for part, revision in self._revisions:
            if part.revision != revision:
                return False
        for x, stamp in self._stamps:
            if stamp_of(x) != stamp:
                return False
        for source, copied in self._copied_limits:  # an edit through `.data` bumps no version
            if not torch.equal(source, copied):
                return False
        return not self._dormant or not any(
            param.requires_grad or param.grad is not None for param in self._dormant
        )

    @contextmanager
    def exact_arithmetic(self) -> Iterator[None]:
        """Switch off autograd and autocast, whatever the caller has on."""
        with ExitStack() as stack, torch.no_grad():
            for kind in filter(torch.amp.is_autocast_available, self._device_types):
                if torch.is_autocast_enabled(kind):
                    stack.enter_context(torch.autocast(kind, enabled=False))
            yield

    def step_context(self) -> Any:
        """`exact_arithmetic`, unless the kernels do all the work and spare its cost."""
        return nullcontext() if self.fused else self.exact_arithmetic()

    def read(self) -> list[Block]:
        """Fetch values and gradients, and return the blocks that this step moves.

        A block without gradients is skipped, as in `torch.optim`. But if it has never had one, and
        zero is not a minimiser of its penalties, it is a problem with no smooth term.
        """
        active = []
        for block in self.blocks:
            for variable in block.variables:
                if variable.parameter.grad is not None:
                    break
            else:
                if block.counters["started"] == STARTED_WITH_LOSS or self._is_trivial(block):
                    continue
            moves = False
            for variable in block.variables:
                variable.read()
                moves = moves or variable.rate > 0
            if moves:
                active.append(block)
        return active

    def _is_trivial(self, block: Block) -> bool:
        if block not in self._trivial:
            with self.exact_arithmetic():
                moved = [own.prox(torch.zeros_like(own.value), 1.0) for own in block.variables]
                moved += [
                    dual.regularizer.prox_conjugate(torch.zeros_like(dual.value), 1.0)
                    for dual in block.duals
                ]
                self._trivial[block] = not any(self.total([[float(any(map(torch.any, moved)))]]))
        return self._trivial[block]

    def total(self, shares: Iterable[Share], extra: Tensor | None = None) -> Sequence[float]:
        """Add vectors of equal length over blocks and ranks, and append the total of `extra`.

        However many there are, this takes one all-reduce and one synchronisation with the host.
        """
        numbers: list[Any] = []
        tensors: list[Any] = []
        for share in shares:
            (tensors if isinstance(share, Tensor) else numbers).append(share)
        summed = numbers[0] if len(numbers) == 1 else [sum(c) for c in zip(*numbers, strict=True)]
        if not tensors and extra is None and self.ranks.count == 1:
            return summed
        device = self.variables[0].space.device
        if numbers:
            tensors.append(torch.tensor(summed, dtype=sum_dtype(device)))
        stacked = torch.stack([share.to(device, sum_dtype(device)) for share in tensors]).sum(0)
        return self.ranks.total(stacked if extra is None else torch.cat([stacked, extra]))
