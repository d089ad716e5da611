"""DDP and FSDP2 on two gloo ranks, started by torchrun."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, Shard
from torch.testing._internal.distributed.fake_pg import FakeStore

from torch_newton_cg.batch.team import Team

BOTH = pytest.mark.parametrize("bare", [False, True])


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone"]
    options = ["--local-addr=127.0.0.1", "--nproc-per-node=2", "-m", "tests.batch.two_ranks"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    where = {"cwd": Path(__file__).parents[2], "env": os.environ | loopback}
    subprocess.run([*torchrun, *options, folder], check=True, timeout=240, **where)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@BOTH
def test_ddp_ranks_stay_identical_and_exchange_only_scalars(found, bare):
    first, second = (rank["ddp", bare] for rank in found)
    assert torch.equal(first["weights"], second["weights"])
    assert first["accuracy"] > 0.9
    if bare:
        assert not first["sent"]
    else:
        assert 0 < max(first["sent"]) <= 8
        assert first["curvature"] == second["curvature"] > 0


@BOTH
def test_fsdp_trains_and_resumes_bit_for_bit(found, bare):
    first, second = (rank["fsdp", bare] for rank in found)
    assert first["accuracy"] > 0.85
    assert first["rate"] == second["rate"]
    assert torch.equal(first["resumed"], first["weights"])


def test_closures_end_when_ddp_joins_uneven_ranks(found):
    assert torch.equal(found[0]["joined"], found[1]["joined"])


def test_a_partial_gradient_is_summed_over_the_ranks(found):
    for rank in found:
        torch.testing.assert_close(*rank["sequence parallel"])


def test_fsdp1_is_refused_on_every_rank_with_what_to_use(found):
    assert all("fully_shard" in message for rank in found for message in rank["fsdp1"])


def test_an_offloaded_state_is_the_one_that_is_saved(found):
    assert torch.equal(found[0]["offloaded"]["resumed"], found[0]["fsdp", True]["weights"])


@pytest.mark.parametrize(
    "kind",
    [
        "rows",
        "columns",
        "zero",
        "zero resumed",
        "rows to alone",
        "alone to rows",
        "rows to columns",
    ],
)
def test_ranks_take_the_steps_of_one_process(found, kind):
    for rank in found:
        torch.testing.assert_close(rank["as one"][kind], rank["as one"]["alone"], atol=1e-7, rtol=0)


def test_zero_resumes_bit_for_bit(found):
    assert torch.equal(found[0]["as one"]["zero resumed"], found[0]["as one"]["zero"])


def test_a_zero_rank_without_gradients_keeps_up(found):
    first, second = (rank["idle"] for rank in found)
    assert first == second
    assert len(first) == 10
    assert first[-1] < first[0]


def test_shards_over_two_mesh_dimensions_need_a_parameter_that_spans_both():
    def on(mesh):
        return DTensor.from_local(torch.zeros(2, 2), mesh, list(map(Shard, range(mesh.ndim))))

    dist.init_process_group("fake", store=FakeStore(), rank=1, world_size=4)
    try:
        mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("data", "tensor"))
        apart = [on(mesh["data"]), on(mesh["tensor"])]
        with pytest.raises(ValueError, match="none over both"):
            Team.of([{"params": apart}], None)
        assert len(Team.of([{"params": [*apart, on(mesh)]}], None).groups) == 2
    finally:
        dist.destroy_process_group()
