"""The methods that a field has made for its own problem, written here in PyTorch."""

import itertools

import numpy as np
import torch
from race_torch import tensor

import torch_apda as ta


def laplacian_response(x):
    """The eigenvalues of the periodic gradient's normal operator, laid out as by `rfft2`."""
    frequencies = torch.fft.fftfreq(len(x))[:, None], torch.fft.rfftfreq(x.shape[1])
    return sum(4 * (torch.pi * f.to(x)).sin() ** 2 for f in frequencies)


def split_bregman(problem, dtype, watch, rho, relaxation):
    """ADMM that is told the blur. Differences that wrap round have no weight, so one FFT solves."""
    x, response = tensor(problem.start, dtype), tensor(problem.response, dtype)
    gradient = ta.Gradient(boundary="periodic")
    system = response**2 + rho * laplacian_response(x)
    fitted = response * torch.fft.rfft2(tensor(problem.observed, dtype)) / system
    gain, split = (rho / system).to(fitted), gradient(x)
    dual = torch.zeros_like(split)
    while True:
        target = torch.lerp(split, gradient(x), relaxation).add_(dual)
        dual.copy_(target)
        dual[0, -1] = dual[1, :, -1] = 0
        dual /= torch.hypot(*dual).mul_(rho / problem.weight).clamp_min_(1)
        split = target.sub_(dual)
        x = torch.fft.irfft2(fitted.addcmul(gain, torch.fft.rfft2(gradient.adjoint(split - dual))))
        watch(x)


def lensless_admm(problem, dtype, watch, mu_crop, mu_tv, mu_sign):
    """ADMM with splits for the crop, the differences and the sign (Antipa et al., 2018).

    A split `z = prox(v)` leaves the scaled dual `v - z`, and asks the FFT solve for `v - 2 dual`.
    """
    x, observed = tensor(problem.start, dtype), tensor(problem.observed, dtype)
    response, gradient = tensor(problem.response, dtype), ta.Gradient(boundary="periodic")
    system = mu_crop * response.abs() ** 2 + mu_tv * laplacian_response(x) + mu_sign
    crop_gain, gain = mu_crop * response.conj() / system, (mu_sign / system).to(response)
    crop_dual, tv_dual, sign_dual = map(torch.zeros_like, (observed, gradient(x), x))
    spectrum, threshold = torch.fft.rfft2(x), problem.weight / mu_tv
    while True:
        blurred = torch.fft.irfft2(spectrum.mul_(response))
        seen = blurred[problem.sensor].add_(crop_dual)  # off the sensor, the dual stays zero
        torch.sub(seen, observed, out=crop_dual).div_(1 + mu_crop)
        seen.sub_(crop_dual, alpha=2)
        rises = gradient(x).add_(tv_dual)
        rises.sub_(torch.clamp(rises, -threshold, threshold, out=tv_dual), alpha=2)
        torch.clamp(x.add_(sign_dual), max=0, out=sign_dual)
        x.abs_().add_(gradient.adjoint(rises), alpha=mu_tv / mu_sign)
        spectrum = torch.fft.rfft2(x).mul_(gain).addcmul_(crop_gain, torch.fft.rfft2(blurred))
        x = torch.fft.irfft2(spectrum)
        watch(x)


def sparse_tensor(matrix, dtype):
    rows = matrix.tocsr()
    parts = tensor(rows.indptr, np.int32), tensor(rows.indices, np.int32), tensor(rows.data, dtype)
    return torch.sparse_csr_tensor(*parts, rows.shape, check_invariants=False)


def spdhg(problem, dtype, watch, subsets, balance):
    """Stochastic PDHG with diagonal steps (Ehrhardt, Markiewicz and Schönlieb, 2019).

    Every other update is TV's, as in their balanced sampling. Steps count passes over the data.
    """
    x, gradient = tensor(problem.start, dtype), ta.Gradient()
    lines = np.arange(problem.counts.size).reshape(problem.counts.shape)
    blocks, sensitivity = [], torch.zeros_like(x)
    for rows in (lines[first::subsets].ravel() for first in range(subsets)):
        matrix = problem.rays[rows]
        rays, back = sparse_tensor(matrix, dtype), sparse_tensor(matrix.T, dtype)
        counts, scatter = (
            tensor(a.ravel()[rows], dtype) for a in (problem.counts, problem.scatter)
        )
        sigma = (0.99 * balance / rays.mv(x.new_ones(x.numel()))).nan_to_num_(posinf=0)
        sensitivity = sensitivity.maximum(back.mv(torch.ones_like(counts)).view_as(x))
        blocks.append((rays, back, sigma, scatter, 4 * sigma * counts, torch.zeros_like(counts)))
    tau = 0.99 / (2 * subsets * balance * sensitivity)
    tv_sigma = 0.99 / (2 * 8 * float(tau.max()))  # the most that leaves tau as the data allow it
    tv_dual, pull = torch.zeros_like(gradient(x)), torch.zeros_like(x)

    def descend(change, probability):
        pull.add_(change)
        x.addcmul_(tau, torch.add(pull, change, alpha=1 / probability), value=-1).clamp_min_(0)

    random = np.random.RandomState(0)
    for passes in itertools.count(1):
        for k in random.permutation(subsets):
            rays, back, sigma, scatter, scaled_counts, dual = blocks[k]
            shifted = dual.addcmul(sigma, scatter.addmv(rays, x.view(-1))).sub_(1)
            new = 1 + (shifted - scaled_counts.addcmul(shifted, shifted).sqrt_()) / 2
            descend(back.mv(new - dual).view_as(x), 1 / (2 * subsets))
            dual.copy_(new)
            new = torch.add(tv_dual, gradient(x), alpha=tv_sigma)
            new /= torch.hypot(*new).div_(problem.weight).clamp_min_(1)
            descend(gradient.adjoint(new - tv_dual), 1 / 2)
            tv_dual = new
            watch(x, passes)


