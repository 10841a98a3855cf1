"""Other libraries' operators mean here what they mean at home."""

import deepinv
import numpy as np
import pylops
import pytest
import torch

import torch_apda as ta
from catalogue import CASES, SHAPE, flat
from support import blocky, minimiser, start_at


def test_stacked_physics_is_its_parts_side_by_side():
    data, filters = blocky(1, 1, 6, 6).float(), [torch.rand(1, 1, n, n) for n in (2, 3)]
    parts = [deepinv.physics.Blur(kernel) for kernel in filters]
    separate = minimiser(data, penalties=[ta.Penalty(part, ta.L2(0.3)) for part in parts])
    stacked = minimiser(data, operator=deepinv.physics.stack(*parts), regularizer=ta.L2(0.3))
    torch.testing.assert_close(stacked, separate, atol=1e-3, rtol=0)


def test_updating_a_physics_is_noticed():
    physics = deepinv.physics.Blur(torch.ones(1, 1, 2, 2))
    optimizer = ta.APDA([start_at(torch.ones(1, 1, 6, 6))], physics, ta.L1(0.1))
    before = optimizer.operator_norm
    physics.update(filter=torch.full((1, 1, 2, 2), 9.0))
    assert optimizer.operator_norm == pytest.approx(9 * before, rel=0.05)


@pytest.mark.parametrize("flatten", [None, False, True])
def test_pylops_keeps_its_axes(flatten):
    def wrapped(shape):
        gradient = pylops.Gradient(shape, kind="forward")
        return gradient if flatten is None else pylops.TorchOperator(gradient, flatten=flatten)

    case = CASES["isotropic_tv"]()
    found = minimiser(case.start, operator=wrapped(SHAPE), regularizer=ta.L21(0.3))
    np.testing.assert_allclose(flat(found), case.solve()[0], atol=1e-3)
    with pytest.raises(ValueError, match="shape"):
        minimiser(case.start, operator=wrapped(SHAPE[::-1]), regularizer=ta.L21(0.3))
