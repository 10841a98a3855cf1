"""The entrants from other libraries, each in its quickest form for the problem."""

import contextlib
import math

import copt
import copt.penalty
import deepinv
import numpy as np
import pylops
import pyproximal
import scipy.fft
import scipy.optimize
import scipy.special
import sigpy
import skglm
import torch
from pyproximal.optimization.primaldual import AdaptivePrimalDual, PrimalDual
from race_entrants import (
    IN_PYTORCH,
    Entrant,
    from_scratch,
    half_decades,
    is_a,
    is_anisotropic,
    is_deblurring,
    is_imaging,
    is_isotropic_denoising,
    is_tomography,
)
from race_problems import Lensless, Logistic, Mri, Pet, TgvDenoising
from race_torch import (
    FOREVER,
    in_precision,
    is_non_negative,
    measurement,
    smoothed_objective,
    stable_steps,
    tensor,
)
from skimage.restoration import denoise_tv_chambolle
from sklearn.linear_model import LogisticRegression

import torch_apda as ta

prox_tv = None
with contextlib.suppress(ImportError):  # it needs LAPACKE to build, so it is no dependency
    import prox_tv


class ExactDataTerm(pyproximal.ProxOperator):
    """The data term with its closed-form prox, which is the quickest form for PyProximal."""

    def __init__(self, problem, dtype):
        super().__init__(None, False)
        self.shape, self.blurred, self.tau = problem.start.shape, problem.kernel is not None, None
        if self.blurred:
            self.gain = (problem.response**2).astype(dtype)
            self.adjoint_of_data = problem.response.astype(dtype) * scipy.fft.rfft2(
                problem.observed.astype(dtype)
            )
        else:
            self.gain = 1.0 if problem.mask is None else problem.mask.astype(dtype).ravel()
            self.adjoint_of_data = problem.observed.astype(dtype).ravel()

    def __call__(self, x):
        return 0.0  # only logged

    def prox(self, x, tau):
        if float(tau) != self.tau:
            self.tau = tau = float(tau)
            self.offset, self.factor = tau * self.adjoint_of_data, 1 / (1 + tau * self.gain)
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


def copt_primal_dual(problem, dtype, watch, dual_ratio, line_search):
    shape = problem.start.shape

    def value_and_gradient(flat):
        residual = problem.measure(flat.reshape(shape)) - problem.observed
        gradient = problem.measure(residual) if problem.rays is None else problem.rays.T @ residual
        return (residual**2).sum() / 2, gradient.astype(dtype).ravel()

    tau, sigma = stable_steps(problem, 4 * len(shape), dual_ratio)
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


def lbfgsb(value_and_gradient, start, non_negative, callback):
    """SciPy's works in float64 only, and its line search needs values to match."""
    bounds = scipy.optimize.Bounds(0, np.inf) if non_negative else None
    options = {"maxcor": 5, "ftol": 0, "gtol": 0, "maxiter": FOREVER, "maxfun": FOREVER}
    while True:
        start = scipy.optimize.minimize(
            value_and_gradient,
            start,
            method="L-BFGS-B",
            jac=True,
            bounds=bounds,
            callback=callback,
            options=options,
        ).x


def lbfgsb_smoothed(problem, dtype, watch, softness):
    x, objective = smoothed_objective(problem, np.float64, softness)

    def value_and_gradient(flat):
        x.detach().copy_(torch.from_numpy(flat).view_as(x))
        return objective().item(), x.grad.cpu().numpy().ravel()

    lbfgsb(value_and_gradient, problem.start.ravel(), is_non_negative(problem), watch)


def lbfgsb_split(problem, dtype, watch):
    """On the positive and negative parts of `x`, in which the L1 norm is linear."""
    signed, transposed, weight = problem.signed, problem.signed.T, problem.weight

    def joined(parts):
        return np.subtract(*parts.reshape(2, -1))

    def value_and_gradient(parts):
        margins = signed @ joined(parts)
        pull = transposed @ scipy.special.expit(-margins)
        value = np.logaddexp(0, -margins).sum() + weight * parts.sum()
        return value, np.concatenate([weight - pull, weight + pull])

    start = np.concatenate([problem.start, -problem.start]).clip(0)
    lbfgsb(value_and_gradient, start, True, lambda parts: watch(joined(parts)))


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


def tv_denoiser(problem, dtype, effort, tau):
    steps = round(20 * 1.2**effort)
    model = deepinv.models.TVDenoiser(tau=tau, n_it_max=steps, crit=0)
    return model(tensor(problem.observed, dtype)[None, None], problem.weight), steps


