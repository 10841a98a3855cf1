"""Save the current checkpoint format as a fixture, unless it has one."""

import torch

from support import OPTIMIZERS, run
from test_checkpoints import FIXTURES, every_kind_of_state
from torch_apda.optim.checkpoint import FORMAT_VERSION

if __name__ == "__main__":
    saved = {}
    for kind in OPTIMIZERS:
        xs, optimizer, loss = every_kind_of_state(kind)
        run(optimizer, loss, 7)
        entry = {
            "optimizer": optimizer.state_dict(),
            "parameters": [x.detach().clone() for x in xs],
        }
        run(optimizer, loss, 1)
        saved[kind.__name__] = entry | {"next": xs[0].detach()}
    with open(FIXTURES / f"format_{FORMAT_VERSION}.pt", "xb") as file:
        torch.save(saved, file)
