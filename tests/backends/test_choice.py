"""Work on the CPU must not pay for the GPU's back end."""

import os
import subprocess
import sys
import textwrap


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
