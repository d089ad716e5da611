"""Gloo ranks on loopback."""

import datetime
import math
import multiprocessing
import os
import signal
import sys
import warnings

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from tests.helpers import flat, mlp
from tests.problems import make_problem
from torch_newton_cg import NewtonCG, fit, parts
from torch_newton_cg.data.shards import Ranks
from torch_newton_cg.linear.hessian import thinned
from torch_newton_cg.solvers.lasso import hessians as models
from torch_newton_cg.solvers.lasso import solver

PROBLEM = make_problem("multiclass", rows=9001)
ORDER = PROBLEM.y.argsort()
OPTIONS = {
    "tuned": {},
    "eigenbasis": {"preconditioner": parts.Eigenbasis()},
    "thinned": {"preconditioner": parts.Eigenbasis()},
    "paper": {"paper": True},
    "autograd": {"tuned": False},
    "kronecker": {"tuned": False, "preconditioner": parts.Kronecker()},
}


def _rank_main(work, rank, count, folder, arguments):
    torch.set_num_threads(1)
    torch.manual_seed(rank)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    timeout = datetime.timedelta(seconds=30)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, count, rank)
    try:
        result = work(rank, folder, *arguments)
    except Exception as error:
        result = f"{type(error).__name__}: {error}"
    torch.save(result, folder / f"{rank}.pt")


