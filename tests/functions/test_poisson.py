"""The Poisson loss, against SciPy and brute force."""

import numpy as np
import pytest
import scipy.special
import torch

import torch_apda as ta


def test_the_value_is_the_kullback_leibler_divergence():
    counts, x = torch.poisson(2 * torch.rand(50)).long(), torch.rand(50, dtype=torch.float64)
    expected = scipy.special.kl_div(counts.numpy(), x.numpy() + 0.1).sum()
    assert float(ta.Poisson(counts, 0.1)(x)) == pytest.approx(expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("count", "prediction", "background", "slope"),
    [
        (0, 0, 0, 1),
        (0, 2, 0, 1),
        (0, 0, 1, 1),
        (3, 0, 0.5, -5),
        (3, 0, 0, 1 - 1e6),
        (1, 1e-5, 0, 1 - 1e5),
    ],
)
def test_zeros_give_a_finite_value_and_the_right_slope(count, prediction, background, slope, dtype):
    x = torch.tensor([prediction], dtype=dtype, requires_grad=True)
    value = ta.Poisson([count], background)(x)
    assert value.isfinite()
    assert torch.autograd.grad(value, x)[0].item() == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("count", [0, 1, 40])
@pytest.mark.parametrize("start", [-30.0, 0.3, 9.0])
def test_the_prox_is_the_best_point_of_a_fine_grid(count, start):
    means, x = np.linspace(0, 20, 200_001), torch.tensor([start], dtype=torch.float64)
    costs = 0.7 * scipy.special.kl_div(count, means) + (means - 0.2 - start) ** 2 / 2
    misfit = ta.Poisson(count, 0.2)
    assert misfit.prox(x, 0.7).item() == pytest.approx(means[costs.argmin()] - 0.2, abs=1e-4)
    torch.testing.assert_close(
        misfit.prox(x, 0.7) + 0.7 * misfit.prox_conjugate(x / 0.7, 1 / 0.7), x
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ta.Poisson([1, -1]), "counts must be real and non-negative"),
        (lambda: ta.Poisson([1], -0.1), "background must be real and non-negative"),
        (lambda: ta.Poisson([np.nan]), "counts must be finite"),
        (lambda: ta.Poisson(torch.ones(3, 1))(torch.ones(3)), "counts.* does not broadcast"),
        (lambda: ta.Poisson([1])(torch.ones(1) * 1j), "Poisson needs real numbers"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_it_compiles_into_one_graph():
    misfit, x = ta.Poisson(torch.arange(4), 0.5), torch.rand(4)
    compiled = torch.compile(lambda x: misfit(x), fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(x), misfit(x))
