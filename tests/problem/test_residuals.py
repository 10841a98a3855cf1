"""The residuals are free of scale, and standing still is not taken for convergence."""

import pytest
import torch

import torch_apda as ta
from catalogue import CASES
from small_denoising import denoising
from support import ADAPTIVE, start_at


@pytest.mark.parametrize("kind", ADAPTIVE)
def test_residuals_are_scale_free(kind):
    case, residuals = CASES["inpainting"](), []
    for data_scale, loss_scale in [(1, 1), (2.0**-20, 1), (2.0**16, 2.0**-30)]:
        x = start_at((case.start + 0.1) * data_scale)
        optimizer = kind([x], ta.TV(0.02 * loss_scale / data_scale))

        def loss(x=x, data_scale=data_scale, loss_scale=loss_scale):
            return loss_scale * case.loss(x / data_scale)

        ta.solve(optimizer, loss, tol=0, max_steps=15)
        residuals.append(optimizer.residuals())
    assert residuals[1:] == [pytest.approx(residuals[0], rel=1e-3)] * 2


@pytest.mark.parametrize("options", [{"lr": 1e-12}, {"beta": 1e-14}, {"beta": 1e20}])
def test_a_step_too_small_to_move_is_not_convergence(options):
    _, optimizer, loss = denoising(**options)
    with pytest.warns(ta.ConvergenceWarning, match="stopped falling"):
        result = ta.solve(optimizer, loss, max_steps=200)
    assert (result.converged, result.reason) == (False, "max_steps")


def test_a_tiny_weight_is_not_convergence():
    case = CASES["inpainting"]()
    x = start_at(case.start)
    with pytest.warns(ta.ConvergenceWarning):
        ta.solve(ta.APDA([x], ta.TV(1e-9)), lambda: case.loss(x), max_steps=50)


@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["lasso", "least_squares"])
@pytest.mark.parametrize("steps", [40, 600])
def test_a_changed_loss_is_not_taken_for_convergence(kind, dtype, name, steps):
    case = CASES[name]()
    x = start_at(case.start.to(dtype))
    optimizer = kind([x], **case.parts)
    ta.solve(optimizer, lambda: case.loss(x - 0.1), tol=0, max_steps=steps)
    assert ta.solve(optimizer, lambda: case.loss(x), check_every=1).converged
    torch.testing.assert_close(x.double(), torch.tensor(case.solve()[0]), atol=1e-3, rtol=0)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_collapse_on_noise_is_not_taken_for_convergence(kind, dtype):
    x = start_at(torch.ones(20, dtype=dtype))
    result = ta.solve(
        kind([x]), lambda: (x - 3 * torch.randn_like(x)).square().sum(), max_steps=300
    )
    assert not result.converged