def on_ranks(count, work, folder, *arguments):
    """Each rank's result, or its error as text, or None if it died."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "torch._dynamo"])
    ranks = [
        context.Process(target=_rank_main, args=(work, r, count, folder, arguments))
        for r in range(count)
    ]
    for process in ranks:
        process.start()
    for process in ranks:
        process.join(120)
    hung = [process.kill() for process in ranks if process.is_alive()]
    assert not hung
    files = [folder / f"{rank}.pt" for rank in range(count)]
    return [torch.load(file) if file.exists() else None for file in files]


def shard(rank, cuts):
    rows = ORDER.tensor_split(cuts)[rank]
    return PROBLEM.x[rows], PROBLEM.y[rows]


def fit_shards(rank, folder, cuts):
    ends = {}
    for name, options in OPTIONS.items():
        model = nn.Linear(8, 4)
        thinned.SMALLEST_PRODUCT = 0 if name == "thinned" else math.inf
        thinned.ROW_COST = thinned.PAIR_COST = 0.1
        files = {"log_dir": folder / f"log{rank}", "checkpoint": folder / f"{name}{rank}.ckpt"}
        shared = {
            "weight_decay": PROBLEM.weight_decay,
            "process_group": dist.group.WORLD,
            **options,
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit(model, F.cross_entropy, shard(rank, cuts), max_iter=2, **shared, **files)
        assert fit(model, F.cross_entropy, shard(rank, cuts), **shared, **files).converged
        ends[name] = model.state_dict()
    return ends


@pytest.mark.parametrize("cuts", [[1500], [0, 6000], [3000, 3000]], ids=str)
def test_unequal_class_sorted_shards_reach_the_optimum_together(tmp_path, cuts):
    ends, model = on_ranks(len(cuts) + 1, fit_shards, tmp_path, cuts), PROBLEM.model()
    assert all(isinstance(end, dict) for end in ends), ends
    torch.testing.assert_close(ends[1:], ends[:1] * len(cuts), rtol=0, atol=0)
    for state in ends[0].values():
        model.load_state_dict(state)
        assert PROBLEM.gap(model) < 1e-5
    assert [path.name for path in tmp_path.glob("log*")] == ["log0"]
    assert {path.stem[-1] for path in tmp_path.glob("*.ckpt")} == {"0"}


def halved_entropy(output, target):
    return F.cross_entropy(output, target) / 2


def lasso_fits(rank, folder, cuts):
    """L1 by each model of the Hessian, with offsets, a custom loss and standard errors."""
    x, y = shard(rank, cuts) if cuts else PROBLEM.data
    group, ends = {"process_group": dist.group.WORLD} if cuts else {}, []
    for loss_fn, layout, is_iterative in (
        (F.cross_entropy, torch.Tensor.clone, False),
        (halved_entropy, torch.Tensor.clone, False),
        (F.cross_entropy, torch.Tensor.clone, True),
        (F.cross_entropy, torch.Tensor.to_sparse_csr, True),
    ):
        if is_iterative and cuts:
            models.EXACT_FLOPS, solver.LEAST_NEW, solver.SLOW_PRODUCTS, solver.LEAST_ROWS = (
                0,
                2,
                5,
                3000,
            )
        model = nn.Linear(8, 4)
        options = {"l1": 0.02, "weight_decay": 1e-3, "offset": x[:, :4], "tol": 1e-10, **group}
        result = fit(model.double(), loss_fn, (layout(x.double()), y), **options)
        ends.append([model.weight.detach(), result.standard_errors(robust=True)["weight"]])
    return ends


@pytest.mark.filterwarnings("ignore:Sparse")
def test_l1_fits_and_their_errors_match_one_rank(tmp_path):
    ends = on_ranks(3, lasso_fits, tmp_path, [0, 6000])
    assert all(isinstance(end, list) for end in ends), ends
    expected = lasso_fits(0, tmp_path, [])
    torch.testing.assert_close(ends, [expected] * 3, rtol=1e-3, atol=0, equal_nan=True)


def bounded_fits(rank, folder, cuts):
    group, ends = {"process_group": dist.group.WORLD} if cuts else {}, []
    shared = {"weight_decay": 0.01, "bounds": (0, 0.4), "toward": {"weight": 0.2}, **group}
    for options in ({}, {"l1": 0.01}, {"tuned": False}):
        model, data = nn.Linear(8, 4).double(), shard(rank, cuts) if cuts else PROBLEM.data
        result = fit(model, F.cross_entropy, data, tol=1e-12, **shared, **options)
        clusters = (data[0][:, 0] * 1000).long() % 50  # Each is spread over the ranks.
        ends.append([model.weight.detach(), result.covariance(cluster=clusters)])
    return ends


def test_bounded_fits_and_their_clustered_covariances_match_one_rank(tmp_path):
    ends = on_ranks(3, bounded_fits, tmp_path, [0, 6000])
    assert all(isinstance(end, list) for end in ends), ends
    expected = [bounded_fits(0, tmp_path, [])] * 3
    torch.testing.assert_close(ends, expected, rtol=1e-3, atol=1e-8, equal_nan=True)


def validated_fit(rank, folder, cuts):
    group = {"process_group": dist.group.WORLD}
    data, held_out = shard(rank, cuts), shard(rank, [5000, 5000])
    callback = (lambda report: report.iteration == 2) if rank == 0 else None
    model, scores = PROBLEM.model(), []
    for metric in ("accuracy", lambda output, target: output.median()):
        options = {"validation": held_out, "metric": metric, "callback": callback, **group}
        last = fit(model, F.cross_entropy, data, **options).history[-1]
        scores.append((last.iteration, last.validation_loss, last.validation_score))
    return [scores[0][0], *scores[1][1:], model(PROBLEM.x).detach()]


def test_validation_covers_all_ranks_and_one_callback_stops_them(tmp_path):
    for end in on_ranks(3, validated_fit, tmp_path, [0, 6000]):
        iteration, loss, median, output = end
        assert iteration == 2
        assert loss == pytest.approx(F.cross_entropy(output, PROBLEM.y).item())
        assert median == pytest.approx(output.median().item(), abs=1e-6)


def square_the_sums(rank, folder):
    ranks, ends = Ranks(dist.group.WORLD), []
    for length in (2, 3, 7):
        spans = []

        def work(part, span, spans=spans):
            spans.append(span)
            return part.square()

        stack = torch.arange(2.0 * length).view(length, 2) * (rank + 1)
        ends.append((ranks.share_out(stack, work), list(range(length)[spans[0]])))
    return ends


def test_ranks_share_out_the_work_on_a_stack(tmp_path):
    few, even, uneven = zip(*on_ranks(3, square_the_sums, tmp_path), strict=True)
    for result, _ in (*few, *even, *uneven):
        assert torch.equal(result.flatten(), (6.0 * torch.arange(result.numel())).square())
    assert [entries for _, entries in few] == [[0, 1]] * 3
    assert [entries for _, entries in uneven] == [[0, 1, 2], [3, 4], [5, 6]]


def with_ddp(rank, folder):
    dataset = TensorDataset(*PROBLEM.data)
    loader = DataLoader(dataset, 256, sampler=DistributedSampler(dataset))
    head = nn.Linear(8, 4)
    loss = fit(
        DistributedDataParallel(head), F.cross_entropy, loader, weight_decay=PROBLEM.weight_decay
    ).loss
    network = DistributedDataParallel(nn.Sequential(nn.BatchNorm1d(8), mlp(8, 16, 4)))
    optimizer = NewtonCG(network.parameters())
    for step, (x, y) in enumerate(list(loader) * 2):

        def closure(x=x, y=y, backward=step % 2):
            loss = F.cross_entropy(network(x), y)
            if backward:
                loss.backward()
            return loss

        optimizer.step(closure)
    return loss, flat(network), F.cross_entropy(network.module(PROBLEM.x), PROBLEM.y).item()


def test_distributed_data_parallel_and_its_sampler(tmp_path):
    first, second = on_ranks(2, with_ddp, tmp_path)
    assert first[0] == second[0] == pytest.approx(PROBLEM.optimum(), rel=1e-5), first
    assert torch.equal(first[1], second[1])
    assert first[2] < 1.05 * first[0]


def with_a_fault(rank, folder, fault):
    (x, y), calls = shard(rank, [4000]), []
    if rank == 1 and "nan" in fault:
        x[7, 0] = math.nan

    def loss_fn(output, target):
        calls.append(1)
        if rank == 1 and len(calls) == 40 and fault == "raises":
            raise ZeroDivisionError
        if rank == 1 and len(calls) == 40 and fault == "killed":
            os.kill(os.getpid(), signal.SIGKILL)
        return F.cross_entropy(output, target)

    fit(
        nn.Linear(8, 4), loss_fn, (x, y), process_group=dist.group.WORLD, tuned=fault == "tuned nan"
    )
    return "finished"


@pytest.mark.parametrize("fault", ["raises", "killed", "nan", "tuned nan"])
def test_a_fault_on_one_rank_ends_the_others(tmp_path, fault):
    healthy, faulty = on_ranks(2, with_a_fault, tmp_path, fault)
    assert healthy.startswith(("RuntimeError", "NonFiniteLoss", "Dist"))
    if "nan" in fault:
        assert "Row 7" in faulty
