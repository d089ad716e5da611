"""A head is what it computes. The judge is the user's own model and loss, through autograd."""

import copy

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.data.test_distributed import on_ranks
from tests.linear.spellings import (
    FAMILIES,
    SPELLINGS,
    D,
    K,
    N,
    Written,
    bits,
    labels,
    layer,
    normal,
    on_tokens,
    rows,
    spelt,
)
from torch_newton_cg import FiniteSum, NewtonCG, fit, fit_path
from torch_newton_cg.linear.families.custom import CustomLoss
from torch_newton_cg.optimizer.problem import head_of

DECAY = 0.02


def objective(model, loss_fn, data):
    """Its value, and its gradient in each trained parameter."""
    trained = [p for p in model.parameters() if p.requires_grad]
    penalty = sum(p.square().sum() for p in trained if p.ndim > 1)
    loss = loss_fn(model(*data[:-1]), data[-1]) + DECAY / 2 * penalty
    return loss.item(), dict(zip(trained, torch.autograd.grad(loss, trained), strict=True))


def largest(gradients):
    return max(float(gradient.abs().max()) for gradient in gradients)


def fitted(model, loss_fn, data, **options):
    has_matrix = any(p.ndim > 1 for p in model.parameters())
    result = fit(model, loss_fn, data, weight_decay=DECAY * has_matrix, **options)
    assert result.tuned, result.explain()
    assert result.converged
    return result


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-14), (torch.float32, 1e-6)])
@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_is_fitted_on_the_tuned_path(name, dtype, tol):
    model, loss_fn, data = spelt(name, dtype)
    result = fitted(model, loss_fn, data, tol=tol, batch_size=None if tol < 1e-6 else 25)
    loss, gradients = objective(model, loss_fn, data)
    assert result.loss == pytest.approx(loss, rel=1e-5 if tol > 1e-14 else 1e-12)
    assert largest(gradients.values()) < 3 * tol**0.5


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_family_is_found_and_nothing_else_is_taken_for_one(name):
    model, loss_fn, data = spelt(name)
    NewtonCG(model.parameters()).step(problem := FiniteSum(model, loss_fn, data))
    assert isinstance(head_of(problem).head.loss, CustomLoss) is (name not in FAMILIES)


@pytest.mark.parametrize(
    "name",
    ["x @ w + b", "next token", "stacked pairs", "wide and dense", "two heads", "choice sets"],
)
def test_an_l1_penalty_meets_its_conditions(name):
    model, loss_fn, data = spelt(name)
    fitted(model, loss_fn, data, l1=0.03, tol=1e-12)
    gradients = objective(model, loss_fn, data)[1]
    assert any((p == 0).any() for p in gradients)
    for p, gradient in gradients.items():
        l1 = 0.03 * (p.ndim > 1)
        slopes = torch.where(p == 0, gradient - gradient.clamp(-l1, l1), gradient + l1 * p.sign())
        assert slopes.abs().max() < 1e-5


@pytest.mark.parametrize(
    "name",
    [
        *("tokens", "chosen tokens", "summed tokens", "last token", "pairs", "class weights"),
        *("masked labels", "distillation", "choice sets", "bag", "pixels"),
    ],
)
def test_a_whole_weight_repeats_a_sample(name):
    model, loss_fn, data = spelt(name)
    counts = torch.randint(4, (N,))
    result = fitted(model, loss_fn, data, sample_weight=counts, tol=1e-14)
    loss, gradients = objective(model, loss_fn, [t.repeat_interleave(counts, 0) for t in data])
    assert result.loss == pytest.approx(loss, rel=1e-12)
    assert largest(gradients.values()) < 1e-6


