"""An image that starts as noise has poor minima close by, so its first steps are its own size."""

import torch

from torch_apda.problem import moving_parameters
from torch_apda.run import Step
from torch_apda.step_sizes.step_length import StepLength
from torch_apda.utils import squared_norm

# With 20 long steps, feature inversion ends 14% higher, and with
# 80 up to 20% lower; but then a phase retrieval, which only circles, is delayed.
_LEAST_LONG_STEPS, _MOST_LONG_STEPS = 40, 80
_CIRCLING = -0.5  # the mean cosine; it is near 0 while the run travels, and near -0.9 once it stays
_COOLING, _COOLED = 0.9, 0.05


def explore(images: list[StepLength], last_lengths: list[float]) -> bool:
    """Overrule the lengths that these tensors have just been given. Return whether to go on."""
    if any(tensor.length > tensor.first_size for tensor in images):
        return False  # it has outgrown its noise, as a field that began at zero does
    for tensor, last in zip(images, last_lengths, strict=True):
        tensor.length = tensor.first_size if _explores(tensor, last) else _COOLING * last
    return not any(
        x.steps > _LEAST_LONG_STEPS and x.length <= _COOLED * x.first_size for x in images
    )


def _explores(tensor: StepLength, last_length: float) -> bool:
    """Long steps go on while they lead somewhere. Once they have ended, they never come back."""
    travels = last_length == tensor.first_size and tensor.mean_cosine > _CIRCLING
    return tensor.steps <= (_MOST_LONG_STEPS if travels else _LEAST_LONG_STEPS)


def noise_images(step: Step) -> tuple[int, ...]:
    """The images whose neighbouring entries correlate by less than a half."""
    found = []
    for variable in moving_parameters(step.blocks):
        if axes := step.problem.spatial_axes(variable):
            x = variable.layout.gathered(variable.value)
            x = x - x.mean(axes, keepdim=True)
            sums = torch.stack([squared_norm(x.diff(dim=axes[-1])), squared_norm(x)])
            differences, variance = step.problem.total([sums])
            if differences > variance:
                found.append(variable.index)
    return tuple(found)
