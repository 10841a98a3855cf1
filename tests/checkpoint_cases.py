"""The problems that checkpoints are tested on, and that the fixtures were saved from."""

from pathlib import Path

import torch

import torch_apda as ta
from support import blocky, build, run, start_at, weighted_fit

FIXTURES = Path(__file__).parent / "fixtures"
DATA = blocky(6, 7)
SPARSE = torch.eye(6, dtype=torch.float64).diff(dim=0).to_sparse_csr()
SETTINGS = {
    "tv": (torch.float32, {"operator": ta.Gradient(), "regularizer": ta.L21(0.1)}),
    "complex dual": (torch.float64, {"operator": ta.FFT(), "regularizer": ta.L1(0.1)}),
    "complex": (torch.complex128, {"penalties": [ta.TV(0.1)]}),
    "tgv in a box": (torch.float64, {"penalties": [ta.TGV(0.01)], "constraint": ta.Box(0, 1)}),
    "masked Hessian": (torch.float32, {"operator": ta.Hessian(0.1, dim=(1, 0), mask=DATA > 0)}),
    "bounded, on a simplex": (
        torch.float64,
        {"operator": ta.TV(bound=0.5, dim=1), "constraint": ta.Simplex(0)},
    ),
    "bfloat16": (torch.bfloat16, {"regularizer": ta.L1(0.1)}),
    "sparse": (
        torch.float64,
        {
            "operator": SPARSE,
            "regularizer": ta.L1(0.1),
            "penalties": [ta.Penalty(SPARSE, ta.L2(0.1))],
        },
    ),
    "lambda": (torch.float64, {"operator": lambda x: x.diff(), "regularizer": ta.L1(0.01)}),
}


def set_up(kind, name="tv", start=None, **options):
    dtype, parts = SETTINGS[name]
    target = DATA * (1 + 1j) if dtype.is_complex else DATA
    x = start_at((DATA if start is None else start).to(dtype))
    return x, build(kind, [x], **parts | options), lambda: weighted_fit(target / 2)(x)


def _newer(saved):
    saved["param_groups"][0]["format_version"] += 1
    return saved


def _without_a_buffer(saved):
    del saved["state"][0]["previous"]
    return saved


REFUSED = {
    "Install a newer": lambda: _newer(set_up(ta.APDA)[1].state_dict()),
    "version 9": lambda: set_up(ta.APDA)[1].state_dict() | {"format_version": 9},
    "no format version": lambda: torch.optim.SGD([start_at(DATA)]).state_dict(),
    "with adam=True": lambda: torch.optim.Adam([start_at(DATA)]).state_dict(),
    "shape \\(7, 6\\)": lambda: set_up(ta.APDA, start=DATA.T)[1].state_dict(),
    "L1 of Gradient": lambda: set_up(ta.APDA, regularizer=ta.L1(0.1))[1].state_dict(),
    "periodic": lambda: set_up(ta.APDA, operator=ta.Gradient(boundary="periodic"))[1].state_dict(),
    "along": lambda: set_up(ta.APDA, operator=ta.Gradient(dim=(1, 0)))[1].state_dict(),
    "masked": lambda: set_up(ta.APDA, operator=ta.Gradient(mask=DATA > 0))[1].state_dict(),
    "constraint Box": lambda: set_up(ta.APDA, constraint=ta.Box(0, 1))[1].state_dict(),
    "CondatVu": lambda: set_up(ta.CondatVu)[1].state_dict(),
    "average=True": lambda: set_up(ta.APDA, average=True)[1].state_dict(),
    "complex": lambda: set_up(ta.APDA, "complex")[1].state_dict(),
    "hold \\[2\\]": lambda: ta.APDA([start_at(DATA), start_at(DATA)], ta.TV(0.1)).state_dict(),
    "only one side has previous": lambda: _without_a_buffer(set_up(ta.APDA)[1].state_dict()),
}


