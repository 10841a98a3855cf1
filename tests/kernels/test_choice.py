"""Neither the CPU nor a GPU that Triton cannot serve may pay for Triton."""

import os
import subprocess
import sys
import textwrap

import torch

from torch_apda._kernels.triton import backend


def test_the_cpu_never_imports_triton():
    script = """
        import sys
        import torch, torch_apda as ta

        x = torch.rand(8, 8, requires_grad=True)
        ta.denoise(x.detach(), 0.1)
        for optimizer in (ta.AcceleratedAPDA([x], ta.TV(0.1)), ta.APDA([x], stochastic=True)):
            ta.solve(optimizer, lambda: ta.TV(0.1)(x) + x.square().sum(), tol=0, max_steps=9)
            optimizer.zero_grad(set_to_none=False)
            optimizer.load_state_dict(optimizer.state_dict())
        assert "triton" not in sys.modules
    """
    environment = os.environ | {"APDA_BACKEND": "triton"}
    subprocess.run([sys.executable, "-c", textwrap.dedent(script)], check=True, env=environment)


def test_an_old_gpu_never_reaches_triton(monkeypatch):
    for name in ("APDA_BACKEND", "APDA_DISABLE_KERNELS", "TRITON_INTERPRET"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(backend, "_capability", lambda device: [(6, 1), (7, 0)][device.index])
    monkeypatch.setattr(backend, "_is_installed", lambda: False)
    old, new = (backend.TritonBackend()._absence(torch.device("cuda", index)) for index in (0, 1))
    assert "too old" in old
    assert new == "Triton is not installed"
