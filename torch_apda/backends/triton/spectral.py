"""The kernels' passes of a splitting: on coefficients, around cosine transforms, and on vectors."""

import torch
from torch import Tensor

from torch_apda.backends.base import SpectralModel, SpectralSums, Summand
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


class VectorPasses:
    def __init__(self, walk: Walk) -> None:
        self.walk = walk

    def variant(self, name: str, *summands: Summand) -> Variant:
        present = (x is not None for each in summands for x in (each.weight, each.subtrahend))
        return self.walk.variant([], *present)

    def combine(self, *summands: Summand) -> Tensor:
        walk, total = self.walk, new_like(summands[0].x)
        given = [x for each in summands for x in each[1:]]
        arrays = tuple(walk.array(total if x is None else x) for x in given)  # Triton 3.5: no None
        present = sum(1 << k for k, x in enumerate(given) if x is not None)
        factors = (*(float(each.factor) for each in summands), 0.0, 0.0)[:3]
        walk.launch(spectral.combine, walk.data([]), arrays, walk.array(total), *factors, present)
        return total


def _coefficients(model: SpectralModel) -> list[Coefficient]:
    across, along, weights = model.frequencies
    return [*map(Coefficient, (across[:, None], along, weights))]
