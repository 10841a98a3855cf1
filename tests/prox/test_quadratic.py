"""The compact BFGS matrix against the textbook's recursion, and its prox against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_apda as ta
from catalogue import flat, matrix_of, tv
from support import blocky
from torch_apda._problem.assembly import PARTS
from torch_apda._problem.problem import Problem
from torch_apda._prox.bases import bases_for
from torch_apda._prox.frame import Frame, SpectralFrame
from torch_apda._prox.metric_prox import MetricSplitting, Subproblem
from torch_apda._prox.quadratic import Pairs, Quadratic
from torch_apda._prox.solver import NEEDS
from torch_apda._variables.buffers import Space

SHAPE = (5, 6)


def problem_of(x, **parts):
    group = dict.fromkeys(PARTS) | {"params": [x.requires_grad_()], "lr": 1.0} | parts
    return Problem([group], {}, NEEDS)


def bfgs(size, order):
    """Pairs in slots of that order, and their matrix."""
    steps, root = torch.randn(len(order), size).double(), torch.randn(size, size).double()
    changes = steps @ (root @ root.T / size + 0.1 * torch.eye(size)) + 0.02 * steps.roll(1, 1)
    gains, matrix = torch.rand(len(order)).add(0.5).tolist(), torch.eye(size).double()
    for k in np.argsort(order):
        s, y = steps[k], gains[k] * changes[k]
        matrix = matrix - (matrix @ s).outer(matrix @ s) / (s @ matrix @ s) + y.outer(y) / (s @ y)
    rows = torch.stack([steps, changes], 1)
    return Pairs([rows], (rows.flatten(0, 1) @ rows.flatten(0, 1).T).numpy(), gains, order), matrix


@pytest.mark.parametrize(("size", "order"), [(9, [1]), (9, [4, 5, 2, 3]), (3, [6, 1, 2, 3, 4, 5])])
def test_the_compact_form_is_the_bfgs_matrix(size, order):
    pairs, matrix = bfgs(size, order)
    quadratic = Quadratic(problem_of(torch.zeros(size).double()), pairs)
    shift, vectors = torch.rand(size).double(), torch.randn(2, size).double()
    quadratic.shift([shift])
    (solved,) = quadratic.solve([vectors[0].clone()])
    torch.testing.assert_close((matrix + shift.diag()) @ solved, vectors[0])
    _, forward, backward = quadratic.forms(quadratic.products([vectors])[0].tolist(), 2)
    np.testing.assert_allclose(forward, vectors @ matrix @ vectors.T)
    np.testing.assert_allclose(backward, vectors @ matrix.inverse() @ vectors.T)


@pytest.mark.parametrize("basis", [None, 0, 1], ids=["diagonal", "Fourier", "cosines"])
@torch.no_grad()
def test_the_splitting_finds_the_prox_and_its_gap_bounds_the_error(basis):
    start, gradient = blocky(*SHAPE).relu(), torch.randn(SHAPE).double()
    problem = problem_of(start.clone(), operator=ta.TV(0.2), constraint=ta.NonNegative())
    (block,), (x,) = problem.blocks, problem.variables
    x.rate, x.gradient, frame = 1.0, gradient, Frame(start)
    block.set_metric({x: torch.rand(SHAPE).double() + 0.3})
    if basis is not None:
        basis = bases_for(Space.of(start), (-2, -1))[basis]
        frame = SpectralFrame(basis, basis.power(torch.randn(SHAPE).double()) / 30 + 0.1)
    whitening = matrix_of(lambda d: frame.of_step(torch.tensor(d) / x.metric.sqrt()).numpy(), SHAPE)
    moves = torch.randn(3, 30).double() @ torch.tensor(whitening).T
    changes = moves + 0.3 * torch.randn(3, 30).double() @ torch.tensor(whitening).T
    matrix, rows = np.eye(len(whitening)), torch.stack([moves, changes], 1)
    for s, y in rows.numpy():
        matrix += np.outer(y, y) / (s @ y) - np.outer(matrix @ s, matrix @ s) / (s @ matrix @ s)
    products = (rows.flatten(0, 1) @ rows.flatten(0, 1).T).numpy()
    curvature = Quadratic(problem, Pairs([rows], products, [1.0] * 3, [1, 2, 3]))

    v, tau, root = cp.Variable(30), 0.4, np.linalg.cholesky(matrix).T @ whitening
    model = flat(gradient) @ v + cp.sum_squares(root @ (v - flat(start))) / (2 * tau)
    model += 0.2 * cp.sum(tv(v, SHAPE))
    least = cp.Problem(cp.Minimize(model), [v >= 0]).solve(cp.CLARABEL)
    subproblem = Subproblem(problem, [block], {x: frame}, curvature, tau, 1.0)
    solver = MetricSplitting(subproblem, stiffness=1.0, sweeps=8, tolerance=0.25)
    for count in (4, 4, 400):
        gap, point = solver.read(problem.totals(*solver.advance(count))).gap, solver.finish()[x]
        v.value = flat(point)
        assert point.min() >= 0
        assert model.value - least <= gap + 1e-7
    assert gap < 1e-5