@pytest.mark.parametrize(
    "name", ["temperature", "subclass", "frozen bias", "sigmoid", "last token"]
)
def test_an_offset_is_added_to_the_output_of_the_model(name):
    model, loss_fn, data = spelt(name)
    offset = torch.rand(N, 1 if name == "sigmoid" else K, dtype=torch.float64)
    if name == "sigmoid":
        loss_fn = F.mse_loss
    result = fit(model, loss_fn, data, offset=offset, weight_decay=DECAY, tol=1e-14)
    assert result.tuned is (name != "sigmoid")
    assert largest(objective(model, lambda z, y: loss_fn(z + offset, y), data)[1].values()) < 1e-6


@pytest.mark.parametrize(
    "loss_fn", [on_tokens, lambda z, y: F.nll_loss(z.log_softmax(2).mT, y)], ids=["name", "value"]
)
def test_batches_padded_to_their_own_lengths(loss_fn):
    samples = [(normal(length, D), labels(length)) for length in (labels(N) * 3 + 1).sort().values]

    def collate(batch):
        x, y = zip(*batch, strict=True)
        return nn.utils.rnn.pad_sequence(x, True), nn.utils.rnn.pad_sequence(y, True, -100)

    model = nn.Linear(D, K).double()
    fitted(model, loss_fn, DataLoader(samples, 7, collate_fn=collate), tol=1e-14)
    assert largest(objective(model, loss_fn, collate(samples))[1].values()) < 1e-6


def late(first, rest):
    """The first batch sees only the first kind of rows."""
    return torch.cat([first[:100], rest[100:]])


def by_class(z, y):
    weights = (1.0 + 2 * y).to(z)
    return (F.cross_entropy(z, y, reduction="none") * weights).sum() / weights.sum()


def masked_mean(z, y):
    terms = F.cross_entropy(z, y.clamp(min=0), reduction="none") * (y >= 0)
    return terms.sum() / (y >= 0).sum().clamp(min=1)


def unlabelled(span, batch_size):
    y = labels(N)
    y[span] = -1
    return nn.Linear(D, K), masked_mean, (normal(N, D), y), batch_size


def sorted_rows(loss_fn, outputs, y):
    return nn.Linear(D, outputs), loss_fn, (normal(N, D), y.sort(0).values), 20


