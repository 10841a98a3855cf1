"""What each rank runs for test_distributed.py. Every check compares with one process."""

import copy
import datetime
import gc
import json
import sys
import traceback
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_model_state_dict,
    set_optimizer_state_dict,
    set_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import DTensor, Replicate, Shard, distribute_tensor

import torch_apda as ta
from support import ADAPTIVE, OPTIMIZERS, assert_identical, blocky, build, run, start_at
from torch_apda._curvature.probe_round import ProbeSchedule
from torch_apda._methods import quasi_newton

CHECKS = {}


def check(function):
    CHECKS[function.__name__] = function


def volume_problem(kind, data, parts, mesh=None, placement=None):
    weights = 0.2 + torch.rand(data.shape, generator=torch.Generator().manual_seed(0)) * 0.8
    if mesh is not None:
        data, weights = (distribute_tensor(x, mesh, [placement]) for x in (data, weights))
    x = start_at(data * 0.5)

    def step():
        x.grad = weights * (x.detach() - data)
        optimizer.step()

    optimizer = build(kind, [x], **parts)
    return x, optimizer, step


def agrees(kind, data, parts, mesh, placement, steps=None):
    whole, reference, whole_step = volume_problem(kind, data, parts | {"fused": False})
    x, optimizer, step = volume_problem(kind, data, parts, mesh, placement)
    for _ in range(steps or (25 if kind is ta.APDA else 5)):
        whole_step()
        step()
    torch.testing.assert_close(x.full_tensor(), whole, atol=1e-6, rtol=0)
    assert optimizer.penalty() == pytest.approx(reference.penalty(), rel=1e-5)
    assert optimizer.residuals() == pytest.approx(reference.residuals(), rel=1e-2, abs=1e-6)


@check
def ddp_with_split_measurements(mesh, folder):
    class Image(nn.Module):
        def __init__(self):
            super().__init__()
            self.x = start_at(torch.zeros(6, 7, dtype=torch.float64))

        def forward(self, rows):
            return (rows @ (self.x - blocky(6, 7)).flatten()).square().mean()

    rows = torch.randn(60, 42, dtype=torch.float64)
    for kind in ADAPTIVE:
        alone, model = Image(), nn.parallel.DistributedDataParallel(Image())
        for module, part in [
            (alone, rows),
            (model, rows.chunk(dist.get_world_size())[dist.get_rank()]),
        ]:
            run(
                kind(module.parameters(), ta.TV(0.05)),
                lambda module=module, part=part: module(part),
                30,
            )
        first = model.module.x.detach().clone()
        dist.broadcast(first, 0)
        assert torch.equal(model.module.x, first)
        torch.testing.assert_close(first, alone.x.detach(), atol=1e-6, rtol=0)


@check
def volume_split_along_any_axis(mesh, folder):
    for placement in [*map(Shard, range(4)), Replicate()]:
        for kind in OPTIMIZERS if placement == Shard(1) else ADAPTIVE:
            agrees(kind, blocky(2, 15, 4, 5), {"operator": ta.TV(0.05, 3)}, mesh, placement)


@check
def other_penalties_on_shards(mesh, folder):
    data = blocky(5, 6)
    for parts in [
        {"operator": ta.TV(0.05, boundary=("periodic", "neumann"), spacing=(2, 1))},
        {"operator": ta.TV(0.05, dim=0, mask=data > 0), "constraint": ta.Simplex(0)},
        {"operator": ta.Hessian(0.05), "constraint": ta.L1Ball(1.0, 1)},
        {"operator": ta.TV(data.abs() / 5), "constraint": ta.Box(data - 0.1, 1.0)},
        {"regularizer": ta.L1(data.abs())},
        {"operator": ta.TGV(0.01)},
        {"operator": ta.FFT(), "regularizer": ta.L1(0.05), "constraint": ta.Ball(1.0)},
        {"regularizer": ta.Shifted(ta.L21(0.1, dim=1), data)},
    ]:
        for kind in ADAPTIVE:
            agrees(kind, data, parts, mesh, Shard(0), 12 if kind is ta.APDA else 3)
    agrees(ta.APDA, blocky(75, 900), {"operator": ta.TV(0.05)}, mesh, Shard(0))
    agrees(ta.APDA, data * (1 + 2j), {"operator": ta.TV(0.05)}, mesh, Shard(1))


