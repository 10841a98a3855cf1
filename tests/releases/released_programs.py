"""Programs that every release can run. They use only what was public in the format `since`.

Run with a release on the path, this file records what that release saves:

    python released_programs.py OUTPUT

Fixtures hold such records, so never change a program. Add another.
"""

import io
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import nn

import torch_apda as ta

STEPS, FEW_STEPS = 36, 10  # the first is past the early probes of every run


def drawn(*shape, seed=0):
    return torch.tensor(np.random.RandomState(seed).standard_normal(shape))


PICTURE = torch.eye(2).kron(torch.ones(4, 5)).double() + 0.1 * drawn(8, 10)


def deblurring():
    def blur(x):
        return (x + x.roll(1, 0) + x.roll(1, 1) + x.roll(-1, 1)) / 4

    x = nn.Parameter(torch.full_like(PICTURE, 0.2))
    group = {"params": [x], "operator": ta.TV(0.01), "constraint": ta.NonNegative()}
    return [group], lambda step: (blur(x) - blur(PICTURE)).square().sum() / 2


def uneven_lasso():
    features = drawn(20, 6) * torch.logspace(-1, 1, 6)
    slopes, offset = nn.Parameter(drawn(6, seed=1)), nn.Parameter(drawn(1, seed=2))
    groups = [{"params": [slopes], "regularizer": ta.L1(0.05)}, {"params": [offset], "lr": 0.9}]
    return groups, lambda step: (features @ slopes + offset - drawn(20, seed=3)).square().mean()


def kinks():
    x = nn.Parameter(PICTURE / 2)
    return [{"params": [x], "operator": ta.TV(0.3)}], lambda step: (x - PICTURE).abs().sum()


def denoising(noise=0.0, penalty=ta.TV, dtype=torch.float64):
    x = nn.Parameter(PICTURE.to(dtype, copy=True))

    def loss(step):
        """With no step, it is the mean over all batches, less a constant."""
        data = PICTURE if step is None else PICTURE + noise * drawn(8, 10, seed=step)
        return (x - data).abs().square().sum() / 2

    return [{"params": [x], "operator": penalty(0.2)}], loss


def batches():
    return denoising(noise=0.05)


class Run(NamedTuple):
    problem: Callable
    kind: str
    options: dict
    is_exact: bool = False  # whether later releases must take the same steps
    since: int = 1

    def set_up(self):
        groups, loss = self.problem()
        optimizer = getattr(ta, self.kind)(groups, **self.options)
        return [x for group in groups for x in group["params"]], optimizer, loss


RUNS = {
    **{
        f"{kind}, {title}": Run(problem, kind, options)
        for kind in ("APDA", "AcceleratedAPDA")
        for title, problem, options in [
            ("deblurring", deblurring, {}),
            ("lasso", uneven_lasso, {}),
            ("kinks", kinks, {}),
            ("minibatches", batches, {"stochastic": True}),
        ]
    },
    "undeclared noise": Run(batches, "AcceleratedAPDA", {}, since=2),
    "complex TGV": Run(lambda: denoising(0.0, ta.TGV, torch.complex64), "AcceleratedAPDA", {}),
    "half precision": Run(lambda: denoising(dtype=torch.bfloat16), "APDA", {}),
    "paper": Run(deblurring, "APDA", {"rule": "paper", "beta": 3.0, "average": True}, True),
    "paper, automatic beta": Run(deblurring, "APDA", {"rule": "paper"}),
    "fixed beta": Run(uneven_lasso, "APDA", {"beta": 3.0}),
    "CondatVu": Run(deblurring, "CondatVu", {"tau": 0.5, "sigma": 0.1}, True),
    "FISTA": Run(uneven_lasso, "FISTA", {"tau": 0.002}),
    "history": Run(uneven_lasso, "AcceleratedAPDA", {"history_size": 3}, since=4),
    "preconditioner": Run(
        deblurring, "AcceleratedAPDA", {"preconditioner": lambda x: x + 1}, since=4
    ),
    "Adam": Run(batches, "AcceleratedAPDA", {"adam": True, "lr": 0.01}, since=4),
}


def take_step(optimizer, loss, step, has_closure):
    def closure():
        optimizer.zero_grad()
        (value := loss(step)).backward()
        return value.detach()

    if has_closure:
        optimizer.step(closure)
    else:
        closure()
        optimizer.step()


def stored(thing):
    torch.save(thing, file := io.BytesIO())
    return file.getvalue()


def saves_of(run, has_closure):
    """Before each step."""
    params, optimizer, loss = run.set_up()
    saves = []
    is_adaptive = run.kind.endswith("APDA") and not run.options.keys() & {"rule", "beta", "adam"}
    may_show_probes = is_adaptive and not (has_closure or run.options.get("stochastic"))
    for step in range(STEPS if may_show_probes else FEW_STEPS):
        save = {"step": step, "steps": optimizer.steps, "optimizer": optimizer.state_dict()}
        save |= {"params": [x.detach().clone() for x in params]}
        save |= {"duals": [y.clone() for y in optimizer.duals]}
        take_step(optimizer, loss, step, has_closure)
        saves.append(save | {"next": [x.detach().clone() for x in params]})
    return saves


