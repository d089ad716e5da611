"""Heads whose logits do not fit `memory_budget`, against the same fit with room for everything."""

import copy
import weakref

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from tests.data.test_distributed import on_ranks
from tests.helpers import flat
from tests.linear.spellings import focal
from torch_newton_cg import fit, fit_path
from torch_newton_cg.linear import logits, memory
from torch_newton_cg.linear.hessian import thinned

ROWS, WIDTH, CLASSES = 1200, 6, 40
LOGIT_BYTES = 8 * ROWS * CLASSES
# The first holds no copy of the logits, and the second one copy.
TINY, SMALL = LOGIT_BYTES, 3 * LOGIT_BYTES
DECAY = {"weight_decay": 1e-2}


@pytest.fixture(autouse=True)
def _no_allowance(monkeypatch):
    monkeypatch.setattr(memory, "FEW_NUMBERS", 0)


def problem():
    torch.manual_seed(0)
    y = torch.randint(CLASSES, (ROWS,))
    x = (torch.randn(CLASSES, WIDTH)[y] + torch.randn(ROWS, WIDTH)).double()
    return nn.Linear(WIDTH, CLASSES).double(), x, y


def multilabel(z, y):
    return F.binary_cross_entropy_with_logits(z, F.one_hot(y, CLASSES).to(z))


VARIANTS = {
    "softmax": (F.cross_entropy, {}),
    "smoothed": (nn.CrossEntropyLoss(label_smoothing=0.1), {}),
    "temperature": (lambda z, y: F.cross_entropy(z / 2, y), {}),
    "multilabel": (multilabel, {}),
    "custom": (focal, {}),
    "weighted": (F.cross_entropy, {"sample_weight": torch.arange(ROWS) % 3}),
    "l1": (F.cross_entropy, {"l1": 3e-3}),
    "paper": (F.cross_entropy, {"paper": True}),
}


@pytest.mark.parametrize("budget", [TINY, SMALL])
@pytest.mark.parametrize("name", VARIANTS)
def test_the_optimum_is_the_same(name, budget):
    (model, *data), (loss_fn, options) = problem(), VARIANTS[name]
    roomy = fit(copy.deepcopy(model), loss_fn, data, tol=1e-9, **DECAY, **options)
    result = fit(model, loss_fn, data, memory_budget=budget, **DECAY, **options)
    assert result.tuned
    assert result.converged
    assert result.loss == pytest.approx(roomy.loss, rel=1e-5)
    penalty = sum(
        factor * term.sum().item()
        for factor, term in (
            (5e-3, model.weight.square()),
            (options.get("l1", 0), model.weight.abs()),
        )
    )
    if "sample_weight" not in options:
        assert result.loss == pytest.approx(loss_fn(model(data[0]), data[1]).item() + penalty)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(
    "layout", [torch.Tensor.half, torch.Tensor.float, torch.Tensor.to_sparse_csr]
)
def test_thinned_pieces_of_any_features(layout, monkeypatch):
    for name, value in {"SMALLEST_PRODUCT": 0, "ROW_COST": 0, "PAIR_COST": 0.1}.items():
        monkeypatch.setattr(thinned, name, value)
    model, x, y = problem()
    x = x.half().double()
    roomy = fit(copy.deepcopy(model), F.cross_entropy, (x, y), tol=1e-9, **DECAY)
    result = fit(model, F.cross_entropy, (layout(x), y), memory_budget=TINY, **DECAY)
    assert result.converged
    assert result.loss == pytest.approx(roomy.loss, rel=1e-5)


class Largest(TorchDispatchMode):
    """Of the tensors with an axis for the classes."""

    nbytes = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and CLASSES in result.shape:
            self.nbytes = max(self.nbytes, result.untyped_storage().nbytes())
        return result


@pytest.mark.parametrize("options", [{}, {"l1": 3e-3}], ids=str)
def test_no_tensor_has_a_number_for_each_logit(options, monkeypatch):
    monkeypatch.setattr(logits, "SPAN_NUMBERS", 2**14)
    model, x, y = problem()
    data = x.repeat(8, 1), y.repeat(8)
    with Largest() as largest:
        fit(model, F.cross_entropy, data, memory_budget=4 * LOGIT_BYTES, **DECAY, **options)
    assert largest.nbytes <= 2 * LOGIT_BYTES


class MostAlive(TorchDispatchMode):
    """Counts the vectors of floats of one length that exist at the same time."""

    def __init__(self, length):
        super().__init__()
        self.length, self.alive, self.count = length, weakref.WeakValueDictionary(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        is_floats = isinstance(result, torch.Tensor) and result.is_floating_point()
        if is_floats and result.shape == (self.length,):
            self.alive[id(result)] = result
            self.count = max(self.count, len(self.alive))
        return result


def test_no_tensor_is_kept_for_each_block():
    """Between the blocks' freed temporaries, they would make the heap grow with the rows."""
    model, x, y = problem()
    height = TINY // 2 // 8 // memory.HESSIAN_COPIES // CLASSES
    with MostAlive(height) as vectors:
        fit(model, F.cross_entropy, (x.repeat(4, 1), y.repeat(4)), memory_budget=TINY, **DECAY)
    assert 0 < vectors.count < ROWS // height


@pytest.mark.filterwarnings("ignore:The fit stopped")
@pytest.mark.parametrize("budget", [TINY, SMALL])
def test_a_resumed_fit_ends_bit_for_bit(tmp_path, budget):
    model, *data = problem()
    twin, options = copy.deepcopy(model), {"memory_budget": budget, "seed": 0, **DECAY}
    whole = fit(twin, F.cross_entropy, data, **options)
    fit(model, F.cross_entropy, data, max_iter=3, checkpoint=tmp_path / "fit", **options)
    resumed = fit(model, F.cross_entropy, data, checkpoint=tmp_path / "fit", **options)
    assert torch.equal(flat(model), flat(twin))
    assert resumed.passes == whole.passes


def test_a_path_has_the_same_losses():
    model, *data = problem()
    small, roomy = (
        fit_path(model, F.cross_entropy, data, weight_decays=[1.0, 0.01], memory_budget=budget)
        for budget in (SMALL, 2**30)
    )
    found, expected = ([result.loss for result in path.results] for path in (small, roomy))
    assert found == pytest.approx(expected, rel=1e-5)


def fit_shard(rank, folder):
    memory.FEW_NUMBERS = 0
    model, x, y = problem()
    rows = y.argsort().tensor_split([0, 200])[rank]
    options = {"memory_budget": TINY, "process_group": dist.group.WORLD, **DECAY}
    return fit(model, F.cross_entropy, (x[rows], y[rows]), **options).loss


def test_unequal_ranks_reach_the_optimum(tmp_path):
    model, *data = problem()
    expected = fit(model, F.cross_entropy, data, **DECAY).loss
    assert on_ranks(3, fit_shard, tmp_path) == pytest.approx([expected] * 3, rel=1e-5)


def test_weights_that_cannot_fit_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "PARAMETER_COPIES", 10**12)
    model, *data = problem()
    with pytest.raises(MemoryError, match=r"40 outputs and 6 features needs over \d+ GB.*fewer"):
        fit(model, F.cross_entropy, data)