@check
def a_metric_and_kinks_on_shards_resume_too(mesh, folder):
    data, stiffness = blocky(9, 16), torch.logspace(0, 3, 16, dtype=torch.float64).repeat(9, 1)
    for kind, force, buffer in [
        (ta.APDA, torch.clone, "metric"),
        (ta.AcceleratedAPDA, torch.sign, "origin"),
    ]:
        results = []
        for place in (torch.clone, lambda x: distribute_tensor(x, mesh, [Shard(0)])):
            x, target, weights = start_at(place(data / 2)), place(data), place(stiffness)
            optimizer = kind([x], ta.TV(0.05), fused=False)
            for step in range(45):
                x.grad = weights * force(x.detach() - target)
                optimizer.step()
                if step % 10 == 5:
                    saved, optimizer = optimizer.state_dict(), kind([x], ta.TV(0.05), fused=False)
                    optimizer.load_state_dict(saved)
            assert buffer in optimizer.state[x]
            results.append(x)
        torch.testing.assert_close(results[1].full_tensor(), results[0], atol=1e-5, rtol=0)


@check
def ddp_ranks_go_back_together_when_one_leaves_the_domain(mesh, folder):
    model = nn.parallel.DistributedDataParallel(nn.Linear(1, 1, bias=False))
    nn.init.constant_(model.module.weight, 50.0)
    optimizer, edge = ta.AcceleratedAPDA(model.parameters()), float(dist.get_rank())

    def loss():
        x = model(torch.ones(1))
        return (x - 0.02 * (x - edge).log()).sum()

    assert ta.solve(optimizer, loss).converged
    exact = (1.02 + (1.02**2 - 0.04) ** 0.5) / 2  # 0.01 / x + 0.01 / (x - 1) = 1
    assert model.module.weight.item() == pytest.approx(exact, abs=1e-4)


@check
def ddp_replicas_that_round_differently_stay_together(mesh, folder):
    inputs = torch.randn(2, 64, 6)[dist.get_rank()]
    for bend, stochastic in [(nn.Tanh, False), (nn.ReLU, False), (nn.ReLU, True)]:
        model = nn.parallel.DistributedDataParallel(
            nn.Sequential(nn.Linear(6, 8), bend(), nn.Linear(8, 1))
        )
        options = {"stochastic": stochastic, "fused": dist.get_rank() == 0}
        optimizer = ta.AcceleratedAPDA(model.parameters(), None, ta.L1(1e-4), **options)
        run(
            optimizer,
            lambda model=model: (model(inputs)[:, 0] - inputs.prod(1)).square().mean(),
            400,
        )
        ours = nn.utils.parameters_to_vector(model.parameters()).detach()
        first = ours.clone()
        dist.broadcast(first, 0)
        assert (ours - first).norm() < 1e-3 * first.norm()
        if dist.get_rank() == 0:  # logging on one rank must not wait for the others
            optimizer.penalty(), optimizer.residuals(), optimizer.state_dict()


@check
def ddp_shares_only_what_it_keeps_alike(mesh, folder):
    """The bias is the module's, but DDP is told to ignore it. The offset belongs to no module."""
    rank, inputs, layer = dist.get_rank(), torch.randn(16, 4), nn.Linear(4, 1)
    network = nn.Sequential(layer)  # DDP cannot ignore a parameter of the outermost module
    network._ddp_params_and_buffers_to_ignore = ["0.bias"]
    model, offset = nn.parallel.DistributedDataParallel(network), nn.Parameter(torch.zeros(5))
    inputs -= inputs.mean(0)

    def loss():
        misfit = model(inputs) - inputs[:, :1] - 2 * rank
        return misfit.square().mean() + (offset + rank).square().sum()

    ta.solve(ta.AcceleratedAPDA([*model.parameters(), offset], history_size=5), loss)
    found = torch.cat([layer.weight[0], layer.bias, offset[:1]]).tolist()
    assert found == pytest.approx([1, 0, 0, 0, 2 * rank, -rank], abs=5e-3)


@check
def ddp_refuses_own_parameters_that_would_part_the_replicas(mesh, folder):
    model = nn.parallel.DistributedDataParallel(nn.Linear(4, 1))
    own = nn.Parameter(torch.ones(2 + dist.get_rank()))

    def steps(**options):
        optimizer = ta.AcceleratedAPDA([*model.parameters(), own], **options)
        run(optimizer, lambda: model(torch.ones(4)).square().sum() + own.square().sum(), 2)

    with pytest.raises(ValueError, match="an optimizer of their own"):
        steps()
    steps(adam=True)


