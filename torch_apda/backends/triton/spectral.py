"""The kernels' passes over a splitting's coefficients, and around its cosine transforms."""

import torch
from torch import Tensor

from torch_apda.backends.base import SpectralModel, SpectralSums
from torch_apda.backends.fused.grid import Coefficient
from torch_apda.backends.triton.kernels import spectral
from torch_apda.backends.triton.walk import Variant, Walk, new_like


class SpectralPasses:
    def __init__(self, walk: Walk) -> None:
        self.walk = walk

    def variant(self, name: str, model: SpectralModel) -> Variant:
        return self.walk.variant(_coefficients(model))

    def spectral_step(self, model: SpectralModel, step: Tensor, direction: Tensor) -> None:
        walk, (_, *numbers) = self.walk, model
        arrays = walk.array(step), walk.array(direction)
        walk.launch(spectral.spectral_step, walk.data(_coefficients(model)), arrays, *numbers)

    def spectral_sums(self, model: SpectralModel, step: Tensor, direction: Tensor) -> Tensor:
        walk, tally = self.walk, self.walk.tally([len(SpectralSums._fields)])
        arrays = walk.array(step), walk.array(direction)
        walk.launch(spectral.spectral_sums, walk.data(_coefficients(model)), arrays, tally)
        return tally.totals


class CosinePasses:
    """Along the middle one of the walk's three axes."""

    def __init__(self, walk: Walk) -> None:
        self.walk = walk

    def variant(self, name: str) -> Variant:
        return self.walk.variant([])

    def fold(self, x: Tensor, is_inverse: bool) -> Tensor:
        walk, folded = self.walk, new_like(x)
        arrays = walk.array(x.contiguous()), walk.array(folded)
        walk.launch(spectral.fold, walk.data([]), *arrays, int(is_inverse))
        return folded

    def mix(self, coefficients: Tensor, factors: Tensor) -> Tensor:
        walk, mixed = self.walk, new_like(coefficients)
        arrays = walk.array(coefficients.contiguous(), 2), walk.array(mixed, 2)
        walk.launch(spectral.mix, walk.data([]), *arrays, torch.view_as_real(factors))
        return mixed


def _coefficients(model: SpectralModel) -> list[Coefficient]:
    across, along, weights = model.frequencies
    return [*map(Coefficient, (across[:, None], along, weights))]
