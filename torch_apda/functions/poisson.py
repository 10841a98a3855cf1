"""The misfit of photon counts."""

import torch
from torch import Tensor

from torch_apda._utils import at_least_single
from torch_apda.functions.base import Data, Regularizer, Setting, StepSize

_LEAST_RATIO = 1e-6  # of a mean to its count; below it the logarithm goes on along its tangent


class Poisson(Regularizer):
    r"""The Poisson loss of photon counts. Call it on the predicted counts, inside your loss.

    .. math:: g(x) = \sum_i m_i - c_i + c_i \log \frac{c_i}{m_i}, \quad m = x + \text{background}

    This is the negative log-likelihood, less its least value. Where a count is zero, the term is
    just the mean `m`. Where a mean is under a millionth of its count, the logarithm continues along
    its tangent, so the value and the gradient are finite even at zero. Keep the predictions from
    becoming negative, as with `constraint=NonNegative()`.

    It also has a prox, which is that of the unmodified logarithm. So `Penalty(A, Poisson(counts))`
    states the same term with no autograd.

    Args:
        counts: The measured counts, as a tensor or array that broadcasts against the predictions.
        background: The known mean of stray counts, such as randoms, scatter or dark current.

    Raises:
        ValueError: If a count or the background is negative or not finite, or does not fit the
            predictions' shape.

    Example:
        >>> import torch, torch_apda as ta
        >>> misfit = ta.Poisson(torch.tensor([0, 3]), background=1.0)
        >>> misfit(torch.tensor([0.0, 2.0]))
        tensor(1.)
    """

    counts = Setting(cure="Do not subtract the background; pass it as background=.")
    background = Setting(cure="It is the mean of the stray counts.")
    _has_entrywise_formula = True
    _cure_for_complex = "Pass the squared modulus or the real part of the predictions."

    def __init__(self, counts: Data, background: Data = 0.0) -> None:
        self.counts, self.background = counts, background

    def value(self, x: Tensor) -> Tensor:
        self._check_shapes(x)
        x = at_least_single(x)
        mean, counts = x + self._like("background", x), self._counts(x)
        is_seen = counts > 0
        ratio = mean / torch.where(is_seen, counts, 1)
        tangent = (_LEAST_RATIO - ratio).relu() / _LEAST_RATIO
        misfit = counts * (ratio - 1 - ratio.clamp_min(_LEAST_RATIO).log() + tangent)
        return torch.where(is_seen, misfit, mean).sum()

    def prox(self, x: Tensor, step: StepSize) -> Tensor:
        background = self._like("background", x)
        return _positive_root(x + background - step, step * self._counts(x)) - background

    def prox_conjugate(self, y: Tensor, step: StepSize) -> Tensor:
        middle = 1 - y - step * self._like("background", y)
        return 1 - _positive_root(middle, step * self._counts(y))

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(min=-self._like("background", x))

    def _has_domain(self) -> bool:
        return True

    def _counts(self, x: Tensor) -> Tensor:
        counts = self._like("counts", x)
        return counts if isinstance(counts, Tensor) else x.new_full((), counts)


def _positive_root(b: Tensor, c: Tensor) -> Tensor:
    """Of `u^2 = b u + c`, in the form that does not cancel."""
    dtype, b = b.dtype, at_least_single(b)
    larger = (b.abs() + (b.square() + 4 * c).clamp_min(torch.finfo(b.dtype).tiny).sqrt()) / 2
    return torch.where(b > 0, larger, c / larger).to(dtype)