def print_what_loading_gives():
    for make in REFUSED.values():
        try:
            set_up(ta.APDA)[1].load_state_dict(make())
        except ValueError as error:
            print(error)
    _, source, loss = set_up(ta.APDA, "tgv in a box")
    source.param_groups[0].update(dict.fromkeys("uvwxyz", 1))
    run(source, loss, 8)
    target = set_up(ta.APDA, "tgv in a box")[1]
    target.load_state_dict(source.state_dict())
    print(target.state_dict())


def every_kind_of_state(kind):
    """An optimizer with each kind of entry that a state_dict can hold. Fixtures depend on it."""
    dtypes = (torch.float64, torch.float64, torch.complex128, torch.bfloat16)
    xs = [start_at(blocky(3, 4).to(dtype)) for dtype in dtypes]
    groups = [
        {"params": xs[:1], "operator": ta.Gradient(), "regularizer": ta.L21(0.1), "lr": 0.9},
        {"params": xs[1:2], "penalties": [ta.TGV(0.1)], "constraint": ta.NonNegative()},
        {"params": xs[2:], "operator": ta.Identity(), "regularizer": ta.Shifted(ta.L1(0.1), 1.0)},
    ]
    optimizer = build(kind, groups, **({"average": True} if kind is ta.APDA else {}))
    return xs, optimizer, lambda: sum(weighted_fit(blocky(3, 4, seed=1))(x) for x in xs)


MODES = {
    "default": (ta.APDA, {}),
    "paper": (ta.APDA, {"rule": "paper", "beta": 3.0}),
    "paper, minibatches": (ta.APDA, {"rule": "paper", "beta": 3.0, "stochastic": True}),
    "minibatches": (ta.APDA, {"stochastic": True}),
    "accelerated minibatches": (ta.AcceleratedAPDA, {"stochastic": True}),
}


def in_mode(name):
    """A problem on which the fixtures of other modes were saved, after 9 steps."""
    xs, (kind, options) = [start_at(DATA), start_at(DATA[0]), start_at(DATA[1])], MODES[name]
    groups = [
        {"params": xs[:1], "operator": ta.TV(0.1)},
        {"params": xs[1:], "regularizer": ta.L1(0.1)},
    ]
    return (
        xs,
        kind(groups, **options),
        lambda: sum(weighted_fit(x.new_ones(x.shape))(x) for x in xs),
    )


def on_kinks():
    """A problem on which the fixtures of kinks were saved, after 120 steps."""
    x = start_at(DATA / 2)
    return x, ta.AcceleratedAPDA([x], ta.TV(0.1)), lambda: (x - DATA).abs().sum()


# By name: the optimizer, its options, the steps before saving, and the loss of a residual.
RESTORATIONS = {
    "minibatches": (ta.APDA, {"stochastic": True}, 40, torch.square),
    "accelerated minibatches": (ta.AcceleratedAPDA, {"stochastic": True}, 40, torch.square),
    "late minibatches": (ta.AcceleratedAPDA, {"stochastic": True}, 600, torch.square),
    "kinks": (ta.AcceleratedAPDA, {}, 60, torch.abs),
}


def restoration(name):
    """A picture that starts at its data, and so is near its minimiser when it is saved."""
    kind, options, _, misfit = RESTORATIONS[name]
    data = blocky(12, 12, dtype=torch.float32)
    x = start_at(data)
    return [x], kind([x], ta.TV(0.2), **options), lambda: misfit(x - data).sum() / 2


def deblurring(name):
    """It is saved after 9 steps, in the spectral metric."""
    blur = ta.Convolution(torch.ones(5, 5, dtype=torch.float64) / 25)
    seen = blur(blocky(20, 24, noise=0)) + blocky(20, 24, noise=0.01) - blocky(20, 24, noise=0)
    x, box = start_at(0 * seen + 0.1), ta.NonNegative() if name == "box" else None
    optimizer = ta.AcceleratedAPDA([x], ta.TV(1e-3), constraint=box)
    return [x], optimizer, lambda: (blur(x) - seen).square().sum() / 2