@check
def a_rank_with_nothing_to_change_still_joins_the_gathers(mesh, folder):
    def sharded(x):
        return start_at(distribute_tensor(x, mesh, [Shard(0)]))

    xs = [sharded(torch.ones(4, 3)), sharded(torch.ones(1))]
    optimizer = ta.AcceleratedAPDA(xs, preconditioner=lambda x: x.abs() + 1)
    ta.solve(optimizer, lambda: sum((x - 3).square().sum().full_tensor() for x in xs))
    assert xs[1].full_tensor().item() == pytest.approx(3, abs=1e-2)
    shares = sharded(torch.tensor([0.0, 0.0, 2.0, 2.0]))  # only the second rank's must move
    ta.APDA([shares], constraint=ta.Simplex())
    assert shares.full_tensor().tolist() == [0, 0, 0.5, 0.5]


@check
def ddp_join_with_a_closure(mesh, folder):
    for stochastic in (False, True):
        model = nn.parallel.DistributedDataParallel(nn.Linear(3, 1))
        optimizer = ta.APDA(model.parameters(), stochastic=stochastic)

        def closure(model=model):
            model.zero_grad()
            (loss := model(torch.ones(2, 3)).square().mean()).backward()
            return loss

        optimizer.step(closure)
        with model.join():
            for _ in range(5 + 2 * dist.get_rank()):
                optimizer.step(closure)
        assert optimizer.steps == 6 + 2 * dist.get_rank()


@check
def zero_gives_each_rank_other_parameters(mesh, folder):
    model = nn.parallel.DistributedDataParallel(nn.Linear(3, 2))
    optimizer = ZeroRedundancyOptimizer(model.parameters(), ta.APDA, stochastic=True)
    run(optimizer, lambda: (model(torch.eye(3)) - 1).square().mean(), 150)
    assert (model(torch.eye(3)) - 1).abs().max() < 0.05


def small_network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 1))


def closure_of(model, misfit=torch.square):
    """Each rank has other data, whose scales differ enough for probes."""
    generator = torch.Generator().manual_seed(dist.get_rank())
    inputs = torch.randn(32, 4, generator=generator) * torch.logspace(-1, 1, 4)

    def closure():
        model.zero_grad()
        (loss := misfit(model(inputs) - inputs[:, 2:3].sin()).mean()).backward()
        return loss

    return closure


def under_zero(stochastic, group=None):
    model = nn.parallel.DistributedDataParallel(small_network())
    options = {"regularizer": ta.L1(1e-4), "stochastic": stochastic}
    optimizer = ZeroRedundancyOptimizer(model.parameters(), ta.AcceleratedAPDA, group, **options)
    return model, optimizer, closure_of(model)


@check
def zero_calls_a_closure_once_and_resumes(mesh, folder):
    for stochastic in (False, True):
        model, optimizer, closure = under_zero(stochastic)
        losses = [optimizer.step(closure) for _ in range(10)]
        for _ in range(5):  # in and out of probes
            for rank in range(2):
                optimizer.consolidate_state_dict(rank)
                if rank == dist.get_rank():
                    saved = copy.deepcopy(optimizer.state_dict())
            twin, resumed, twins_closure = under_zero(stochastic)
            twin.load_state_dict(model.state_dict())
            resumed.load_state_dict(saved)
            for _ in range(13):
                losses.append(optimizer.step(closure))
                resumed.step(twins_closure)
            assert_identical(twin.state_dict(), model.state_dict())
        assert losses[-1] < 0.7 * losses[0]
        optimizer.optim.load_state_dict(optimizer.optim.state_dict())


@check
def zero_leaves_a_rank_with_no_parameters(mesh, folder):
    for options in [{}, {"stochastic": True}, {"stochastic": True, "rule": "paper"}]:
        model = nn.parallel.DistributedDataParallel(nn.Linear(4, 1, bias=False))
        optimizer = ZeroRedundancyOptimizer(model.parameters(), ta.APDA, **options)
        closure = closure_of(model)
        losses = [optimizer.step(closure) for _ in range(40)]
        optimizer.consolidate_state_dict()
        assert losses[-1] < losses[0]


