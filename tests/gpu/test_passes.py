"""Every pass on every layout, against the plain back end on the CPU."""

import pytest
import torch
from torch.utils._pytree import tree_map_only

import torch_apda as ta
from layouts import F64, LAYOUTS, block_of, passes_of, state_of
from support import blocky, start_at
from torch_apda._kernels.choice import choose_backend
from torch_apda._kernels.triton import walk


def compare(name, on_device):
    tolerance = 1e-10 if LAYOUTS[name].dtype.to_real() == F64 else 2e-4
    for title, call in passes_of(name).items():
        block = block_of(name, torch.device("cpu"), title)
        expected = [call(block.updates, block), state_of(block)]
        with on_device() as device:
            block = block_of(name, device, title)
            block.backend = choose_backend(block.variables[0].value)
            updates = block.backend.updates(block.variables, block.terms)
            found = [call(updates, block), state_of(block)]
            found = tree_map_only(torch.Tensor, lambda x: x.cpu(), found)
        assert updates.missing_kernel in ("", "it has no kernel for Convolution(periodic)")
        torch.testing.assert_close(
            found, expected, atol=tolerance, rtol=tolerance, msg=f"{title}: {{}}".format
        )


@pytest.mark.parametrize("name", dict.fromkeys([*LAYOUTS, "wavelets"]))
@torch.no_grad()
def test_the_kernels_equal_plain_pytorch(name, on_device, unchecked):
    if name == "wavelets":
        pytest.importorskip("pywt")
    compare(name, on_device)


@pytest.mark.parametrize("name", ["1-D periodic batch", "TV, bounds", "TGV colour", "group lasso"])
@torch.no_grad()
def test_sound_kernels_pass_their_own_checks(name, on_device):
    compare(name, on_device)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", [ta.TV, ta.Hessian])
def test_a_masked_loss_term_passes_its_own_checks(kind, on_device):
    penalty = kind(0.1, mask=torch.rand(9, 11) > 0.2, boundary=("periodic", "neumann"))

    def gradient(device):
        x = start_at(blocky(2, 9, 11).to(device))
        return torch.autograd.grad(penalty(x), x)[0].cpu()

    with on_device() as device:
        found = gradient(device)
    torch.testing.assert_close(found, gradient("cpu"))


@torch.no_grad()
def test_offsets_of_64_bits(on_device, unchecked, monkeypatch):
    monkeypatch.setattr(walk, "_NARROW_SIZE", 0)
    compare("TV, bounds", on_device)
