"""Other libraries' priors, and bare proximal maps, mean here what they mean at home."""

import deepinv
import numpy as np
import pyproximal
import pytest
import torch

import torch_apda as ta
from support import ADAPTIVE, blocky, minimiser, run


@pytest.mark.parametrize("kind", ADAPTIVE)
@pytest.mark.parametrize("place", ["regularizer", "constraint"])
@pytest.mark.parametrize(
    "prior", [deepinv.optim.L1Prior(), deepinv.optim.Tikhonov()], ids=["L1", "L2"]
)
def test_a_deepinverse_prior_gets_its_step(kind, place, prior):
    data = blocky(1, 1, 5, 6)
    found = minimiser(data, kind, **{place: prior})
    torch.testing.assert_close(found, prior.prox(data, gamma=1 / 3), atol=1e-3, rtol=0)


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


@pytest.mark.parametrize("role", ["constraint", "regularizer"])
def test_a_foreign_set_that_rejects_its_own_projection_is_still_convex(role):
    def value(x):
        return torch.tensor(0.0 if (x == 0).all() else torch.inf)

    x, part = torch.zeros(3, requires_grad=True), ta.Prox(lambda x, _: x.clamp(-1, 1), value)
    assert ta.solve(ta.APDA([x], **{role: part}), lambda: (x - 3).square().sum()).converged
    torch.testing.assert_close(x.detach(), torch.ones(3), atol=1e-3, rtol=0)


SHAPE = 4, 6
MAP = np.random.RandomState(0).rand(*SHAPE)
# By name: the function, and the shape of array that its own library's users pass to it.
PYPROXIMAL = {
    "a multiple": (2.0 * pyproximal.L21_plus_L1(0.5, 0.2), SHAPE),
    "moved": (pyproximal.L21_plus_L1(0.5, 0.2).precomposition(2.0, 0.1), SHAPE),
    "a weight map": (pyproximal.L1(MAP), SHAPE),
    "a weight for each column": (pyproximal.L1(MAP[0]), SHAPE),
    "a centre": (0.5 * pyproximal.L1(g=MAP), SHAPE),
    "a tilt": (pyproximal.L1(0.3) + MAP, SHAPE),
    "a flat tilt": (pyproximal.L1(0.3) + MAP.ravel(), -1),
    "bounds": (pyproximal.Box(MAP / 4, MAP / 2), SHAPE),
    "a ball": (pyproximal.EuclideanBall(MAP, 1.0), SHAPE),
    "flat data": (pyproximal.L2(b=MAP.ravel()), -1),
    "a stack": (pyproximal.VStack([pyproximal.L1(), pyproximal.L2()], nn=[3, 21]), -1),
    "low rank": (2.0 * pyproximal.Nuclear(SHAPE, 0.3), -1),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", PYPROXIMAL)
def test_pyproximal_functions_on_a_matrix_agree_with_their_library(name):
    data, (function, shape) = 2 * blocky(*SHAPE), PYPROXIMAL[name]
    expected = function.prox(data.numpy().reshape(shape).copy(), 1 / 3).reshape(SHAPE)
    np.testing.assert_allclose(minimiser(data, constraint=function), expected, atol=1e-3)


@pytest.mark.parametrize("place", ["regularizer", "constraint"])
def test_deepinverses_wavelet_prior_has_the_weight_of_its_value(place):
    pytest.importorskip("ptwt")
    data = 8 * blocky(1, 1, 8, 8, dtype=torch.float32)
    prior = deepinv.optim.WaveletPrior(level=1, wv="haar")
    expected = prior.prox(data, ths=1.0, gamma=1 / 3)
    torch.testing.assert_close(minimiser(data, **{place: prior}), expected, atol=3e-3, rtol=0)


@pytest.mark.parametrize("kind", [deepinv.optim.PnP, deepinv.optim.RED])
def test_plug_and_play_is_refused_with_a_recipe_that_works(kind):
    """A linear denoiser has a fixed point in closed form."""
    data, weight, calls = blocky(1, 1, 5, 6), 2.0, []

    def denoiser(v, sigma):
        calls.append(sigma)
        return v / (1 + sigma)

    x, prior = torch.zeros_like(data).requires_grad_(), kind(denoiser)
    with pytest.raises(TypeError, match=r"Run plug-and-play with a fixed step size, as FISTA"):
        ta.AcceleratedAPDA([x], regularizer=prior)
    recipe = ta.Prox(lambda v, step: v.lerp(prior.denoiser(v, sigma), step / (step + 1 / weight)))
    sigma = 1.0
    optimizer = ta.FISTA([x], regularizer=recipe, tau=1.0)
    run(optimizer, lambda: (x - data).square().sum() / 2, 5)
    sigma = 0.5
    calls.clear()
    run(optimizer, lambda: (x - data).square().sum() / 2, 5)
    assert calls == [0.5] * 5
    torch.testing.assert_close(x.detach(), data.lerp(data / 1.5, 2 / 3))