class MaskedTV(ta.TV):
    """It was written before `TV` had an option of this name."""

    def __init__(self):
        super().__init__(0.5 * (PICTURE > 0.5))
        self.mask = PICTURE > 0.5


class StretchedGradient(ta.Gradient):
    """It was written before `Gradient` had an option of this name."""

    def __init__(self):
        super().__init__()
        self.axis_weights = 2.0, 0.5

    def forward(self, x):
        return super().forward(x) * x.new_tensor(self.axis_weights).view(2, 1, 1)

    adjoint = None
    norm_bound = None


def halved(x, step):
    return x / (1 + step)


def half_square(x):
    return x.square().sum() / 2


# By name: the first format that it ran on, and a penalty for a tensor of the shape (2, 8, 10).
PENALTIES = {
    "TV": (1, lambda: ta.TV(0.5, boundary="periodic", spacing=(2, 1))),
    "TV with a map": (1, lambda: ta.TV(PICTURE.abs(), isotropic=False)),
    "colour TV": (1, lambda: ta.TV(0.5, channel_dim=0)),
    "mean TV": (2, lambda: ta.TV(PICTURE.abs(), channel_dim=0, reduction="mean")),
    "masked TV": (4, lambda: ta.TV(0.5, dim=(2, 1), axis_weights=(1, 3), mask=PICTURE > 0)),
    "bounded TV": (4, lambda: ta.TV(bound=9.0)),
    "TGV": (1, lambda: ta.TGV(0.1, 0.3, channel_dim=0)),
    "Hessian": (4, lambda: ta.Hessian(0.1)),
    "subclass of TV": (1, MaskedTV),
    "wavelets": (1, lambda: ta.Penalty(ta.Wavelet("db2", 1), ta.L1(0.1))),
    "blur": (1, lambda: ta.Penalty(ta.Convolution(drawn(3, 2)), ta.Huber(0.1, 0.2))),
    "spectrum": (1, lambda: ta.Penalty(ta.Mask(PICTURE > 0) @ ta.FFT(), ta.L2(0.1))),
    "matrix": (1, lambda: ta.Penalty(drawn(3, 8).numpy(), ta.Nuclear(0.1))),
    "sparse": (1, lambda: ta.Penalty(sp.eye(9, 160, format="csr"), ta.SquaredL2(0.1))),
    "stack": (
        1,
        lambda: ta.Penalty(
            ta.Stack(2 * ta.Gradient(), torch.neg), (ta.L21(0.1), ta.Shifted(ta.L1(0.1), PICTURE))
        ),
    ),
    "groups": (1, lambda: ta.Penalty(None, ta.GroupL1(0.1, [0, 1, 2, 2, 2] * 2))),
    "own prox": (1, lambda: ta.Penalty(None, ta.Prox(halved, half_square))),
    "box": (1, lambda: ta.Penalty(None, ta.Box(0, PICTURE.abs()))),
    "ball": (1, lambda: ta.Penalty(None, ta.Ball(1.0, dim=0))),
    "simplex": (4, lambda: ta.Penalty(None, ta.Simplex(0))),
    "L1 ball": (4, lambda: ta.Penalty(None, ta.L1Ball(3.0))),
    "counts": (4, lambda: ta.Penalty(None, ta.Poisson(PICTURE.abs(), 5.0))),
    "pins": (4, lambda: ta.Penalty(None, ta.L1(0.1 / (PICTURE > 0)))),
    "subclass of Gradient": (1, lambda: ta.Penalty(StretchedGradient(), ta.L21(0.1))),
}
KNOWN_WRONG = {("subclass of TV", 4), ("subclass of Gradient", 4)}  # it had taken their names


def model_with(name):
    model = nn.Module()
    model.image = nn.Parameter(torch.stack([PICTURE, PICTURE.flip(0)]))
    model.penalty = PENALTIES[name][1]()
    model.operator = model.penalty.operator
    return model


def behaviour_of(model):
    """The point after a few steps of an iteration that no release may change."""
    x = nn.Parameter(model.image.detach().clone())
    optimizer = ta.CondatVu([x], model.penalty, tau=0.1, sigma=0.1)
    for step in range(4):
        take_step(optimizer, lambda _: half_square(x - 1), step, has_closure=False)
    return x.detach()


def record():
    version = RUNS["paper"].set_up()[1].state_dict()["format_version"]
    runs, models = {}, {}
    for name, run in RUNS.items():
        for has_closure in (False, True) if run.since <= version else ():
            needs_closure = version == 1 and run.options.get("stochastic")
            if has_closure or not needs_closure:
                runs[name, has_closure] = saves_of(run, has_closure)
    for name, (since, _) in PENALTIES.items():
        if since <= version and (name, version) not in KNOWN_WRONG:
            behaviour = behaviour_of(model := model_with(name))  # so that its caches are filled
            models[name] = {"whole": stored(model), "state": model.state_dict(), "does": behaviour}
    return {"runs": runs, "models": models}


if __name__ == "__main__":
    import released_programs  # so that pickles name this module, and not `__main__`

    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.save(released_programs.record(), sys.argv[1])
