"""Run every kernel on arrays that border on unreadable pages, so that a stray access crashes."""

import ctypes
import itertools
import mmap

import numpy as np

from torch_apda.kernels import entries, grid

LIBC = ctypes.CDLL(None)
SHAPES = [(1, 1, 2), (1, 3, 5), (2, 2, 16), (3, 9, 17), (1, 40, 64), (3, 31, 47), (2, 2, 1030)]
LAYOUTS = [
    (0, grid.SEPARATE),
    (1, grid.ISOTROPIC),
    (2, grid.ISOTROPIC),
    (2, grid.COUPLED),
    (3, grid.ISOTROPIC),
]


def fenced(size, at_end):
    page = mmap.PAGESIZE
    inner = -(-8 * size // page) * page
    memory = np.frombuffer(mmap.mmap(-1, inner + 2 * page), np.uint8)
    for offset in (0, page + inner):
        assert LIBC.mprotect(ctypes.c_void_p(memory.ctypes.data + offset), page, 0) == 0
    values = memory[page:-page].view(np.float64)
    array = values[-size:] if at_end else values[:size]
    array[:] = np.random.RandomState(size).rand(size)
    return array


def run_all(shape, ndim, grouping, at_end):
    size = int(np.prod(shape))
    x, previous, gradient, last_gradient, lead, point, *limits = (
        fenced(size, at_end) for _ in range(9)
    )
    y, ahead = (fenced(size * max(ndim, 1), at_end) for _ in range(2))
    cells = grid.make_grid(
        shape, [1] * ndim, grouping, 0 if grouping == grid.COUPLED else None, limits
    )
    state, sums = (x, previous, gradient, last_gradient), np.empty((cells.cells, 6))
    found = entries.measure(1, *state)
    entries.primal_dual(1, cells, (*state, y), (0.1, 0.1, 1.0))
    found += entries.prox(
        1, cells, (x, gradient, lead, point, y, ahead), sums, (1.0, 0.1, 0.0, 0.0), (0, 2, 2)
    )
    entries.extrapolate(1, cells, (*state, point, lead), 0.5)
    if shape[-1] >= 16:
        for periodic in (0, 1):
            images = point.reshape(shape), x.reshape(shape)
            entries.correlate(1, (*images, np.ones((2, 5)), np.ones((2, 4))), (2, 1, periodic))
    assert np.isfinite([*found, *x, *y, *point]).all()


if __name__ == "__main__":
    for shape, layout, at_end in itertools.product(SHAPES, LAYOUTS, (False, True)):
        run_all(shape, *layout, at_end)
