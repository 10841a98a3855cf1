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


class BlurredFit(Fit):
    """Its Hessian is a periodic blur between two weightings, which rise across the image."""

    def set_gradients(self):
        for x, data in zip(self.params, self.data, strict=True):
            shade = torch.linspace(0.5, 1.5, x.shape[-1], dtype=x.dtype).to(x.device)
            pull = shade * (x.detach() - data)
            for axis in (-2, -1):
                pull = (pull.roll(1, axis) + 2.1 * pull + pull.roll(-1, axis)) / 4
            x.grad = shade * pull


class MixedFit(Fit):
    """Its Hessian is one matrix across the first axis."""

    def set_gradients(self):
        for x, data in zip(self.params, self.data, strict=True):
            pull = x.detach() - data
            x.grad = 0.01 * pull + pull.mean(0)
