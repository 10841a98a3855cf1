"""The entrants that run in PyTorch on the same loss: ours, Adam and L-BFGS."""

import functools

import numpy as np
import race_timing
import torch
from race_fields import Dipole, LocallyLowRank, Unmixing
from race_problems import Imaging, Lensless, Logistic, Mri, Pet, TgvDenoising

import torch_apda as ta

FOREVER = 10**6


def tensor(array, dtype):
    return torch.tensor(in_precision(array, dtype)).to(race_timing.device)


def in_precision(array, dtype):
    return np.asarray(array, np.result_type(dtype, 1j) if np.iscomplexobj(array) else dtype)


def measurement(problem, dtype):
    """`K` in PyTorch, and what it is compared with. Every PyTorch entrant gets the same one."""
    if isinstance(problem, Logistic):
        return ta.Compose(-problem.signed), None
    if isinstance(problem, TgvDenoising):
        return (lambda x: x), tensor(problem.start, dtype)
    if isinstance(problem, Mri):
        scan = ta.Mask(problem.mask) @ ta.FFT() @ tensor(problem.coils, dtype).mul
        return scan, tensor(problem.samples, dtype)
    if isinstance(problem, Pet):
        rays, scatter = ta.Compose(problem.rays), tensor(problem.scatter.ravel(), dtype)
        return (lambda x: rays(x) + scatter), tensor(problem.counts.ravel(), dtype)
    observed = tensor(problem.observed, dtype)
    if isinstance(problem, Unmixing):
        library = tensor(problem.library, dtype)
        return (lambda x: library @ x.flatten(1)), observed
    if isinstance(problem, Dipole):
        kernel, trust = tensor(problem.kernel, dtype), tensor(problem.trust, dtype)
        return (lambda x: trust * torch.fft.irfftn(kernel * torch.fft.rfftn(x))), trust * observed
    if isinstance(problem, LocallyLowRank):
        return ta.Mask(problem.mask) @ ta.FFT(), observed
    if isinstance(problem, Lensless):
        blur = ta.Convolution(tensor(problem.psf, dtype))
        return (lambda x: blur(x)[problem.sensor]), observed
    if problem.kernel is not None:
        return ta.Convolution(tensor(problem.kernel, dtype)), observed
    if problem.rays is not None:
        return ta.Compose(problem.rays), observed
    return (lambda x: x) if problem.mask is None else tensor(problem.mask, dtype).mul, observed


def kullback_leibler(counts, expected):
    """Up to a constant."""
    return (expected - counts * expected.log()).sum()


def smooth_loss(problem, dtype):
    measure, observed = measurement(problem, dtype)
    if observed is None:
        return lambda x: torch.nn.functional.softplus(measure(x)).sum()
    if isinstance(problem, Pet):
        return lambda x: kullback_leibler(observed, measure(x))
    if observed.is_complex():
        return lambda x: 0.5 * torch.view_as_real(measure(x) - observed).square().sum()
    return lambda x: 0.5 * (measure(x) - observed).square().sum()


def penalties_of(problem):
    weight = problem.weight
    if isinstance(problem, Imaging):
        return [ta.TV(weight, problem.start.ndim, isotropic=problem.isotropic)]
    if isinstance(problem, Pet):
        return [ta.TV(weight)]
    if isinstance(problem, Lensless | Unmixing | Dipole):
        return [
            ta.TV(weight, 2 + isinstance(problem, Dipole), isotropic=False, boundary="periodic")
        ]
    if isinstance(problem, LocallyLowRank):
        return [ta.Penalty(None, ta.Nuclear(weight, 0, block=problem.block))]
    if isinstance(problem, Mri):
        penalties = [ta.TV(weight, isotropic=False, boundary="periodic")]
        if problem.wavelet_weight:
            penalties.append(ta.Penalty(ta.Wavelet("haar"), ta.L1(problem.wavelet_weight)))
        return penalties
    return [
        ta.TGV(weight) if isinstance(problem, TgvDenoising) else ta.Penalty(None, ta.L1(weight))
    ]


def is_non_negative(problem):
    return isinstance(problem, Pet | Lensless | Unmixing)


def training_loop(make_optimizer, *, by_solve=False):
    def solver(problem, dtype, watch, *settings):
        x, loss = torch.nn.Parameter(tensor(problem.start, dtype)), smooth_loss(problem, dtype)
        optimizer = make_optimizer([x], penalties_of(problem), problem, *settings)
        field = optimizer.state[x].get("penalty0_field0_value")

        def show(*_):
            watch(x.detach() if field is None else [x.detach(), *field])

        if by_solve:  # if it returns short of the target, the loop below carries on
            with optimizer.register_step_post_hook(show):
                ta.solve(optimizer, lambda: loss(x), max_steps=FOREVER)
        while True:
            optimizer.zero_grad()
            loss(x).backward()
            optimizer.step()
            show()

    return solver


def default_optimizer(params, penalties, problem, kind=ta.AcceleratedAPDA, **options):
    constraint = ta.NonNegative() if is_non_negative(problem) else None
    return kind(params, penalties=penalties, constraint=constraint, **options)


def at_defaults(kind, *, by_solve=False):
    return training_loop(functools.partial(default_optimizer, kind=kind), by_solve=by_solve)


def one_call(problem, dtype, effort):
    noisy, (penalty,) = tensor(problem.observed, dtype), penalties_of(problem)
    return ta.denoise(noisy, penalty, tol=1e-3 * 0.7**effort), 1


def stable_steps(problem, squared_norm, dual_ratio):
    """Condat-Vu steps at the edge of the stable region, with `sigma |A|^2 = dual_ratio L`."""
    return 0.99 / (
        problem.lipschitz * (0.5 + dual_ratio)
    ), dual_ratio * problem.lipschitz / squared_norm


def condat_vu(params, penalties, problem, dual_ratio):
    (penalty,) = penalties
    tau, sigma = stable_steps(problem, penalty.operator.norm_bound**2, dual_ratio)
    return ta.CondatVu(params, penalty, tau=tau, sigma=sigma)


def squared_rises(problem, x):
    if isinstance(problem, Lensless):
        return ta.Gradient(boundary="periodic")(x).square()
    return sum(x.diff(dim=a, append=x.narrow(a, -1, 1)).square() for a in range(x.ndim))


def smoothed_objective(problem, dtype, softness):
    x, loss = torch.nn.Parameter(tensor(problem.start, dtype)), smooth_loss(problem, dtype)

    def objective():
        x.grad = None
        value = loss(x) + problem.weight * (squared_rises(problem, x) + softness**2).sqrt().sum()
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
