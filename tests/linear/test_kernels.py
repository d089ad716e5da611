"""Every variant of the kernels against torch's operations in float64."""

import multiprocessing
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from tests.helpers import flat
from tests.problems import make_problem
from torch_newton_cg import fit
from torch_newton_cg.kernels import heads, native
from torch_newton_cg.linear.families.logistic import Binary
from torch_newton_cg.linear.families.softmax import Softmax
from torch_newton_cg.linear.families.tweedie import Tweedie
from torch_newton_cg.linear.features import fused
from torch_newton_cg.linear.features.dense import DenseBlock, DenseFeatures
from torch_newton_cg.linear.features.sparse import SparseFeatures
from torch_newton_cg.linear.hessian.thinned import ThinnedHessians

pytestmark = [
    pytest.mark.skipif(not shutil.which("cc"), reason="The kernels need a compiler."),
    pytest.mark.filterwarnings("ignore:Sparse"),
]
LAYOUTS = ("rows", "columns", "strided", "csr", "mostly zeros")


@pytest.fixture(autouse=True)
def _fastest(monkeypatch):
    assert native.AVAILABLE[-1] != "torch", "The kernels were not built."
    monkeypatch.setattr(native, "chosen", native.AVAILABLE[-1])


def drawn(seed, monkeypatch):
    """Features in some layout, some of their rows, and those rows in float64."""
    rng, dtype = np.random.default_rng(seed), (torch.float32, torch.float64)[seed % 2]
    torch.manual_seed(seed)
    threads, layout = int(rng.integers(1, 4)), LAYOUTS[seed // 2 % len(LAYOUTS)]
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    height, width = (
        int(rng.integers(1, rng.choice(limits))) for limits in ([5, 70, 900], [9, 40, 600])
    )
    x = torch.randn(height, width, dtype=dtype if rng.random() < 0.7 else torch.float32)
    like = torch.empty(0, dtype=dtype)
    if layout in ("csr", "mostly zeros"):
        x *= (torch.rand(height, width) < 0.2) & (torch.rand(height, 1) < 0.7)
        monkeypatch.setattr(fused, "LEAST_ENTRIES", 0)
        monkeypatch.setattr(fused, "SPARSE_SHARE", 1)
    held = {"columns": x.T.contiguous().T, "strided": x.repeat_interleave(2, 1)[:, ::2]}.get(
        layout, x
    )
    features = (
        SparseFeatures(x.to_sparse_csr(), like) if layout == "csr" else DenseFeatures(held, like)
    )
    rows = torch.randint(height, (int(rng.integers(1, 200)),)) if rng.random() < 0.5 else None
    ((_, block),) = features.blocks(rows)
    return (
        block,
        (x if rows is None else x[rows]).double(),
        int(rng.choice([1, 2, 3, 4, 7, 10, 37, 130])),
        dtype,
    )


def assert_close(found, expected, dtype):
    limit = 100 * torch.finfo(dtype).eps * (1 + float(torch.as_tensor(expected).abs().max()))
    torch.testing.assert_close(
        *(torch.as_tensor(t, dtype=torch.float64) for t in (found, expected)), atol=limit, rtol=0
    )


def results(block, dtype, loss, weight, bias, centre):
    """All that a head asks of a block."""
    loss = loss.map(lambda t: t.to(dtype) if t.is_floating_point() else t)
    layer, centre = (weight.to(dtype), bias.to(dtype)), centre.to(dtype)
    logits = block.times(layer[0]).zero_()
    gradient, again, product, thinned = ([torch.ones_like(t) for t in layer] for _ in range(4))
    total, slopes, hessians = block.add_gradient(loss, layer, logits, gradient)
    block.add_gradient(loss, None, logits, again)
    block.add_product(hessians, layer, product)
    if hessians.softmax:
        outputs, rows = logits.shape
        kept = (torch.arange(outputs * (rows + 7)) % 3 == 0).view(outputs, -1)
        p, scale = (kept / kept.sum(0).clamp(min=1).to(dtype))[kept], loss.scale.expand(rows)
        block.add_product(ThinnedHessians(scale, heads.Pairs(kept), p, 4), layer, thinned)
    squares = block.squared(centre)
    bent = torch.tensor(hessians.gram([logits, slopes]), dtype=torch.float64)
    found = [
        total,
        logits,
        slopes,
        hessians.diagonal(),
        bent,
        *gradient,
        *again,
        *product,
        *thinned,
    ]
    return [*found, squares.times(layer[0]), squares.transposed_times(slopes), squares.dense()]


@pytest.mark.parametrize("variant", native.AVAILABLE[1:])
@pytest.mark.parametrize("seed", range(120))
def test_random_shapes_agree_with_the_reference(seed, variant, monkeypatch):
    monkeypatch.setattr(native, "chosen", variant)
    block, x, outputs, dtype = drawn(seed, monkeypatch)
    (rows, width), scale = x.shape, torch.rand(len(x)) if seed % 3 else torch.tensor(0.5)
    offset = [None, torch.randn(1, rows), torch.randn(outputs, rows)][seed % 7 % 3]
    loss = Binary(scale, torch.randn(outputs, rows).sign(), offset=offset)
    if outputs > 1 and seed % 11 % 2:
        loss = Softmax(scale, torch.randint(outputs, (rows,)), offset=offset)
    elif seed % 17 < 6:
        loss = Tweedie(scale, torch.randn(outputs, rows).exp(), 2.0, offset=offset)
    loss = replace(loss, constant=torch.randn(rows)) if seed % 5 == 0 else loss
    centre = torch.randn(width) * (not block.matrix.is_sparse and seed % 13 % 2)
    given = loss, torch.randn(outputs, width) / width**0.5, torch.randn(outputs, 1), centre
    found = results(block, dtype, *given)
    monkeypatch.setattr(native, "chosen", "torch")
    for pair in zip(found, results(DenseBlock(x), torch.float64, *given), strict=True):
        assert_close(*pair, dtype)


@pytest.mark.parametrize("variant", native.AVAILABLE[1:])
@pytest.mark.parametrize("dtype", native.FLOATS)
def test_losses_keep_their_relative_precision_in_the_tails(dtype, variant, monkeypatch):
    monkeypatch.setattr(native, "chosen", variant)
    z, one = torch.linspace(-40, 40, 1001, dtype=dtype)[None], torch.ones((), dtype=dtype)
    expected, close = -F.logsigmoid(-z[0].double()), {"atol": 0, "rtol": 8 * torch.finfo(dtype).eps}
    pair = torch.cat([0 * z, z])
    for loss, logits in ((Binary(one, one), z), (Softmax(one, torch.zeros(1001).long()), pair)):
        values, slopes, _ = loss.expand(logits)
        torch.testing.assert_close(values.double(), expected, **close)
        torch.testing.assert_close(slopes[-1].double(), z[0].double().sigmoid(), **close)
        assert loss.expand(logits + torch.nan)[0].isnan().all()


@pytest.mark.parametrize("variant", native.AVAILABLE[1:])
@pytest.mark.parametrize("dtype", native.FLOATS)
def test_gammas_slope_is_exact_near_a_good_fit_and_overflows(dtype, variant, monkeypatch):
    monkeypatch.setattr(native, "chosen", variant)
    sizes = torch.logspace(-20, 1.8, 500, dtype=dtype)
    z = torch.cat([sizes, -sizes, sizes.new_tensor([-1e3, -1e30, torch.nan])])[None]
    values, slopes, _ = Tweedie(z.new_ones(()), torch.ones_like(z), 2.0).expand(z)
    close = {"atol": 0, "rtol": 8 * torch.finfo(dtype).eps, "equal_nan": True}
    torch.testing.assert_close(slopes, -(-z).expm1(), **close)
    assert not values[-3:].isfinite().any()


@pytest.mark.parametrize("variant", native.AVAILABLE[1:])
@pytest.mark.parametrize("size", [1, 7, 33, 100])
def test_triangular_solves(size, variant, monkeypatch):
    monkeypatch.setattr(native, "chosen", variant)
    for dtype in native.FLOATS:
        factors = (torch.randn(3, size, size, dtype=dtype) / size + torch.eye(size) * 3).tril()
        right = torch.randn(3, size, dtype=dtype)
        for transposed, matrices in enumerate((factors, factors.mT)):
            found = heads.solve_triangles(factors, right, bool(transposed))
            assert_close((matrices @ found[..., None])[..., 0], right, dtype)


def test_a_row_with_unusually_many_nonzeros_keeps_the_matrix_dense(monkeypatch):
    monkeypatch.setattr(fused, "LEAST_ENTRIES", 0)
    x = F.one_hot(torch.arange(3000) % 40).float()
    assert DenseFeatures(x, x).compiled[1].is_sparse
    x[1] = 1
    assert not DenseFeatures(x, x).compiled[1].is_sparse


def test_wrong_shapes_and_indices_never_reach_the_kernels():
    matrix, weight = heads.Matrix.dense(torch.ones(4, 3)), torch.ones(2, 3)
    rows = heads.Rows(matrix, range(4))
    damaged = torch.sparse_csr_tensor([0, 1], [3], [1.0], (1, 3), check_invariants=False)
    for call in (
        lambda: heads.Rows(matrix, torch.tensor([0, 4])),
        lambda: heads.Rows(matrix, torch.tensor([-1])),
        lambda: heads.Rows(matrix, range(5)),
        lambda: heads.Matrix.csr(damaged),
        lambda: heads.sweep(rows, weight=torch.ones(2, 4)),
        lambda: heads.sweep(rows, weight=weight, total=weight.double()),
        lambda: heads.sweep(rows, weight=weight, logits=torch.ones(2, 3)),
        lambda: heads.sweep(rows, heads.Stage(heads.Kind.SOFTMAX_LOSS), weight=weight),
    ):
        with pytest.raises((ValueError, RuntimeError), match=r"cannot take|damaged|expanded size"):
            call()


PROBLEM = make_problem("multiclass", rows=6000, width=40)


def solution(_=None):
    model = torch.nn.utils.skip_init(torch.nn.Linear, 40, 4)
    torch.nn.utils.vector_to_parameters(torch.zeros(164), model.parameters())
    result = fit(model, F.cross_entropy, PROBLEM.data, weight_decay=1e-3, seed=0)
    return result.kernels, flat(model).tolist()


def test_a_result_says_what_ran_and_both_paths_agree(monkeypatch):
    kernels, expected = solution()
    assert kernels == native.AVAILABLE[-1]
    assert fit(PROBLEM.model(), F.cross_entropy, PROBLEM.data, tuned=False).kernels == "torch"
    monkeypatch.setattr(native, "chosen", "torch")
    assert solution() == ("torch", pytest.approx(expected, abs=1e-3))


def product(_=None):
    rows, total = heads.Rows(heads.Matrix.dense(PROBLEM.x), range(6000)), torch.zeros(4, 40)
    heads.sweep(rows, weight=PROBLEM.x[:4], total=total)
    return total.tolist()


@pytest.mark.filterwarnings("ignore:.*fork")
def test_results_repeat_bit_for_bit_in_threads_and_after_a_fork(monkeypatch):
    with ThreadPoolExecutor(3) as pool:
        first, *others = pool.map(solution, range(3))
        assert others == [first, first]
        monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
        expected = product()
        assert list(pool.map(product, range(20))) == [expected] * 20
    with multiprocessing.get_context("fork").Pool(1) as children:
        assert children.apply_async(product).get(timeout=60) == expected


@pytest.mark.parametrize("loss_fn", [F.cross_entropy, lambda z, y: F.nll_loss(z.log_softmax(1), y)])
def test_a_subclass_of_tensor_is_fitted_too(loss_fn):
    class Tagged(torch.Tensor):
        pass

    tagged = tuple(part.as_subclass(Tagged) for part in PROBLEM.data)
    found, expected = (fit(PROBLEM.model(), loss_fn, data) for data in (tagged, PROBLEM.data))
    assert found.loss == pytest.approx(expected.loss, rel=1e-5)


def test_a_forked_child_can_fit():
    script = """if True:
        import os, signal, torch, torch_newton_cg
        torch.set_num_threads(2)
        data = torch.randn(6000, 40), torch.randint(3, (6000,))
        def solve():
            return torch_newton_cg.fit(torch.nn.Linear(40, 3), torch.nn.CrossEntropyLoss(), data)
        solve()
        if not os.fork():
            signal.alarm(60)
            os._exit(not solve().converged)
        assert os.wait()[1] == 0 and torch.get_num_threads() == 2
    """
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.skipif(sys.platform != "linux", reason="Other linkers search all libraries anyway.")
def test_threads_are_found_where_torch_keeps_its_symbols_local():
    script = """if True:
        import ctypes
        ctypes.RTLD_GLOBAL = ctypes.RTLD_LOCAL
        from torch_newton_cg.kernels import native
        assert not hasattr(ctypes.CDLL(None), "GOMP_parallel")
        assert native.compiled.HAS_THREADS
    """
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