def unmixing_admm(problem, dtype, watch, rho):
    """ADMM with splits for the differences and the sign, exact by eigenvectors and an FFT."""
    library, x = tensor(problem.library, dtype), tensor(problem.start, dtype)
    gradient, threshold = ta.Gradient(boundary="periodic"), problem.weight / rho
    values, vectors = torch.linalg.eigh(library.T @ library)
    gain = rho / (values[:, None, None] + rho * (1 + laplacian_response(x[0])))
    fitted = (library.T @ tensor(problem.observed, dtype)).view_as(x) / rho
    for_sign, for_tv = x.clone(), gradient(x)  # the points whose proxes are the splits
    while True:
        signed, shrunk = for_sign.relu(), torch.nn.functional.softshrink(for_tv, threshold)
        watch(signed)
        right = gradient.adjoint(2 * shrunk - for_tv).add_(for_sign.abs()).add_(fitted)
        mixed = torch.fft.rfft2((vectors.T @ right.flatten(1)).view_as(x)).mul_(gain)
        x = (vectors @ torch.fft.irfft2(mixed).flatten(1)).view_as(x)
        for_sign.add_(x - signed, alpha=1.8)
        for_tv.add_(gradient(x).sub_(shrunk), alpha=1.8)


def dipole_admm(problem, dtype, watch, mu_field, mu_tv):
    """ADMM with splits for the field and the differences, each relaxed by 1.8."""
    kernel, x = tensor(problem.kernel, dtype), tensor(problem.start, dtype)
    observed, squares = tensor(problem.observed, dtype), tensor(problem.trust**2, dtype)
    gradient, threshold = ta.Gradient(3, boundary="periodic"), problem.weight / mu_tv
    waves = 4 * (torch.pi * torch.fft.fftfreq(len(x)).to(x)).sin() ** 2
    system = mu_field * kernel**2 + mu_tv * (waves[:, None, None] + laplacian_response(x[0]))
    system[0, 0, 0] = 1
    pull, for_field, for_tv = squares / (squares + mu_field), torch.zeros_like(x), gradient(x)
    while True:
        field = for_field.lerp(observed, pull)
        shrunk = torch.nn.functional.softshrink(for_tv, threshold)
        spectrum = torch.fft.rfftn(2 * field - for_field).mul_(mu_field * kernel)
        spectrum.add_(torch.fft.rfftn(gradient.adjoint(2 * shrunk - for_tv)), alpha=mu_tv)
        x = torch.fft.irfftn(spectrum.div_(system))
        for_field.add_(torch.fft.irfftn(spectrum.mul_(kernel)).sub_(field), alpha=1.8)
        for_tv.add_(gradient(x).sub_(shrunk), alpha=1.8)
        watch(x)


def pogm(problem, dtype, watch):
    """The proximal optimised gradient method, at the step size of 1 that a masked FFT allows.

    It thresholds singular values by our own `Nuclear`, which goes through their Gram matrices.
    """
    mask, observed = tensor(problem.mask, dtype), tensor(problem.observed, dtype)
    nuclear = ta.Nuclear(problem.weight, 0, block=problem.block)
    x = ahead = descended = tensor(problem.start, dtype)
    theta = step = 1.0
    while True:
        misfit = torch.fft.fft2(x, norm="ortho").mul_(mask).sub_(observed)
        last, descended = descended, x - torch.fft.ifft2(misfit, norm="ortho")
        next_theta = (1 + (1 + 4 * theta**2) ** 0.5) / 2
        momentum, relaxation = (theta - 1) / next_theta, theta / next_theta
        ahead = torch.add(descended, ahead - x, alpha=momentum / step)
        ahead.add_(descended - last, alpha=momentum).add_(descended - x, alpha=relaxation)
        theta, step = next_theta, 1 + momentum + relaxation
        watch(x := nuclear.prox(ahead, step))