@check
def zero_keeps_its_step_lengths_on_more_ranks(mesh, folder):
    groups = [dist.new_group([rank]) for rank in range(2)]
    model, optimizer, closure = under_zero(True, groups[dist.get_rank()])
    for _ in range(30):
        optimizer.step(closure)
    optimizer.consolidate_state_dict()
    twin, resumed, _ = under_zero(True)
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    resumed.optim.penalty()
    places = {param: place for place, param in enumerate(twin.parameters())}
    found, saved = (x.optim._engine.stepper.metric.tensors for x in (resumed, optimizer))
    saved = dict(zip(optimizer.optim.param_groups[0]["params"], saved.values(), strict=True))
    for index, param in enumerate(resumed.optim.param_groups[0]["params"]):
        assert found[index] == saved[list(model.parameters())[places[param]]]


@check
def eval_on_one_ddp_rank_is_eval_on_all(mesh, folder):
    for misfit, has_closure in [(torch.square, False), (torch.abs, False), (torch.abs, True)]:
        results = []
        for ranks in ([0], [0, 1]):
            model = nn.parallel.DistributedDataParallel(small_network())
            optimizer, closure = ta.AcceleratedAPDA(model.parameters()), closure_of(model, misfit)
            for step in range(60):
                closure()
                optimizer.step(closure if has_closure else None)
                if step % 2 and dist.get_rank() in ranks:
                    optimizer.eval()
            optimizer.eval()
            results.append(model.state_dict())
        assert_identical(*results)


@check
def inner_solves_do_not_search_the_heap(mesh, folder):
    data = blocky(4, 5)
    with mock.patch.object(gc, "get_objects", side_effect=AssertionError("searched")):
        ta.differentiable_solve(lambda x: (x - data).square().sum(), data, ta.TV(0.1))
        ta.denoise(data, ta.TGV(0.1))


@check
def fsdp1_is_refused(mesh, folder):
    for keeps_parameters in (False, True):
        model = FullyShardedDataParallel(
            small_network(), device_id=torch.device("cpu"), use_orig_params=keeps_parameters
        )
        with pytest.raises(ValueError, match="fully_shard"):
            ta.APDA(model.parameters())


@check
def fsdp2_resumes_in_an_optimizer_that_was_built_before_sharding(mesh, folder):
    def fresh(device):
        optimizer = ta.APDA(small_network().to(device).parameters(), stochastic=True)
        model = fully_shard(small_network(), mesh=mesh)
        optimizer.param_groups[0]["params"] = list(model.parameters())
        return model, optimizer, closure_of(model)

    for device in ("cpu", "meta"):
        (model, optimizer, closure), (twin, resumed, twins_closure) = fresh(device), fresh(device)
        for _ in range(5):
            optimizer.step(closure)
        dcp.save({"both": list(get_state_dict(model, optimizer))}, checkpoint_id=folder / device)
        loaded = list(get_state_dict(twin, resumed))
        dcp.load({"both": loaded}, checkpoint_id=folder / device)
        set_state_dict(twin, resumed, model_state_dict=loaded[0], optim_state_dict=loaded[1])
        optimizer.step(closure)
        resumed.step(twins_closure)
        assert_identical(*([x.full_tensor() for x in m.parameters()] for m in (model, twin)))


@check
def a_rank_with_an_empty_shard(mesh, folder):
    for kind in ADAPTIVE:
        for parts in [{"operator": ta.TV(0.05)}, {"regularizer": ta.L1(0.1), "fused": True}]:
            agrees(kind, blocky(1, 6), parts, mesh, Shard(0))


@check
def only_shards_edges_and_one_all_reduce(mesh, folder):
    x, optimizer, step = volume_problem(
        ta.APDA, blocky(40, 8, 9), {"operator": ta.TV(0.05, 3)}, mesh, Shard(0)
    )
    step()
    held = [value for value in optimizer.state[x].values() if isinstance(value, torch.Tensor)]
    assert sum(value.to_local().numel() for value in held) == 5 * x.to_local().numel()
    with (
        mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reductions,
        mock.patch.object(dist, "batch_isend_irecv", wraps=dist.batch_isend_irecv) as exchanges,
        mock.patch.object(DTensor, "redistribute", side_effect=AssertionError("gathered")),
    ):
        for _ in range(20):
            step()
    assert (reductions.call_count, exchanges.call_count) == (20, 40)
    assert {op.tensor.numel() for call in exchanges.call_args_list for op in call.args[0]} == {72}


