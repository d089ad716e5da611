"""The program that `test_ranks.py` starts with torchrun. Each rank saves what it has found."""

import sys
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as checkpoint
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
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

    def whole(model):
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
    found = {"weights": whole(model), "resumed": whole(twin), "rate": optimizer.report.rate}
    return found | {"accuracy": (model(X).argmax(1) == Y).float().mean()}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    dist.init_process_group("gloo")
    torch.manual_seed(dist.get_rank())
    found = {("ddp", bare): replicated(bare) for bare in (False, True)}
    found |= {("fsdp", bare): sharded(folder / str(bare), bare) for bare in (False, True)}
    torch.save(found, folder / f"{dist.get_rank()}.pt")
    dist.destroy_process_group()
