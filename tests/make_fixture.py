"""Save the current checkpoint format as fixtures, unless it has them."""

import torch

from checkpoint_cases import FIXTURES, MODES, every_kind_of_state, in_mode, on_kinks
from support import OPTIMIZERS, run
from torch_apda import solve
from torch_apda.checkpoints.format import FORMAT_VERSION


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


if __name__ == "__main__":
    for stem, saved in {
        "format": {kind.__name__: of_optimizer(kind) for kind in OPTIMIZERS},
        "kinks": of_kinks(),
        "modes": {name: of_mode(name) for name in MODES},
    }.items():
        if not (path := FIXTURES / f"{stem}_{FORMAT_VERSION}.pt").exists():
            torch.save(saved, path)