@check
def a_non_finite_gradient_raises_on_every_rank(mesh, folder):
    for kind in ADAPTIVE:
        x, optimizer, step = volume_problem(
            kind, blocky(6, 7), {"operator": ta.TV(0.05)}, mesh, Shard(0)
        )
        for _ in range(3):
            step()
        before = x.full_tensor()
        if dist.get_rank() == 1:
            x.grad.to_local()[0, 0] = torch.nan
        with pytest.raises(FloatingPointError):
            optimizer.step()
        assert torch.equal(x.full_tensor(), before)
        step()


@check
def fsdp2_trains_and_checkpoints(mesh, folder):
    inputs = torch.randn(12, 4, dtype=torch.float64)
    local_inputs = inputs.chunk(dist.get_world_size())[dist.get_rank()]
    original = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 1)).double()

    def fresh(kind, stochastic, sharded):
        model = copy.deepcopy(original)
        model = fully_shard(model, mesh=mesh) if sharded else model
        first, *others = model.parameters()
        groups = [{"params": [first], "operator": ta.Gradient()}, {"params": others}]
        optimizer = kind(groups, None, ta.L1(0.01), stochastic=stochastic)
        batch = local_inputs if sharded else inputs

        def loss():
            return (model(batch) - batch[:, :1]).square().mean()

        def advance(steps):
            room = quasi_newton._ROOM if sharded else 0  # since shards keep no pairs
            with mock.patch.multiple(quasi_newton, _ROOM=room, _SMALL_ROOM=room):
                ta.solve(optimizer, loss, tol=0, max_steps=steps)

        return model, optimizer, advance

    def state(model, optimizer):
        keys = ("model_state_dict", "optim_state_dict")
        return dict(zip(keys, get_state_dict(model, optimizer), strict=True))

    for index, mode in enumerate([(ta.APDA, False), (ta.APDA, True), (ta.AcceleratedAPDA, False)]):
        alone, _, advance = fresh(*mode, False)
        advance(12)
        model, optimizer, advance = fresh(*mode, True)
        advance(7)
        dcp.save(state(model, optimizer), checkpoint_id=folder / str(index))
        advance(5)
        expected = [param.full_tensor() for param in model.parameters()]
        torch.testing.assert_close(expected, list(alone.parameters()), atol=1e-6, rtol=0)
        for sharded in (True, False):
            model, optimizer, advance = fresh(*mode, sharded)
            loaded = state(model, optimizer)
            dcp.load(loaded, checkpoint_id=folder / str(index))
            set_state_dict(model, optimizer, **loaded)
            advance(5)
            if sharded:
                assert_identical([param.full_tensor() for param in model.parameters()], expected)
            else:
                torch.testing.assert_close(list(model.parameters()), expected, atol=1e-6, rtol=0)


@check
def fsdp2_resumes_from_one_file_on_rank_zero(mesh, folder):
    """As Lightning and Accelerate do. Only the keys of a new optimizer reach the other ranks."""
    inputs = torch.randn(12, 4, dtype=torch.float64) * torch.logspace(0, 2, 4)

    def fresh():
        model = fully_shard(nn.Linear(4, 3).double(), mesh=mesh)
        optimizer = ta.AcceleratedAPDA(model.parameters(), None, ta.L1(0.01))
        return model, optimizer, lambda: (model(inputs) - 1).square().mean()

    model, optimizer, loss = fresh()
    run(optimizer, loss, 20)
    assert "metric" in optimizer.state[model.weight]
    saved = get_state_dict(model, optimizer, options=StateDictOptions(True, cpu_offload=True))
    saved = copy.deepcopy(saved)
    run(optimizer, loss, 5)
    expected = model.weight.full_tensor()
    model, optimizer, loss = fresh()
    options = StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
    set_model_state_dict(model, saved[0], options=options)
    set_optimizer_state_dict(model, optimizer, saved[1], options=options)
    run(optimizer, loss, 5)
    assert_identical(model.weight.full_tensor(), expected)


def main(rank, count, folder):
    # A whole tensor would be probed sooner, for a metric that a sharded one cannot have.
    is_due = ProbeSchedule.is_due
    ProbeSchedule.is_due = lambda self, step, is_eager: is_due(self, step, is_eager=False)
    torch.set_num_threads(1)
    store, timeout = (folder / "store").as_uri(), datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", store, timeout, count, rank)
    mesh, outcomes = init_device_mesh("cpu", (count,)), {}
    for name, function in CHECKS.items():
        torch.manual_seed(0)
        try:
            function(mesh, folder)
            outcomes[name] = "passed"
        except BaseException:
            outcomes[name] = traceback.format_exc()
        (folder / f"{rank}.json").write_text(json.dumps(outcomes))
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
