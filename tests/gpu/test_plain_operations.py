"""The operations that have no kernel, on a real GPU. `test_devices.py` emulates these checks."""

import pytest
import torch

import device_worker

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


@pytest.mark.filterwarnings("ignore::torch_apda.ConvergenceWarning")
@pytest.mark.parametrize("name", device_worker.CHECKS)
def test_the_gpu_gives_what_the_cpu_does(name, on_device):
    if "wavelet" in name:
        pytest.importorskip("pywt")
    device_worker.compare(device_worker.CHECKS[name], on_device)
