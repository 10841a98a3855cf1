"""Whether quasi-Newton steps are worth their work, where a gradient is cheap.

On an image with a prox they cost several times as much as *light* steps, which are the accelerated
ones. The first probe foretells how many steps they would save. If that is too few, light steps go
first. The probe can miss a slow direction, so they give way if they have not finished in a while.
All of this comes from counts, so a run repeats exactly.

A gradient's work is counted from the loss's autograd graph. The unit is one pass over one real
number, as in adding two tensors. The counts are rough.
"""

import math
from typing import Any

from torch_apda._problem import Step, moving_parameters
from torch_apda._utils import as_real, graph_nodes, is_custom

CALL = 2**14  # what calling an operation costs, whatever its size

# Passes over a node's largest tensor, forward and back, by the start of its name.
_PASSES = {"Fft": 25, "Convolution": 200, "GridSampler": 200, "Index": 20, "Upsample": 20}
_OTHER_PASSES = 3
_VIEWS = "View", "UnsafeView", "Reshape", "Permute", "Transpose", "Squeeze", "Unsqueeze", "Expand"
_PRODUCTS = "Mm", "Bmm", "Mv", "Addmm", "Addmv", "Baddbmm"
_UNKNOWN = "Linalg", "Sparse", "Cdist", "Euclidean", "Scaled", "Cudnn", "Mkldnn", "Trilinear"

_LIGHT, _QUASI_NEWTON = 150, 1500  # a step's own work, in passes over the parameters
_PAIRS_SAVING = 2.0  # the factor on the number of steps, in a metric that is flat
_PATIENCE = 50  # the most work in light steps, in quasi-Newton steps


def gradient_work(loss: Any) -> float:
    """Infinite if the graph is missing, or has code whose work it does not show."""
    if getattr(loss, "grad_fn", None) is None:
        return math.inf
    try:
        return sum(
            _OTHER_PASSES * CALL + _passes(x) for x in graph_nodes([loss]) if x.next_functions
        )
    except Exception:  # a shape that it cannot read, such as a nested tensor's
        return math.inf


def _passes(node: Any) -> float:
    inputs = [other._input_metadata[k] for other, k in node.next_functions if other is not None]
    name, output = node.name(), node._input_metadata[0]
    size = max(map(_size, (*inputs, output)))
    if is_custom(node):  # ours may state their work
        method = getattr(node, "linear_maps", [None])[0]  # from `apply_with_adjoint`
        owner = getattr(getattr(method, "func", method), "__self__", None)
        return size * getattr(owner, "_passes", math.inf)
    if name.startswith(_UNKNOWN) or "CppNode" in name:
        return math.inf
    if name.startswith(_PRODUCTS):  # the axis that is summed is one of the last two
        summed = set(inputs[-1].shape[-2:]) - set(output.shape[-2:]) or inputs[-1].shape[-2:]
        columns = min(output.shape[-2:]) if len(output.shape) > 1 else 1
        return _size(output) * max(summed) * (1 + _OTHER_PASSES / columns)
    passes = next((n for start, n in _PASSES.items() if name.startswith(start)), _OTHER_PASSES)
    return 0 if name.startswith(_VIEWS) else size * passes


def _size(metadata: Any) -> int:
    return math.prod(metadata.shape) * metadata.dtype.itemsize // 4


def prefers_light(step: Step, spread: float, light_steps: int) -> bool:
    """`spread` is the largest curvature over the typical one, as far as a metric knows them."""
    ratio = _cost_ratio(step)
    return ratio > _PAIRS_SAVING * spread**0.25 and light_steps < _PATIENCE * ratio


def _cost_ratio(step: Step) -> float:
    """A quasi-Newton step's work over a light one's, each with its gradient."""
    problem = step.problem
    if step.gradient_work == math.inf or step.options.get("history_size"):
        return 1.0
    if not (problem.has_images and (problem.terms or problem.constrained)):
        return 1.0
    size = CALL + sum(as_real(x.value).numel() for x in moving_parameters(step.blocks))
    return (step.gradient_work + _QUASI_NEWTON * size) / (step.gradient_work + _LIGHT * size)
