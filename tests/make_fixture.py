"""Save the current checkpoint format as a fixture, unless it has one.

While a format is unreleased, delete its file and run this again whenever it changes.
"""

import torch

from checkpoint_cases import FIXTURES, every_kind_of_state
from support import OPTIMIZERS, run


def of_optimizer(kind):
    xs, optimizer, loss = every_kind_of_state(kind)
    run(optimizer, loss, 7)
    entry = {"optimizer": optimizer.state_dict(), "parameters": [x.detach().clone() for x in xs]}
    run(optimizer, loss, 1)
    return entry | {"next": xs[0].detach()}


if __name__ == "__main__":
    saved = {kind.__name__: of_optimizer(kind) for kind in OPTIMIZERS}
    if not (
        path := FIXTURES / f"format_{saved['APDA']['optimizer']['format_version']}.pt"
    ).exists():
        torch.save(saved, path)
