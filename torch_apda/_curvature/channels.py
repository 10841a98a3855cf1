"""From one probe, to a Hessian that is one small matrix `H` across an image's channels.

With the probe `S` and its response `Y` as channels by pixels, `H` solves `H S S^T H = Y Y^T`. That
is exact if `Y = H S`, and nearly so if each channel is also blurred or projected in the same way.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_apda._problem import Problem
from torch_apda._prox.frame import Pair
from torch_apda._utils import Axes, at_widest

_MOST_CHANNELS = 256
_LEAST_PIXELS, _ENOUGH_PIXELS = 4, 16  # for each channel
_LEAST_SAMPLE = 1024  # pixels
_UNPROBED = 1e-4  # of the probe's power, in a direction that a constraint forbids
_FLOOR = 1e-8  # of the largest eigenvalue
_LEAST_GAIN = 2.0  # the geometric mean of the diagonal, over that of the eigenvalues
_WHOLE = 0.9  # the share of the response that a matrix must explain, to be all of the Hessian


class Channels(NamedTuple):
    axis: int  # counted from the end
    root: Tensor  # `T`, with orthogonal rows and a norm of 1; `H` is in proportion to `T^T T`
    log_spread: float  # of its eigenvalues; infinite if it is whole, so that it is always used
    is_whole: bool  # whether the pixels hardly affect each other


def find_channels(problem: Problem, probe: Pair, image_axes: Axes) -> Channels | None:
    """Along an image's own axis a spectrum serves better, unless the matrix is the whole."""
    shape, found, best = probe[0].shape, None, math.log(_LEAST_GAIN)
    for axis, count in enumerate(shape, -len(shape)):
        if not 1 < count <= _MOST_CHANNELS or shape.numel() < _LEAST_PIXELS * count**2:
            continue
        if axis in image_axes and count > min(shape[k] for k in image_axes):
            continue
        given, crossed, responded = _moments(problem, probe, axis)
        powers, directions = np.linalg.eigh(given)
        is_probed = powers > _UNPROBED * powers[-1]
        scaled = directions[:, is_probed] / np.sqrt(powers[is_probed])
        is_whole = np.linalg.norm(crossed @ scaled) ** 2 > _WHOLE * responded.trace().real
        if axis in image_axes and not is_whole:
            continue
        hessian = _hessian(powers[is_probed], directions[:, is_probed], responded)
        values, vectors = np.linalg.eigh(hessian)
        values = (values / (values[-1] or 1)).clip(_FLOOR)
        diagonal = abs(vectors) ** 2 @ values
        gain = math.inf if is_whole else np.log(diagonal).mean() - np.log(values).mean()
        if gain > best:
            root = torch.from_numpy((vectors * np.sqrt(values)).conj().T.copy())
            root = root.to(probe[0].dtype).to(probe[0].device)
            log_spread = math.inf if is_whole else -float(np.log(values).mean())
            found, best = Channels(axis, root, log_spread, is_whole), gain
    return found


def _moments(problem: Problem, probe: Pair, axis: int) -> tuple[NDArray, ...]:
    """`S S^T`, `Y S^T` and `Y Y^T`, over an evenly spaced sample of the pixels."""
    count = probe[0].shape[axis]
    stride = probe[0].numel() // count // max(_ENOUGH_PIXELS * count, _LEAST_SAMPLE) | 1
    rows = torch.cat([at_widest(x.movedim(axis, 0).reshape(count, -1)[:, ::stride]) for x in probe])
    problem.replicas.broadcast_(products := rows @ rows.mH)
    moments = products.numpy(force=True)
    return moments[:count, :count], moments[count:, :count], moments[count:, count:]


def _hessian(powers: NDArray, directions: NDArray, responded: NDArray) -> NDArray:
    """Across the probed `directions` it is measured. Across any others it is typical."""
    root, dual = directions * np.sqrt(powers), directions / np.sqrt(powers)
    squares, vectors = np.linalg.eigh(root.conj().T @ responded @ root)
    half = dual @ vectors * squares.clip(0) ** 0.25
    hessian, others = half @ half.conj().T, np.eye(len(root)) - root @ dual.conj().T
    return hessian + others * (hessian.trace().real / len(powers))
