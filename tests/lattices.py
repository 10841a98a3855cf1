"""Finite differences written entry by entry, as sparse matrices on a row-major flat vector."""

import itertools

import numpy as np
import scipy.sparse as sp


def _matrix(shape, points, periodic, mask):
    """`points` are pairs of `{axis: step}` and a coefficient. A row needs all of them to exist."""
    inside = np.broadcast_to(True if mask is None else np.asarray(mask), shape)
    matrix = sp.lil_array((inside.size, inside.size))
    for row, index in enumerate(np.ndindex(*shape)):
        places = []
        for steps, _ in points:
            place = [at + steps.get(axis, 0) for axis, at in enumerate(index)]
            places.append([at % shape[k] if k in periodic else at for k, at in enumerate(place)])
        exist = all(0 <= at < size for x in places for at, size in zip(x, shape, strict=True))
        if exist and all(inside[tuple(place)] for place in places):
            for place, (_, coefficient) in zip(places, points, strict=True):
                matrix[row, np.ravel_multi_index(place, shape)] += coefficient
    return matrix.tocsr()


def first_differences(shape, axes, scales=None, periodic=(), mask=None):
    return [
        scale * _matrix(shape, [({axis: 1}, 1), ({}, -1)], periodic, mask)
        for axis, scale in zip(axes, scales or [1] * len(axes), strict=True)
    ]


def hessian_entries(shape, axes, scales=None, periodic=(), mask=None):
    """All of them, so each mixed one comes twice."""
    found = []
    scaled = list(zip(axes, scales or [1] * len(axes), strict=True))
    for (a, first), (b, second) in itertools.product(scaled, repeat=2):
        pure = [({a: 1}, 1), ({}, -2), ({a: -1}, 1)]
        mixed = [({a: 1, b: 1}, 1), ({a: 1}, -1), ({b: 1}, -1), ({}, 1)]
        found.append(first * second * _matrix(shape, pure if a == b else mixed, periodic, mask))
    return found
