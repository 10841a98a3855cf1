"""What test_devices.py runs in a process of its own: each check on the CPU, then on the device."""

import functools
import json
import sys
import traceback
import warnings
from pathlib import Path

import numpy as np
import torch

import torch_apda as ta
from support import ADAPTIVE, OPTIMIZERS, blocky, build, run
from torch_apda._methods import fixed

DATA = blocky(8, 8, dtype=torch.float32)
HOST = np.linspace(0.05, 0.2, 64).reshape(8, 8)
# Data on the host, as arrays or CPU tensors, must follow the parameter.
PARTS = {
    "TV": lambda device: {"operator": ta.TV(HOST), "constraint": ta.Box(HOST - 1, 0.6)},
    "one bound on the host": lambda device: {
        "constraint": ta.Box(HOST, torch.full((8,), 0.5).to(device)),
        "regularizer": ta.GroupL1([0.1, 0.2], torch.tensor([0, 1] * 4).to(device)),
    },
    "periodic mean": lambda device: {
        "operator": ta.TV(3.0, 1, boundary="periodic", channel_dim=-1, reduction="mean")
    },
    "TGV": lambda device: {"operator": ta.TGV(0.1), "constraint": ta.NonNegative()},
    "Hessian": lambda device: {
        "operator": ta.Hessian(0.1, mask=HOST > 0.06),
        "constraint": ta.Simplex(0),
    },
    "bounded TV": lambda device: {"operator": ta.TV(bound=3.0, mask=HOST > 0.06)},
    "pinned counts": lambda device: {
        "regularizer": ta.L1(np.where(HOST > 0.06, HOST, np.inf)),
        "penalties": [ta.Penalty(None, ta.Poisson(HOST, 2.0))],
    },
    "L1": lambda device: {"regularizer": ta.L1(torch.tensor(0.1)), "lr": torch.tensor(0.9)},
    "Huber": lambda device: {"operator": ta.Gradient(), "regularizer": ta.Huber(0.1, 0.1, 0)},
    "groups": lambda device: {"regularizer": ta.GroupL1([0.1, 0.2], [0, 1] * 4)},
    "wavelet": lambda device: {
        "operator": ta.Wavelet("db2", 4).to(device),
        "regularizer": ta.L1(0.1),
    },
    "spectrum": lambda device: {"operator": ta.Mask(HOST) @ ta.FFT(), "regularizer": ta.L2(0.1)},
    "convolution": lambda device: {
        "operator": ta.Convolution(HOST[:3, :2], boundary="zero"),
        "regularizer": ta.SquaredL2(HOST),
    },
    "matrix": lambda device: {"operator": HOST[:2], "regularizer": ta.Point(HOST[:2])},
    "stack": lambda device: {
        "operator": ta.Stack(2 * ta.Identity(), lambda x: x.cumsum(0)),
        "regularizer": (ta.Shifted(ta.L21(0.1), HOST), ta.Ball(9.0)),
    },
    "L1 ball": lambda device: {"constraint": ta.L1Ball(10 * HOST[:, :1], 1)},
    "blocks": lambda device: {"regularizer": ta.Nuclear(0.1, 0, block=3)},
    "low rank": lambda device: {"regularizer": ta.Nuclear(0.1)},
    "own prox": lambda device: {
        "constraint": ta.Prox(lambda x, t: x / (1 + t), lambda x: x.square().sum() / 2)
    },
}


def stepped(kind, parts, device, steps=3, power=2, **options):
    data, stiffness = DATA.to(device), torch.logspace(-2 * (steps > 3), 0, 8).to(device)
    xs = [(data * share).requires_grad_() for share in (0.5, 0.8)]

    def fresh():
        return build(kind, xs, **PARTS[parts](device), **options, fused=False)

    def loss():
        return sum((stiffness * (x - data).abs() ** power).sum() for x in xs) / 2

    optimizer, resumed = fresh(), fresh()
    run(optimizer, loss, steps)
    resumed.load_state_dict(optimizer.state_dict())
    resumed.duals = [dual.cpu() for dual in optimizer.duals]
    ta.solve(resumed, loss, tol=0, max_steps=1)
    readouts = [resumed.penalty(), resumed.operator_norm, resumed.tau, *resumed.residuals()]
    averages = resumed.averages()[0] if options.get("average") else []
    return [*xs, *averages, torch.tensor(readouts)]


