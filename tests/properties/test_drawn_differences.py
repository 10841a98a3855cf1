"""Differences with drawn axes, boundaries, weights and masks, against entry-by-entry matrices."""

import random

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_apda as ta
from catalogue import flat, lengths, total_length
from drawn import seeds
from lattices import first_differences, hessian_entries
from support import ADAPTIVE, blocky, start_at

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def draw(seed, sizes):
    """A shape, the options for this package, and the same for `lattices`."""
    rng = random.Random(seed)
    shape = tuple(rng.choice(sizes) for _ in range(rng.choice([1, 2, 3, 3])))
    axes = rng.sample(range(len(shape)), rng.randint(1, len(shape)))
    weights, spacing = ([rng.choice([1, 1, 0.5, 2]) for _ in axes] for _ in range(2))
    weights[-1] *= len(axes) == 1 or rng.random() < 0.8
    periodic, mask = [axis for axis in axes if rng.random() < 0.4], None
    if rng.random() < 0.6:
        sides = [size if rng.random() < 0.8 else 1 for size in shape[rng.randrange(len(shape)) :]]
        mask = np.random.RandomState(seed).rand(*sides) < 0.85
    options = {
        "dim": [axis - len(shape) * rng.randrange(2) for axis in axes],
        "boundary": ["periodic" if axis in periodic else "neumann" for axis in axes],
        "spacing": spacing,
        "axis_weights": weights,
        "mask": mask,
    }
    return shape, options, (shape, axes, list(np.divide(weights, spacing)), periodic, mask)


@pytest.mark.parametrize("seed", seeds(20, 20))
@pytest.mark.parametrize(
    ("kind", "matrices_of"), [(ta.TV, first_differences), (ta.Hessian, hessian_entries)]
)
def test_values_gradients_adjoints_and_norms(kind, matrices_of, seed):
    shape, options, plain = draw(seed, (1, 2, 3, 4, 6))
    penalty, x = kind(0.3, **options), start_at(torch.randn(shape, dtype=torch.float64))
    matrices = torch.tensor(np.stack([matrix.toarray() for matrix in matrices_of(*plain)]))
    expected = 0.3 * torch.linalg.vector_norm(matrices @ x.flatten(), dim=0).sum()
    operator = penalty.operator
    for found in (penalty(x), penalty.regularizer(operator(x))):
        torch.testing.assert_close(found, expected)
        gradients = (torch.autograd.grad(y, x, retain_graph=True) for y in (found, expected))
        torch.testing.assert_close(*gradients)
    y = torch.randn_like(operator(x))
    torch.testing.assert_close(operator.adjoint(y), torch.autograd.grad(operator(x), x, y)[0])
    assert torch.linalg.matrix_norm(matrices.flatten(0, 1), 2) <= operator.norm_bound + 1e-9


def tgv_of(u, plain):
    matrices, shape, axes = first_differences(*plain), *plain[:2]
    has_difference = [abs(x).sum(1) > 0 for x in first_differences(shape, axes, None, *plain[3:])]
    w = [cp.Variable(u.size) for _ in matrices]
    triples = zip(matrices, has_difference, w, strict=True)
    first = lengths(*[matrix @ u - cp.multiply(where, part) for matrix, where, part in triples])
    pairs = list(zip(matrices, w, strict=True))
    return cp.sum(first) + 2 * cp.sum(
        lengths(*[(a @ q + b @ p) / 2 for a, p in pairs for b, q in pairs])
    )


@pytest.mark.parametrize("seed", seeds(3, 7))
@pytest.mark.parametrize("name", ["TV", "Hessian", "TGV", "bound"])
def test_solve_and_denoise_find_the_minimiser(name, seed):
    shape, options, plain = draw(100 + seed, (3, 4, 5))
    data, u = blocky(*shape, seed=seed), cp.Variable(int(np.prod(shape)))
    matrices = (hessian_entries if name == "Hessian" else first_differences)(*plain)
    value = tgv_of(u, plain) if name == "TGV" else total_length(u, matrices)
    fit = cp.sum_squares(u - flat(data)) / 2
    if name == "bound":
        penalty = ta.TV(bound=ta.TV(0.5, **options)(data), **options)
        cp.Problem(cp.Minimize(fit), [value <= float(penalty.bound)]).solve(cp.CLARABEL)
    else:
        penalty = getattr(ta, name)(0.04, **options)
        cp.Problem(cp.Minimize(fit + 0.04 * value)).solve(cp.CLARABEL)
    x = start_at(torch.zeros_like(data))
    optimizer = ADAPTIVE[seed % 2]([x], penalty)
    assert ta.solve(
        optimizer, lambda: (x - data).square().sum() / 2, tol=1e-5, max_steps=30_000
    ).converged
    np.testing.assert_allclose([flat(x), flat(ta.denoise(data, penalty))], [u.value] * 2, atol=3e-3)
