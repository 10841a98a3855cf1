"""A user's subclass may have any attribute whose name its release did not have."""

import pytest
import torch
from torch import nn

import torch_apda as ta
from support import blocky, run, start_at

DATA = blocky(2, 8, 8)
# What each class is built from, and the public names that it had in the first release.
CLASSES = {
    ta.TV: ((0.1,), "operator regularizer weight"),
    ta.TGV: ((0.1,), "operator regularizer weight second_weight"),
    ta.Gradient: ((), "adjoint boundary ndim norm_bound spacing"),
    ta.Wavelet: (("db2", 1), "filters levels ndim norm_bound wavelet"),
    ta.Convolution: ((DATA[0, :3, :3],), "adjoint boundary kernel norm_bound"),
    ta.Huber: ((0.1, 0.2), "check delta dim project prox prox_conjugate revision value weight"),
}
OPTIONS = "axis_weights bound channel_dim dim mask reduction"  # of later constructors
PRIVATE = "_axes _differences _gates _lattice _mask _reduction _scales _total _transform _weighted"


def later_names(kind):
    arguments, first = CLASSES[kind]
    public = {name for name in dir(kind(*arguments)) if name[0] != "_"} - {*dir(nn.Module())}
    # The optimizer uses any operator's `adjoint`, as it always has.
    return sorted(public.union(OPTIONS.split(), PRIVATE.split()) - {*first.split(), "adjoint"})


def ending(part):
    x = start_at(DATA)
    parts = {
        "operator": None if isinstance(part, ta.Regularizer) else part,
        "regularizer": part if isinstance(part, ta.Regularizer) else ta.L1(0.1),
    }
    if isinstance(part, ta.Penalty):
        del parts["regularizer"]
    optimizer = ta.CondatVu([x], **parts, tau=0.2, sigma=0.1)
    run(optimizer, lambda: (x - DATA).square().sum(), 4)
    return x.detach(), optimizer.penalty()


def assigned(part, name, value):
    setattr(part, name, value)


def registered(part, name, value):
    part.register_buffer(name, value)


def learnt(part, name, value):
    setattr(part, name, nn.Parameter(value))


@pytest.mark.parametrize(
    ("kind", "keep"),
    [*((kind, assigned) for kind in CLASSES), (ta.Gradient, registered), (ta.Gradient, learnt)],
)
def test_a_later_name_stays_the_subclasses_own(kind, keep):
    arguments, _ = CLASSES[kind]
    own = torch.tensor([2.0, 3.0])

    class Users(kind):
        def __init__(self):
            super().__init__(*arguments)
            for name in later_names(kind):
                keep(self, name, own)

    part = Users()
    assert all(torch.equal(getattr(part, name), own) for name in later_names(kind))
    torch.testing.assert_close(ending(part), ending(kind(*arguments)))


def test_a_subclass_still_reads_and_passes_the_later_options():
    class Stretched(ta.Gradient):
        def __init__(self):
            super().__init__(dim=(2, 1), axis_weights=(2, 1))

    class Bounded(ta.TV):
        pass

    assert (Stretched().dim, Stretched().axis_weights) == ((2, 1), (2.0, 1.0))
    torch.testing.assert_close(Stretched()(DATA)[0, ..., :-1], 2 * DATA.diff(dim=2))
    bounded = Bounded(bound=9.0)
    bounded.bound = 0.5
    torch.testing.assert_close(ending(bounded), ending(ta.TV(bound=0.5)))


def test_an_optimizers_subclass_may_have_its_own_eval_and_counter():
    class Logged(ta.AcceleratedAPDA):
        _step = 0

        def eval(self, batch):
            raise AssertionError("only its user calls this")

    x = start_at(DATA)
    assert ta.solve(Logged([x], ta.TV(0.1)), lambda: (x - DATA).square().sum()).converged
