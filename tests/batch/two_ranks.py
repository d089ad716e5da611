"""The program that `test_ranks.py` starts with torchrun. Each rank saves what it has found."""

import copy
import sys
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as checkpoint
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import DTensor, Shard, parallel
from torch.nn.parallel import DistributedDataParallel

from tests.batch.common import BATCHES, X, Y, train
from tests.helpers import flat, mlp
from torch_newton_cg import NewtonCG


def own_batches():
    return [(x[dist.get_rank() :: 2], y[dist.get_rank() :: 2]) for x, y in BATCHES]


def replicated(bare):
    model = DistributedDataParallel(nn.Sequential(nn.Dropout(0.05), mlp(16, 70, 3)))
    names = ("all_reduce", "all_to_all_single", "broadcast", "all_gather")
    spies = {name: mock.Mock(wraps=getattr(dist, name)) for name in names}
    with mock.patch.multiple(dist, **spies):
        report = train(model, batches=own_batches(), bare=bare).report
    sent = [call.args[0].numel() for spy in spies.values() for call in spy.call_args_list]
    accuracy = (model.eval()(X).argmax(1) == Y).float().mean()
    return {
        "weights": flat(model),
        "accuracy": accuracy,
        "sent": sent,
        "curvature": report.curvature,
    }


def sharded(folder, bare):
    def start():
        torch.manual_seed(0)
        # The layers split unevenly, and one leaves a rank empty.
        model, mesh = mlp(16, 151, 70, 3), init_device_mesh("cpu", (2,))
        model.append(nn.PReLU(init=1.0))
        fully_shard(model[0], mesh=mesh)
        return fully_shard(model, mesh=mesh), NewtonCG(model.parameters())

    def gathered(model):
        return torch.cat([p.full_tensor().flatten() for p in model.parameters()]).detach()

    model, optimizer = start()
    train(model, optimizer, 3, batches=own_batches(), bare=bare)
    checkpoint.save(dict(enumerate(get_state_dict(model, optimizer))), checkpoint_id=folder)
    train(model, optimizer, 4, batches=own_batches(), bare=bare)

    twin, resumed = start()
    saved = {str(key): state for key, state in enumerate(get_state_dict(twin, resumed))}
    checkpoint.load(saved, checkpoint_id=folder)
    set_state_dict(twin, resumed, model_state_dict=saved["0"], optim_state_dict=saved["1"])
    train(twin, resumed, 4, batches=own_batches(), bare=bare)
    found = {"weights": gathered(model), "resumed": gathered(twin), "rate": optimizer.report.rate}
    return found | {"accuracy": (model(X).argmax(1) == Y).float().mean()}


def offloaded(folder):
    """Under CPU offload the mesh is a GPU's, so `from_local` copies its tensor."""
    real = DTensor.from_local

    def copying(tensor, *args, **kwargs):
        return real(tensor.clone(), *args, **kwargs)

    with mock.patch.object(DTensor, "from_local", copying):
        return sharded(folder, bare=True)


def joined():
    """The second rank has twice as many batches."""
    model = DistributedDataParallel(mlp(16, 20, 3))
    with model.join():
        train(model, epochs=3 + 3 * dist.get_rank(), batches=own_batches())
    return flat(model)


