"""The race's entrants. Each is `solver(problem, dtype, watch, *settings)`, and never returns.

It calls `watch(x)` after each gradient or iteration, and `watch` ends the run by raising.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import copt
import copt.penalty
import deepinv
import numpy as np
import pylops
import pyproximal
import scipy.fft
import scipy.special
import skglm
import torch
from pyproximal.optimization.primaldual import AdaptivePrimalDual, PrimalDual
from race_problems import Imaging, Logistic
from skimage.restoration import denoise_tv_chambolle
from sklearn.linear_model import LogisticRegression

import torch_apda as ta

FOREVER = 10**6


class Entrant(NamedTuple):
    name: str
    solver: Callable
    grid: Sequence = ()  # the values of each setting, in order
    applies: Callable = lambda problem: True
    ours: bool = False


def half_decades(low, high):
    return [float(f"{10 ** (k / 2):.2g}") for k in range(2 * low, 2 * high + 1)]


def tensor(array, dtype):
    return torch.tensor(np.asarray(array, dtype))


def measurement(problem, dtype):
    """`K` in PyTorch, and what it is compared with. Every PyTorch entrant gets the same one."""
    if isinstance(problem, Logistic):
        return ta.Compose(-problem.signed), None
    observed = tensor(problem.observed, dtype)
    if problem.kernel is not None:
        return ta.Convolution(tensor(problem.kernel, dtype)), observed
    if problem.rays is not None:
        return ta.Compose(problem.rays), observed
    return (lambda x: x) if problem.mask is None else tensor(problem.mask, dtype).mul, observed


def smooth_loss(problem, dtype):
    measure, observed = measurement(problem, dtype)
    if observed is None:
        return lambda x: torch.nn.functional.softplus(measure(x)).sum()
    return lambda x: 0.5 * (measure(x) - observed).square().sum()


def training_loop(make_optimizer):
    def solver(problem, dtype, watch, *settings):
        x, loss = torch.nn.Parameter(tensor(problem.start, dtype)), smooth_loss(problem, dtype)
        weight = problem.weight
        penalty = ta.TV(weight, x.ndim) if is_imaging(problem) else ta.Penalty(None, ta.L1(weight))
        optimizer = make_optimizer([x], penalty, problem, *settings)
        while True:
            optimizer.zero_grad()
            loss(x).backward()
            optimizer.step()
            watch(x.detach())

    return solver


def stable_steps(problem, squared_norm, share):
    """Condat-Vu steps at the edge of the stable region, with `sigma |A|^2 = share L`."""
    return 0.99 / (problem.lipschitz * (0.5 + share)), share * problem.lipschitz / squared_norm


def condat_vu(params, penalty, problem, share):
    tau, sigma = stable_steps(problem, penalty.operator.norm_bound**2, share)
    return ta.CondatVu(params, penalty, tau=tau, sigma=sigma)


def smoothed_objective(problem, dtype, softness):
    x, loss = torch.nn.Parameter(tensor(problem.start, dtype)), smooth_loss(problem, dtype)

    def objective():
        x.grad = None
        squares = sum(x.diff(dim=a, append=x.narrow(a, -1, 1)).square() for a in range(x.ndim))
        value = loss(x) + problem.weight * (squares + softness**2).sqrt().sum()
        value.backward()
        return value

    return x, objective


def adam(problem, dtype, watch, rate, decay):
    x, objective = smoothed_objective(problem, dtype, 1e-6)
    optimizer = torch.optim.Adam([x], rate)
    while True:
        optimizer.step(objective)
        optimizer.param_groups[0]["lr"] *= decay
        watch(x.detach())


def lbfgs(problem, dtype, watch, softness):
    x, objective = smoothed_objective(problem, dtype, softness)
    never = {"tolerance_grad": 0, "tolerance_change": 0, "max_iter": FOREVER}
    optimizer = torch.optim.LBFGS([x], history_size=5, line_search_fn="strong_wolfe", **never)

    def closure():
        value = objective()
        watch(x.detach())
        return value

    while True:
        optimizer.step(closure)


class ExactDataTerm(pyproximal.ProxOperator):
    """The data term with its closed-form prox, which is the quickest form for PyProximal."""

    def __init__(self, problem, dtype):
        super().__init__(None, False)
        self.shape, self.blurred, self.tau = problem.start.shape, problem.kernel is not None, None
        if self.blurred:
            self.gain = (problem.response**2).astype(dtype)
            self.pull = problem.response.astype(dtype) * scipy.fft.rfft2(
                problem.observed.astype(dtype)
            )
        else:
            self.gain = 1.0 if problem.mask is None else problem.mask.astype(dtype).ravel()
            self.pull = problem.observed.astype(dtype).ravel()

    def __call__(self, x):
        return 0.0  # only logged

    def prox(self, x, tau):
        if float(tau) != self.tau:
            self.tau = tau = float(tau)
            self.offset, self.factor = tau * self.pull, 1 / (1 + tau * self.gain)
        if not self.blurred:
            return (x + self.offset) * self.factor
        spectrum = scipy.fft.rfft2(x.reshape(self.shape), workers=-1)
        return scipy.fft.irfft2((spectrum + self.offset) * self.factor, workers=-1).ravel()


def pyproximal_solver(method):
    def solver(problem, dtype, watch, tau):
        shape, ndim = problem.start.shape, problem.start.ndim
        operator = pylops.Gradient(shape, kind="forward", dtype=dtype)
        squared_norm = 4.0 * ndim
        if problem.rays is None:
            data, penalty = ExactDataTerm(problem, dtype), pyproximal.L21(ndim, problem.weight)
        else:  # no closed-form prox, so the rays join the gradient, scaled to the same norm
            scale = math.sqrt(squared_norm / problem.lipschitz)
            rays = pylops.MatrixMult((scale * problem.rays).astype(dtype), dtype=dtype)
            fit = pyproximal.L2(b=(scale * problem.observed).astype(dtype), sigma=scale**-2)
            parts, sizes = (
                [fit, pyproximal.L21(ndim, problem.weight)],
                [rays.shape[0], operator.shape[0]],
            )
            data, penalty = pyproximal.Box(), pyproximal.VStack(parts, nn=sizes)
            operator, squared_norm = (
                pylops.VStack([rays, operator], dtype=dtype),
                1.1 * squared_norm,
            )
        start = problem.start.astype(dtype).ravel()
        method(
            data,
            penalty,
            operator,
            start,
            tau,
            0.99 / (tau * squared_norm),
            niter=FOREVER,
            callback=watch,
        )

    return solver


def deepinverse_fista(problem, dtype, watch, inner_steps, inner_tau):
    measure, observed = measurement(problem, dtype)
    start = tensor(problem.start, dtype)[None, None]

    def forward(x):
        return measure(x[0, 0])[None, None]

    adjoint = forward  # masks and symmetric blurs are their own adjoints
    if problem.rays is not None:
        back = ta.Compose(problem.rays.T)

        def adjoint(y):
            return back(y[0, 0]).reshape(start.shape)

    class WatchedPrior(deepinv.optim.TVPrior):
        def prox(self, *arguments, **options):
            x = super().prox(*arguments, **options)
            watch(x)
            return x

    prior = WatchedPrior()
    prior.TVModel = deepinv.models.TVDenoiser(tau=inner_tau, n_it_max=inner_steps, crit=0)
    model = deepinv.optim.FISTA(
        data_fidelity=deepinv.optim.L2(),
        prior=prior,
        lambda_reg=problem.weight,
        stepsize=1 / problem.lipschitz,
        max_iter=FOREVER,
    )
    with torch.no_grad():
        model(
            observed[None, None],
            deepinv.physics.LinearPhysics(forward, adjoint),
            init=(start, start),
        )


def copt_primal_dual(problem, dtype, watch, share, line_search):
    shape = problem.start.shape

    def value_and_gradient(flat):
        residual = problem.measure(flat.reshape(shape)) - problem.observed
        gradient = problem.measure(residual) if problem.rays is None else problem.rays.T @ residual
        return (residual**2).sum() / 2, gradient.astype(dtype).ravel()

    tau, sigma = stable_steps(problem, 4 * len(shape), share)
    copt.minimize_primal_dual(
        value_and_gradient,
        problem.start.astype(dtype).ravel(),
        prox_2=pyproximal.L21(len(shape), problem.weight).prox,
        L=pylops.Gradient(shape, kind="forward", dtype=dtype),
        # The line search takes step_size2 / step_size for the primal step over the dual one.
        step_size=sigma**2 / tau if line_search else tau,
        step_size2=sigma,
        line_search=line_search,
        tol=0,
        max_iter=FOREVER,
        callback=lambda state: watch(state["x"]),
    )


def copt_proximal_gradient(problem, dtype, watch, accelerated):
    signed = problem.signed.astype(dtype)

    def value_and_gradient(x):
        margins = signed @ x
        return np.logaddexp(0, -margins).sum(), -(signed.T @ scipy.special.expit(-margins))

    copt.minimize_proximal_gradient(
        value_and_gradient,
        problem.start.astype(dtype),
        copt.penalty.L1Norm(problem.weight).prox,
        jac=True,
        accelerated=accelerated,
        tol=0,
        max_iter=FOREVER,
        callback=lambda state: watch(state["x"]),
    )


def from_scratch(fit):
    """For solvers with no callback: run afresh with ever more effort, timing each run alone."""

    def solver(problem, dtype, watch):
        for effort in itertools.count(watch.first_effort):
            watch.restart_clock(effort)
            watch(*fit(problem, dtype, effort))

    return solver


def chambolle(problem, dtype, effort):
    steps = round(20 * 1.4**effort)
    noisy = problem.observed.astype(dtype)
    return denoise_tv_chambolle(noisy, problem.weight, eps=0, max_num_iter=steps), steps


def liblinear(problem, dtype, effort):
    options = {"l1_ratio": 1, "solver": "liblinear", "fit_intercept": False, "random_state": 0}
    model = LogisticRegression(C=1 / problem.weight, tol=0.3 * 0.5**effort, **options)
    return model.fit(problem.features, problem.labels).coef_, int(model.n_iter_[0])


def skglm_newton(problem, dtype, effort):
    alpha = problem.weight / len(problem.labels)
    model = skglm.SparseLogisticRegression(
        alpha, tol=1e-14, max_iter=1 + effort, fit_intercept=False
    )
    return model.fit(problem.features, problem.labels).coef_, 1 + effort


def is_imaging(problem):
    return isinstance(problem, Imaging)


def is_denoising(problem):
    return is_imaging(problem) and all(
        k is None for k in (problem.mask, problem.kernel, problem.rays)
    )


def is_logistic(problem):
    return isinstance(problem, Logistic)


TAUS = half_decades(-4, 2)
ENTRANTS = [
    Entrant("AcceleratedAPDA", training_loop(lambda x, g, _: ta.AcceleratedAPDA(x, g)), ours=True),
    Entrant("APDA", training_loop(lambda x, g, _: ta.APDA(x, g)), ours=True),
    Entrant("CondatVu, tuned", training_loop(condat_vu), [half_decades(-3, 3)], ours=True),
    Entrant("PyProximal PrimalDual", pyproximal_solver(PrimalDual), [TAUS], is_imaging),
    Entrant(
        "PyProximal AdaptivePrimalDual", pyproximal_solver(AdaptivePrimalDual), [TAUS], is_imaging
    ),
    Entrant(
        "DeepInverse FISTA",
        deepinverse_fista,
        [[1, 3, 10, 30, 100], half_decades(-2, 0)],
        is_imaging,
    ),
    Entrant("scikit-image Chambolle", from_scratch(chambolle), applies=is_denoising),
    Entrant("copt primal-dual", copt_primal_dual, [half_decades(-3, 3), [True, False]], is_imaging),
    Entrant(
        "Adam, smoothed TV",
        adam,
        [half_decades(-3, 0), [0.9, 0.97, 0.99, 0.997, 0.999]],
        is_imaging,
    ),
    Entrant("L-BFGS, smoothed TV", lbfgs, [half_decades(-7, -2)], is_imaging),
    Entrant("copt proximal gradient", copt_proximal_gradient, [[True, False]], is_logistic),
    Entrant("liblinear", from_scratch(liblinear), applies=is_logistic),
    Entrant("skglm", from_scratch(skglm_newton), applies=is_logistic),
]
