"""The kernels' passes over a splitting's coefficients."""

from torch import Tensor

from torch_apda.backends.base import SpectralModel, SpectralSums
from torch_apda.backends.fused.grid import Coefficient
from torch_apda.backends.triton.kernels import spectral
from torch_apda.backends.triton.walk import Variant, Walk


class SpectralPasses:
    def __init__(self, walk: Walk) -> None:
        self.walk = walk

    def variant(self, model: SpectralModel) -> Variant:
        return self.walk.variant(_coefficients(model))

    def spectral_step(
        self,
        model: SpectralModel,
        step: Tensor,
        force: Tensor,
        stiffnesses: tuple[float, float],
        relaxation: float,
    ) -> None:
        walk, numbers = self.walk, (model.floor, model.tau, *stiffnesses, relaxation)
        arrays = walk.array(step), walk.array(force)
        walk.launch(spectral.spectral_step, walk.data(_coefficients(model)), arrays, *numbers)

    def spectral_sums(
        self, model: SpectralModel, step: Tensor, force: Tensor, start: Tensor
    ) -> Tensor:
        walk, tally = self.walk, self.walk.tally([len(SpectralSums._fields)])
        data, arrays = walk.data(_coefficients(model)), tuple(map(walk.array, (step, force, start)))
        walk.launch(spectral.spectral_sums, data, arrays, tally, model.floor, model.tau)
        return tally.totals


def _coefficients(model: SpectralModel) -> list[Coefficient]:
    across, along, weights = model.frequencies
    return [*map(Coefficient, (across[:, None], along, weights, model.curvature))]