def sequence_parallel():
    """The weights of the layer whose gradient each rank has only a summand of, and a lone run's."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.LayerNorm(16), *mlp(16, 32, 3))
    alone = copy.deepcopy(model)
    plan = {
        "0": parallel.SequenceParallel(sequence_dim=0),
        "1": parallel.ColwiseParallel(input_layouts=Shard(0)),
        "3": parallel.RowwiseParallel(),
    }
    parallel.parallelize_module(model, init_device_mesh("cpu", (2,)), plan)
    for own, x in ((model, X.chunk(2)[dist.get_rank()]), (alone, X)):
        train(own, NewtonCG(own.parameters(), rate=0.01), 1, batches=[(x, Y)], bare=True)
    return model[0].weight.detach().to_local(), alone[0].weight.detach()


def wide_model():
    """A table, a matrix that is folded, uneven shards, a convolution and an empty shard."""
    torch.manual_seed(0)
    table, convolution = nn.Embedding(1501, 16), nn.Conv1d(4, 5, 3, padding=1)
    layers = nn.Linear(80, 1701), nn.Tanh(), nn.Linear(1701, 3), nn.PReLU()
    return nn.Sequential(table, convolution, nn.Flatten(), *layers).double()


def take_steps(model, optimizer, steps):
    """All ranks have the same batches. One has a NaN in a single entry of its gradient."""
    for step in steps:
        tokens = torch.randint(1501, (64, 4), generator=torch.Generator().manual_seed(step))
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(tokens), tokens[:, 0] % 3).backward()
        if step == 3:
            gradient = next(model.parameters()).grad
            if not isinstance(gradient, DTensor):
                gradient[0, 0] = torch.nan
            elif dist.get_rank() == 0:
                gradient.to_local()[0, 0] = torch.nan
        optimizer.step()
    return torch.cat([whole(p).detach().flatten() for p in model.parameters()])


def whole(tensor):
    return tensor.full_tensor() if isinstance(tensor, DTensor) else tensor


def wrapped(kind):
    model, mesh = wide_model(), init_device_mesh("cpu", (2,))
    options = {"weight_decay": 0.1, "decoupled_weight_decay": True}
    if kind == "zero":
        return model, ZeroRedundancyOptimizer(model.parameters(), NewtonCG, **options)
    if kind == "rows":
        fully_shard(model, mesh=mesh)
    if kind == "columns":
        by_columns = {"shard_placement_fn": lambda p: Shard(1) if p.ndim > 1 else None}
        for layer in (model[0], model[1], model[3]):
            fully_shard(layer, mesh=mesh, **by_columns)
    return model, NewtonCG(model.parameters(), **options)


def as_one_process(folder):
    """The weights after 12 steps. Some runs are saved after 6, and resumed in another form."""
    found = {}
    for kind in ("alone", "rows", "columns"):
        model, optimizer = wrapped(kind)
        take_steps(model, optimizer, range(6))
        checkpoint.save(
            dict(enumerate(get_state_dict(model, optimizer))), checkpoint_id=folder / kind
        )
        found[kind] = take_steps(model, optimizer, range(6, 12))
    for source, kind in (("rows", "alone"), ("alone", "rows"), ("rows", "columns")):
        model, optimizer = wrapped(kind)
        saved = {str(key): state for key, state in enumerate(get_state_dict(model, optimizer))}
        checkpoint.load(saved, checkpoint_id=folder / source)
        set_state_dict(model, optimizer, model_state_dict=saved["0"], optim_state_dict=saved["1"])
        found[f"{source} to {kind}"] = take_steps(model, optimizer, range(6, 12))

    (model, optimizer), (twin, resumed) = wrapped("zero"), wrapped("zero")
    take_steps(model, optimizer, range(6))
    optimizer.consolidate_state_dict()
    if dist.get_rank() == 0:
        torch.save(optimizer.state_dict(), folder / "zero.pt")
    dist.barrier()
    twin.load_state_dict(model.state_dict())
    resumed.load_state_dict(torch.load(folder / "zero.pt"))
    found["zero"] = take_steps(model, optimizer, range(6, 12))
    return found | {"zero resumed": take_steps(twin, resumed, range(6, 12))}


def zero_with_an_idle_rank():
    """First only one rank's parameter has a gradient. Then both do, from a fixed closure."""
    used, idle, losses = nn.Parameter(torch.ones(9)), nn.Parameter(torch.ones(3)), []
    optimizer = ZeroRedundancyOptimizer([used, idle], NewtonCG)

    def closure(parameters=(used, idle)):
        optimizer.zero_grad()
        loss = torch.cat(parameters).square().mean()
        loss.backward()
        losses.append(loss.item())
        return loss

    for _ in range(5):
        closure([used])
        optimizer.step()
    for _ in range(5):
        optimizer.step(closure)
    return losses


def refusal_of_fsdp1(use_orig_params):
    options = {"device_id": torch.device("cpu"), "use_orig_params": use_orig_params}
    model = FullyShardedDataParallel(mlp(16, 20, 3), **options)
    try:
        train(model, epochs=1, bare=True)
    except TypeError as error:
        return str(error)
    return ""


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    dist.init_process_group("gloo")
    torch.manual_seed(dist.get_rank())
    found = {("ddp", bare): replicated(bare) for bare in (False, True)}
    found |= {("fsdp", bare): sharded(folder / str(bare), bare) for bare in (False, True)}
    found |= {"joined": joined(), "sequence parallel": sequence_parallel()}
    found["offloaded"] = offloaded(folder / "offloaded")
    found["as one"], found["idle"] = as_one_process(folder), zero_with_an_idle_rank()
    found["fsdp1"] = [refusal_of_fsdp1(use_orig_params) for use_orig_params in (False, True)]
    torch.save(found, folder / f"{dist.get_rank()}.pt")
    dist.destroy_process_group()