def prox_tv_solver(problem, dtype, effort, method):
    if problem.start.ndim == 1:
        return prox_tv.tv1_1d(problem.observed, problem.weight), 1
    rounds = round(8 * 1.15**effort)
    return prox_tv.tv1_2d(problem.observed, problem.weight, max_iters=rounds, method=method), rounds


def pyproximal_tgv(problem, dtype, watch, tau):
    size, noisy = problem.start.size, problem.start.astype(dtype).ravel()

    class Fit(pyproximal.ProxOperator):
        def __call__(self, x):
            return 0.0  # only logged

        def prox(self, x, tau):
            x[:size] = (x[:size] + tau * noisy) / (1 + tau)
            return x

    norms = [pyproximal.L21(2, problem.weight), pyproximal.L21(3, 2 * problem.weight)]
    penalty = pyproximal.VStack(norms, nn=[2 * size, 3 * size])
    operator = pylops.MatrixMult(problem.matrix.astype(dtype), dtype=dtype)
    start = np.concatenate([noisy, 0 * noisy, 0 * noisy])
    steps = tau, 1 / (11.4 * tau)  # the operator's squared norm is (17 + sqrt(33)) / 2
    PrimalDual(Fit(), penalty, operator, start, *steps, niter=FOREVER, callback=watch)


def sigpy_primal_dual(problem, dtype, watch, tau):
    shape, linop = problem.start.shape, sigpy.linop
    coils = linop.Multiply(shape, in_precision(problem.coils, dtype))
    spectra = linop.FFT(coils.oshape, (-2, -1), center=False)
    scan = linop.Multiply(coils.oshape, problem.mask) * spectra * coils
    parts = [linop.FiniteDifference(shape), linop.Wavelet(shape, wave_name="haar", level=3)]
    weights = problem.weight, problem.wavelet_weight
    norms = [sigpy.prox.L1Reg(part.oshape, w) for part, w in zip(parts, weights, strict=True)]
    app = sigpy.app.LinearLeastSquares(
        scan,
        in_precision(problem.samples, dtype),
        proxg=sigpy.prox.Stack(norms),
        G=linop.Vstack(parts),
        solver="PrimalDualHybridGradient",
        tau=tau,
        sigma=1 / (10 * tau),  # the squared norms are 1, 8 and 1
        show_pbar=False,
    )
    while True:
        app.alg.update()
        watch(app.x)


TAUS = half_decades(-4, 2)
INNER_TAUS = half_decades(-3, 0)
ENTRANTS = [
    *IN_PYTORCH,
    Entrant("PyProximal PrimalDual", pyproximal_solver(PrimalDual), [TAUS], is_imaging),
    Entrant("PyProximal PrimalDual", pyproximal_tgv, [TAUS], is_a(TgvDenoising)),
    Entrant(
        "PyProximal AdaptivePrimalDual",
        pyproximal_solver(AdaptivePrimalDual),
        [TAUS],
        is_imaging,
    ),
    Entrant(
        "DeepInverse FISTA",
        deepinverse_fista,
        [[1, 3, 10, 30, 100], half_decades(-2, 0)],
        is_imaging,
    ),
    Entrant(
        "DeepInverse TVDenoiser",
        from_scratch(tv_denoiser),
        [INNER_TAUS],
        is_isotropic_denoising,
    ),
    Entrant("scikit-image Chambolle", from_scratch(chambolle), applies=is_isotropic_denoising),
    Entrant(
        "proxTV",
        from_scratch(prox_tv_solver),
        [["dr", "kolmogorov", "yang"]],
        lambda problem: prox_tv and is_anisotropic(problem),
    ),
    Entrant("SigPy", sigpy_primal_dual, [half_decades(-2, 2)], is_a(Mri)),
    Entrant("copt primal-dual", copt_primal_dual, [half_decades(-3, 3), [True, False]], is_imaging),
    *(
        Entrant("SciPy L-BFGS-B, smoothed TV", lbfgsb_smoothed, [softnesses], applies)
        for applies, softnesses in [
            (is_deblurring, half_decades(-6, -2)),
            (is_tomography, half_decades(-7, -2)),
            (is_a(Pet), half_decades(-5, -2)),
            (is_a(Lensless), half_decades(-5, -1)),
        ]
    ),
    Entrant("SciPy L-BFGS-B, split signs", lbfgsb_split, applies=is_a(Logistic)),
    Entrant("copt proximal gradient", copt_proximal_gradient, [[True, False]], is_a(Logistic)),
    Entrant("liblinear", from_scratch(liblinear), applies=is_a(Logistic)),
    Entrant("skglm", from_scratch(skglm_newton), applies=is_a(Logistic)),
]
