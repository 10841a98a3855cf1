"""A term follows edits to its parts, and its duals can be handed on."""

import pytest
import torch

import torch_apda as ta
from small_denoising import DATA, fit, shrunk
from support import ADAPTIVE, run, start_at

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
each_adaptive = pytest.mark.parametrize("kind", ADAPTIVE)


@each_adaptive
@pytest.mark.parametrize("shape", [(), (9,), (8, 9)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("in_place", [True, False])
def test_a_weight_or_bound_edited_through_data_takes_effect(kind, shape, dtype, in_place):
    weight, high = torch.ones(shape, dtype=dtype), torch.ones(shape, dtype=dtype)
    x = start_at(DATA)
    optimizer = kind([x], None, ta.L1(weight), constraint=ta.Box(high=high), fused=True)
    run(optimizer, lambda: fit(x), 5)
    for tensor in (weight, high):
        if in_place:
            tensor.data.fill_(0.25)
        else:
            tensor.data = torch.full_like(tensor, 0.25)
    run(optimizer, lambda: fit(x), 300)
    torch.testing.assert_close(x.detach(), shrunk(0.25).clamp(max=0.25), atol=1e-4, rtol=0)


def test_a_part_replaced_in_the_group_or_an_operator_edited_takes_effect():
    x, matrix = start_at(DATA), torch.eye(8, dtype=torch.float64)
    optimizer = ta.APDA([x], matrix, ta.L1(1.0))
    run(optimizer, lambda: fit(x), 5)
    optimizer.param_groups[0]["regularizer"] = ta.L1(0.02)
    matrix *= 10
    ta.solve(optimizer, lambda: fit(x), tol=1e-6)
    assert optimizer.operator_norm >= 10
    torch.testing.assert_close(x.detach(), shrunk(0.2), atol=1e-4, rtol=0)


@each_adaptive
def test_duals_give_a_warm_start(kind):
    x = start_at(DATA)
    first = kind([x], ta.TV(0.1))
    ta.solve(first, lambda: fit(x), tol=1e-8)
    second = kind([x], ta.TV(0.1))
    second.duals = first.duals
    assert second.duals[0].data_ptr() != first.duals[0].data_ptr()
    assert ta.solve(second, lambda: fit(x), check_every=1).steps == 2