def deblurring(device, weight=1e-3, **options):
    def blur(x):
        return sum(x.roll(k, axis) for k in range(3) for axis in (0, 1)).roll(1, 0) * shade

    shade = torch.linspace(0.3, 1, 20).to(device)
    seen, x = blur(blocky(16, 20, dtype=torch.float32).to(device)), (0 * shade + 0.1).repeat(16, 1)
    parts = {"operator": ta.TV(weight), "constraint": ta.NonNegative(), "fused": False}
    optimizer = ta.AcceleratedAPDA([x.requires_grad_()], **parts, **options)
    run(optimizer, lambda: (blur(x) - seen).square().sum(), 11)
    assert "spectrum" in optimizer.state[x]
    return [x]


def loss_terms(device):
    x = DATA.to(device, copy=True).requires_grad_()
    (ta.TV(HOST)(x) + ta.Penalty(ta.Wavelet(), ta.L1(0.1), reduction="mean")(x)).backward()
    return [x.grad]


def denoising(device):
    return [
        ta.denoise(DATA.to(device), tol=1e-2),
        ta.denoise(DATA.to(device), ta.TV(HOST), tol=1e-2),
    ]


def differentiating(device):
    data = DATA[:3, :4].to(device, copy=True).requires_grad_()
    x = ta.differentiable_solve(lambda x: (x - data).square().sum(), data, ta.TV(0.01), tol=1e-3)
    return torch.autograd.grad(x.square().sum(), data)


CHECKS = {
    **{
        f"{kind.__name__}, {name}": functools.partial(stepped, kind, name)
        for index, name in enumerate(PARTS)
        for kind in (OPTIMIZERS if index == 0 else ADAPTIVE)
    },
    **{
        f"{kind.__name__}, {name}, {title}": functools.partial(stepped, kind, name, **options)
        for kind, name in zip(ADAPTIVE, ["TV", "L1"], strict=True)
        for title, options in {
            "metric": {"steps": 14},
            "kinks": {"steps": 24, "power": 1},
            "minibatches": {"stochastic": True},
            "Adam": {"adam": True},
        }.items()
    },
    "averages": functools.partial(stepped, ta.APDA, "TV", average=True),
    "quasi-Newton steps": deblurring,
    "the spectral metric alone": functools.partial(deblurring, history_size=0),
    "a preconditioner": functools.partial(deblurring, preconditioner=lambda x: x + 1),
    "a preconditioner on the host": functools.partial(
        deblurring, preconditioner=np.linspace(1, 2, 20)
    ),
    "TV and wavelets as loss terms": loss_terms,
    "denoise": denoising,
    "differentiable_solve": differentiating,
}


def compare(check, on_device):
    expected = check(torch.device("cpu"))
    with on_device() as device:
        results = check(device)
        assert results[0].device == device
        found = [x.detach().cpu() for x in results]
    torch.testing.assert_close(found, [x.detach() for x in expected], atol=5e-3, rtol=5e-2)


def main(has_double, path):
    import accelerator

    torch.set_num_threads(1)
    fixed._MOST_SWEEPS = 3  # emulation is slow
    warnings.simplefilter("ignore")
    outcomes = {}
    for name, check in CHECKS.items():
        try:
            compare(check, lambda: accelerator.running(has_double))
            outcomes[name] = "passed"
        except Exception:
            outcomes[name] = traceback.format_exc()
    path.write_text(json.dumps(outcomes))


if __name__ == "__main__":
    main(sys.argv[1] == "double", Path(sys.argv[2]))
