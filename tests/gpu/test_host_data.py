"""Data that stays on the host costs it little, and yet its edits are noticed."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_apda as ta
from fits import Fit

SHAPE = 40, 12
pytestmark = pytest.mark.usefixtures("unchecked")


class HostReads(TorchDispatchMode):
    """Counts the entries that PyTorch's operations, and NumPy's comparisons, read of an array."""

    def __init__(self, array, monkeypatch):
        super().__init__()
        self.address, self.entries = array.ctypes.data, 0

        def compare(first, second):
            self.entries += second.size * np.shares_memory(second, array)
            return (first == second).all()

        monkeypatch.setattr(np, "array_equal", compare)

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        for x in args if not operation.is_view else ():
            if isinstance(x, torch.Tensor) and x.is_cpu:
                self.entries += x.numel() * (x.untyped_storage().data_ptr() == self.address)
        return operation(*args, **(kwargs or {}))


PARTS = {
    "TV": lambda data: {"operator": ta.TV(data)},
    "bound": lambda data: {"operator": ta.TV(0.05), "constraint": ta.Box(data)},
    "shift": lambda data: {
        "operator": ta.FFT(),
        "regularizer": ta.Shifted(ta.SquaredL2(0.1), data),
    },
    "mask": lambda data: {"operator": ta.Mask(data), "regularizer": ta.L2(0.1)},
    "kernel": lambda data: {"operator": ta.Convolution(data), "regularizer": ta.L2(0.01)},
    "matrix": lambda data: {"operator": data.T, "regularizer": ta.L2(0.1)},
    "groups": lambda data: {
        "operator": 2 * ta.Identity(),
        "regularizer": ta.GroupL1(data.ravel(), np.arange(data.size).reshape(SHAPE)),
    },
}


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("name", PARTS)
def test_a_step_reads_it_once_and_sees_the_edit_of_one_entry(name, fused, on_device, monkeypatch):
    def result(device):
        data, fit = np.random.RandomState(0).rand(*SHAPE) / 20, Fit([SHAPE], device)
        optimizer = ta.FISTA(fit.params, **PARTS[name](data), tau=0.5, fused=fused)
        fit.run(optimizer, 1)
        data[7, 5] = 0.9
        fit.run(optimizer, 1)
        fit.set_gradients()
        with HostReads(data, monkeypatch) as reads:
            optimizer.step()
        passes = reads.entries / data.size  # before the penalty's value reads it again
        return fit.run(optimizer, 0)[0], passes

    with on_device() as device:
        found, reads = result(device)
    torch.testing.assert_close(found, result(torch.device("cpu"))[0], atol=1e-6, rtol=0)
    assert reads == 1


def test_products_with_a_matrix_read_little_of_it_and_follow_its_edits(on_device, monkeypatch):
    matrix = np.random.RandomState(0).rand(128, 9)
    operator = ta.Compose(matrix)
    with on_device() as device:
        x = torch.ones(9, dtype=torch.float64).to(device)
        operator(x)
        with HostReads(matrix, monkeypatch) as reads:
            for _ in range(10):
                operator(x)
        assert 0 < reads.entries < matrix.size
        matrix[:, 2] = 5
        np.testing.assert_allclose(operator(x).cpu(), matrix.sum(1))
        matrix[77, 3] = -4
        np.testing.assert_allclose([operator(x) for _ in range(32)][-1].cpu(), matrix.sum(1))