# What the first rows, or any one batch, cannot show. The last item is the batch size.
HIDDEN = {
    "a divisor of tokens": lambda: (*spelt("summed tokens"), 1),
    "a divisor of masks": lambda: (*spelt("masked labels"), 1),
    "a divisor of classes": lambda: (
        nn.Linear(D, K),
        by_class,
        (normal(N, D), torch.arange(N) // 30),
        15,
    ),
    "whole batches without labels": lambda: unlabelled(slice(16, None), 8),
    "first batches without labels": lambda: unlabelled(slice(0, 64), 8),
    "every second label": lambda: unlabelled(slice(12, None, 2), 12),
    "a prior from the batch": lambda: sorted_rows(
        lambda z, y: F.cross_entropy(z + y.bincount(minlength=K).log1p(), y), K, labels(N)
    ),
    "targets centred by the batch": lambda: sorted_rows(
        lambda z, y: F.mse_loss(z, y - y.mean()), 1, normal(N, 1)
    ),
    "a transposed weight": lambda: (
        spelt("square x @ w")[0],
        F.cross_entropy,
        (late(0 * normal(N, D), normal(N, D)), labels(N, classes=D)),
        20,
    ),
    "a cast of the features": lambda: (
        layer(lambda m, x: m.fc(x.to(torch.bool).double())),
        F.cross_entropy,
        (late(bits(N, D), normal(N, D)), labels(N)),
        20,
    ),
    "a cast of the targets": lambda: (
        nn.Linear(D, 1),
        lambda z, y: F.mse_loss(z, y.long().double()),
        (normal(N, D), late(bits(N, 1), normal(N, 1))),
        20,
    ),
    "a distant kink": lambda: (
        layer(lambda m, x: (m.fc(x) + 2000).relu(), 1),
        F.mse_loss,
        (x := normal(N, D), (500 + 1000 * x[:, :1]).relu()),
        None,
    ),
}


@pytest.mark.parametrize("name", HIDDEN)
@pytest.mark.filterwarnings("ignore:.*couples")
def test_what_one_batch_hides_is_not_lost(name):
    model, loss_fn, data, size = HIDDEN[name]()
    if size == 1:  # A sample without terms has a mean of NaN.
        is_kept = (data[1] >= 0).any(1) if data[1].ndim == 2 else data[1][:, 1].any(1)
        data = tuple(part[is_kept][:30] for part in data)
    result = fit(model.double(), loss_fn, data, weight_decay=DECAY, batch_size=size, tol=1e-14)
    loss, gradients = objective(model, loss_fn, data)
    assert result.loss == pytest.approx(loss, rel=1e-10)
    assert largest(gradients.values()) < 1e-4


@pytest.mark.parametrize(
    "after",
    [
        lambda z, task: F.softplus(z) if task else z,
        lambda z, task: F.softplus(z) * (3 if task else 2),
        lambda z, task: F.softplus(z, beta=1.5 if task else 1.0),
        lambda z, task: F.gelu(z, approximate="tanh" if task else "none"),
        lambda z, task: torch.sub(*(F.softplus(z), z / 4)[:: 1 if task else -1]),
    ],
)
def test_a_branch_after_the_layer_is_seen_in_later_batches(after):
    model = layer(lambda m, x, task: after(m.fc(x), task[0]), 1).double()
    loader = DataLoader(TensorDataset(normal(N, D), torch.arange(N) >= 60, normal(N, 1)), 20)
    result = fit(model, F.mse_loss, loader)
    losses = [F.mse_loss(model(x, task), y).item() for x, task, y in loader]
    assert result.loss == pytest.approx(sum(losses) / len(losses), rel=1e-10)


def test_a_few_rows_may_break_invariance_to_shifts():
    def loss_fn(z, y):
        energies = (z.logsumexp(1) + 2).square()
        return F.cross_entropy(z, y.clamp(min=0), reduction="none").where(y >= 0, energies).mean()

    model, data = nn.Linear(D, K).double(), (normal(3000, D), labels(3000))
    data[1][1001:1004] = -1
    fitted(model, loss_fn, data, l1=1e-3, tol=1e-12)
    assert objective(model, loss_fn, data)[1][model.bias].abs().max() < 1e-6


@pytest.mark.parametrize(
    ("like", "tuned"),
    [
        (lambda weights, z: weights.to(z), True),
        (lambda weights, z: z.new_tensor(weights.tolist()), True),
        (lambda weights, z: weights * z.new_ones(K), False),
    ],
)
def test_class_weights_may_take_their_dtype_from_the_output(like, tuned):
    def loss_fn(z, y):
        return F.cross_entropy(z, y, like(torch.arange(1.0, K + 1), z))

    model, data = nn.Linear(D, K).double(), rows()
    result = fit(model, loss_fn, data, weight_decay=DECAY)
    assert result.tuned is tuned
    assert result.loss == pytest.approx(objective(model, loss_fn, data)[0])


def test_a_loss_that_is_a_family_only_on_the_first_rows():
    def loss_fn(z, y):
        return (F.cross_entropy(z, y, reduction="none") + (y == 3) * z[:, 0].square()).mean()

    model, data = nn.Linear(D, K).double(), (normal(N, D), labels(N).sort().values)
    fitted(model, loss_fn, data, tol=1e-14)
    assert largest(objective(model, loss_fn, data)[1].values()) < 1e-6


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(
    ("forward", "loss_fn"),
    [
        (lambda m, x: (x @ m.w + m.b).sigmoid(), F.binary_cross_entropy),
        (lambda m, x: (x @ m.w + m.b) / 4, lambda z, y: F.softplus(4 * z * (1 - 2 * y)).mean()),
    ],
)
def test_standard_errors_do_not_depend_on_the_spelling(forward, loss_fn, robust):
    data, plain = (normal(N, D), labels(N, 2, classes=2).double()), nn.Linear(D, 2).double()
    model = Written(forward, w=normal(D, 2), b=normal(2))
    expected = fit(plain, F.binary_cross_entropy_with_logits, data, tol=1e-14).standard_errors(
        robust
    )
    found = fit(model, loss_fn, data, tol=1e-14).standard_errors(robust)
    torch.testing.assert_close((found["w"].T, found["b"]), (expected["weight"], expected["bias"]))


def test_a_growing_entry_is_named_as_the_model_stores_it():
    ids, y = labels(N, 1, classes=9), labels(N, 1, classes=2).double()
    y[ids == 5] = 1
    with pytest.warns(UserWarning, match="without bound: row 5 of weight"):
        fit(nn.EmbeddingBag(9, 1).double(), F.binary_cross_entropy_with_logits, (ids, y))


def frozen_after():
    return nn.Sequential(nn.Linear(D, 5), nn.Tanh(), nn.Linear(5, K).requires_grad_(False))


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (
            lambda: nn.Sequential(nn.Linear(D, 5), nn.Tanh(), nn.Linear(5, K)),
            "`linear` uses 2.weight",
        ),
        (frozen_after, "`linear` applies a frozen layer after a trained one"),
        (
            lambda: layer(lambda m, x: F.linear(x, m.fc.weight.tanh(), m.fc.bias)),
            "`tanh` uses fc.weight",
        ),
        (lambda: layer(lambda m, x: m.fc(x) + 0 * m.fc.bias.detach()), "`detach` uses fc.bias"),
        (lambda: nn.Sequential(nn.LayerNorm(D), nn.Linear(D, K)), "`linear` uses 1.weight"),
        (
            lambda: Written(lambda m, x: m.fc(x) * m.t, fc=nn.Linear(D, K), t=torch.ones(())),
            "t is neither",
        ),
        (
            lambda: nn.Sequential(nn.Linear(D, K), nn.BatchNorm1d(K, affine=False)),
            "`batch_norm` follows",
        ),
        (lambda: layer(lambda m, x: (z := m.fc(x)) - z.mean(0)), "no plain mean"),
        (lambda: layer(lambda m, x: m.fc(x - x.mean(0))), "depend on the other samples"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_explain_says_why_a_model_is_no_head(make, reason):
    model, data = make().double(), rows()
    twin = copy.deepcopy(model)
    result = fit(model, F.cross_entropy, data, max_iter=2, seed=0)
    assert not result.tuned
    assert reason in result.explain()
    assert result.loss == fit(twin, F.cross_entropy, data, max_iter=2, seed=0, tuned=False).loss


ON_RANKS = (
    *("x @ w + b", "pixels", "next token", "summed tokens", "last token", "pairs", "class weights"),
    *("masked labels", "poisson", "padded bag", "wide and dense", "choice sets", "upsampled"),
)


def losses_on_ranks(rank, folder):
    """The first of three ranks has no rows. `None` stands for one process with all of them."""
    losses = []
    for name in ON_RANKS:
        torch.manual_seed(0)
        (model, loss_fn, data), group = spelt(name), None if rank is None else dist.group.WORLD
        data = data if rank is None else tuple(t.tensor_split([0, 31])[rank] for t in data)
        losses.append(fitted(model, loss_fn, data, tol=1e-12, process_group=group).loss)
    return losses


def test_ranks_fit_each_kind_as_one_process_does(tmp_path):
    expected = losses_on_ranks(None, None)
    for found in on_ranks(3, losses_on_ranks, tmp_path):
        assert found == pytest.approx(expected, rel=1e-10), found


@pytest.mark.parametrize("name", ["x @ w + b", "next token", "wide and dense", "choice sets"])
def test_a_path_ends_where_a_fit_does(name):
    model, loss_fn, data = spelt(name)
    path = fit_path(model, loss_fn, data, weight_decays=[1.0, DECAY], tol=1e-14)
    model.load_state_dict(path.parameters[-1])
    assert path.results[-1].tuned
    assert largest(objective(model, loss_fn, data)[1].values()) < 1e-6
