"""A problem that runs on any device."""

import torch

from support import blocky, start_at

NETWORK = [(3 + k % 4, 2 + k % 3) if k % 2 else (4 + k,) for k in range(9)] + [(1100,)]


class Fit:
    """Least squares with a curvature for each entry, whose gradients need no autograd."""

    def __init__(self, shapes, device, dtype=torch.float64):
        self.data = [blocky(*shape, dtype=dtype).to(device) for shape in shapes]
        random = torch.Generator().manual_seed(1)
        self.weights = [(torch.rand(x, generator=random) * 0.8 + 0.2).to(device) for x in shapes]
        self.params = [start_at(x / 2) for x in self.data]

    def set_gradients(self):
        for x, data, weight in zip(self.params, self.data, self.weights, strict=True):
            x.grad = weight * (x.detach() - data)

    def run(self, optimizer, steps):
        for _ in range(steps):
            self.set_gradients()
            optimizer.step()
        return [x.detach().cpu().clone() for x in (*self.params, *optimizer.duals)]
