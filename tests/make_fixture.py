"""Save the current checkpoint format as fixtures, unless it has them.

While a format is unreleased, delete its files and run this again whenever it changes.
"""

import torch

from checkpoint_cases import (
    FIXTURES,
    MODES,
    RESTORATIONS,
    deblurring,
    every_kind_of_state,
    in_mode,
    on_kinks,
    restoration,
)
from support import OPTIMIZERS, run
from torch_apda import solve


def copied(tensors):
    return [x.detach().clone() for x in tensors]


def of_optimizer(kind):
    xs, optimizer, loss = every_kind_of_state(kind)
    run(optimizer, loss, 7)
    entry = {"optimizer": optimizer.state_dict(), "parameters": copied(xs)}
    run(optimizer, loss, 1)
    return entry | {"next": xs[0].detach()}


def of_mode(name):
    xs, optimizer, loss = in_mode(name)
    solve(optimizer, loss, tol=0, max_steps=9)
    entry = {"optimizer": optimizer.state_dict(), "parameters": copied(xs)}
    entry["duals"] = copied(optimizer.duals)
    solve(optimizer, loss, tol=0, max_steps=3)
    return entry | {"next": copied(xs)}


def of_kinks():
    x, optimizer, loss = on_kinks()
    run(optimizer, loss, 120)
    return {"optimizer": optimizer.state_dict(), "parameter": x.detach().clone()}


def after(steps, xs, optimizer, loss):
    for _ in range(steps):
        optimizer.step(lambda: optimizer.zero_grad() or loss().backward())
    return {"optimizer": optimizer.state_dict(), "parameters": copied(xs)}


if __name__ == "__main__":
    version = on_kinks()[1].state_dict()["format_version"]
    for stem, saved in {
        "format": {kind.__name__: of_optimizer(kind) for kind in OPTIMIZERS},
        "kinks": of_kinks(),
        "modes": {name: of_mode(name) for name in MODES},
        "restorations": {k: after(RESTORATIONS[k][2], *restoration(k)) for k in RESTORATIONS},
        "deblurring": {name: after(9, *deblurring(name)) for name in ("free", "box")},
    }.items():
        if not (path := FIXTURES / f"{stem}_{version}.pt").exists():
            torch.save(saved, path)
