"""Other libraries' objects mean here what they mean at home; any array that fits is taken."""

import deepinv
import numpy as np
import pylops
import pyproximal
import pytest
import torch

import torch_apda as ta
from catalogue import CASES, SHAPE, flat
from support import ADAPTIVE, blocky, start_at


def minimiser(data, kind=ta.AcceleratedAPDA, **parts):
    x = start_at(torch.zeros_like(data))
    assert ta.solve(kind([x], **parts), lambda: 1.5 * (x - data).square().sum()).converged
    return x.detach()


@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize("place", ["regularizer", "constraint"])
@pytest.mark.parametrize(
    "prior", [deepinv.optim.L1Prior(), deepinv.optim.Tikhonov()], ids=["L1", "L2"]
)
def test_a_deepinverse_prior_gets_its_step(kind, place, prior):
    data = blocky(1, 1, 5, 6)
    found = minimiser(data, kind, **{place: prior})
    torch.testing.assert_close(found, prior.prox(data, gamma=1 / 3), atol=1e-3, rtol=0)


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


def test_pyproximal_keeps_its_axes():
    data, by_column = blocky(4, 6), pyproximal.L21_plus_L1(0.9, 0.3)
    np.testing.assert_allclose(
        minimiser(data, constraint=by_column), by_column.prox(data.numpy(), 1 / 3), atol=1e-3
    )
    with pytest.raises(ValueError, match="Build it for that shape"):
        minimiser(data, constraint=pyproximal.Nuclear((6, 4)))


def test_only_a_projection_may_ignore_its_step():
    data = blocky(4, 6)
    torch.testing.assert_close(
        minimiser(data, constraint=lambda x, step: x.relu()), data.relu(), atol=1e-3, rtol=0
    )
    with pytest.raises(ValueError, match="ignores its step"):
        minimiser(data, constraint=lambda x, step: x / 2)
    with pytest.raises(ValueError, match="does not match its value"):
        minimiser(data, constraint=ta.Prox(ta.L1(0.1).prox, ta.L1(1.0)))


def read_only(x):
    return np.broadcast_to(x, x.shape)


@pytest.mark.parametrize(
    "disguise",
    [
        lambda x: x[::-1].copy()[::-1],
        lambda x: x.astype(">f8"),
        lambda x: x.astype(np.uint16),
        lambda x: x.astype(np.longdouble),
        np.asfortranarray,
        np.ma.array,
        read_only,
    ],
)
@pytest.mark.filterwarnings("error")
def test_any_array_that_holds_the_right_values(disguise):
    def parts(values):
        penalties = [ta.TV(values), ta.Penalty(values, ta.Shifted(ta.L1(values), values))]
        penalties += [ta.Penalty(ta.Mask(values) @ ta.Convolution(values), ta.L2(values[0, 1]))]
        return {"penalties": penalties, "constraint": ta.Box(0, values)}

    values, x = np.arange(9.0).reshape(3, 3), start_at(blocky(3, 3))
    assert ta.APDA([x], **parts(disguise(values))).penalty() == pytest.approx(
        ta.APDA([x], **parts(torch.tensor(values))).penalty()
    )


@pytest.mark.parametrize("shape", [(13, 21), (30, 16), (5, 7)])
@pytest.mark.parametrize("name", ["haar", "db4"])
def test_wavelet_shrinkage_treats_the_border_like_the_rest(shape, name):
    x = ta.denoise(torch.ones(shape), ta.Penalty(ta.Wavelet(name), ta.L1(0.2)))
    assert x.max() - x.min() < 2e-3 < 1 - x.max()
