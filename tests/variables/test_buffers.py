"""What the optimizer keeps for a parameter, whatever its layout and precision."""

import pytest
import torch
from torch import nn

import torch_apda as ta
from small_denoising import DATA, assert_denoised
from support import ADAPTIVE, OPTIMIZERS, blocky, build, run, start_at, weighted_fit

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
each_optimizer = pytest.mark.parametrize("kind", OPTIMIZERS)
each_adaptive = pytest.mark.parametrize("kind", ADAPTIVE)


@each_adaptive
def test_sparse_gradients(kind):
    tables = [
        nn.Embedding.from_pretrained(DATA.clone(), False, sparse=sparse) for sparse in (True, False)
    ]
    for table in tables:
        optimizer = kind(table.parameters(), None, ta.L1(0.01))
        run(optimizer, lambda table=table: (table(torch.tensor([1, 3, 3])) - 1).square().sum(), 10)
    torch.testing.assert_close(tables[0].weight, tables[1].weight)


@each_optimizer
@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize(
    "rearranged",
    [
        lambda x: x.mT.contiguous().mT,
        lambda x: x.contiguous(memory_format=torch.channels_last),
        lambda x: x.repeat_interleave(2, -1)[..., ::2],
    ],
)
def test_memory_layout_does_not_matter(kind, fused, rearranged):
    data = blocky(2, 3, 4, 5)
    xs = [nn.Parameter(data.clone()), nn.Parameter(rearranged(data))]
    strides = xs[1].stride()
    for x in xs:
        run(build(kind, [x], ta.TV(0.01), fused=fused), lambda x=x: weighted_fit(data)(x), 6)
    assert torch.equal(*xs)
    assert xs[1].stride() == strides != xs[0].stride()


@each_adaptive
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_and_mixed_dtypes(kind, dtype):
    for dtypes in ([dtype], [dtype, torch.float32, torch.float64]):
        xs = [start_at(DATA.to(precision)) for precision in dtypes]
        optimizer = kind(xs, ta.TV(0.1))
        run(optimizer, lambda xs=xs: sum(0.5 * (x - DATA.to(x)).square().sum() for x in xs), 300)
        for x in xs:
            assert_denoised(x, torch.finfo(dtype).eps + 1e-3)


def test_half_precision_sums_do_not_overflow():
    x = start_at(torch.zeros(100_000, dtype=torch.float16))
    run(ta.APDA([x], None, ta.L1(1.0)), lambda: 0.5 * (x.float() - 300).square().sum(), 100)
    assert (x == 299).all()


def test_state_is_four_images():
    x = start_at(blocky(32, 32))
    optimizer = ta.APDA([x], ta.Gradient(), ta.L21(0.1))
    run(optimizer, lambda: x.square().sum(), 10)
    held = [value for value in optimizer.state[x].values() if isinstance(value, torch.Tensor)]
    assert sum(value.nbytes for value in held) == 4 * x.nbytes
