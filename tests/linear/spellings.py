"""Heads as users write them. Each function returns a model, its loss and data, in float64."""

import torch
import torch.nn.functional as F
from timm.loss import LabelSmoothingCrossEntropy
from torch import nn

N, T, D, K = 120, 5, 6, 4
BCE = F.binary_cross_entropy_with_logits


class Written(nn.Module):
    """`forward(self, *inputs)` is given, with its layers or parameters by name."""

    def __init__(self, forward, **parts):
        super().__init__()
        self.function = forward
        for name, part in parts.items():
            setattr(self, name, part if isinstance(part, nn.Module) else nn.Parameter(part))

    def forward(self, *inputs):
        return self.function(self, *inputs)


class Doubled(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def labels(*shape, classes=K):
    return torch.randint(classes, shape)


def bits(*shape):
    return labels(*shape, classes=2).double()


def rows(classes=K):
    return normal(N, D), labels(N, classes=classes)


def tokens():
    return normal(N, T, D), labels(N, T).masked_fill_(torch.rand(N, T) < 0.3, -100)


def padded():
    return normal(N, T, D), (torch.arange(T) <= labels(N, 1, classes=T)).double(), labels(N)


def on_tokens(z, y):
    return F.cross_entropy(z.flatten(0, 1), y.flatten())


def layer(forward, outputs=K, bias=True):
    return Written(forward, fc=nn.Linear(D, outputs, bias))


def hooked(module):
    module.register_forward_hook(lambda _module, _inputs, output: output / 2)
    return module


def frozen_bias(module):
    module.bias.requires_grad_(False)
    return module


def masked_labels(values):
    return normal(N, D), torch.stack([values, bits(N, K)], 1)


def masked_mean(losses, mask):
    return (losses * mask).sum() / mask.sum()


def focal(z, y):
    log_p = z.log_softmax(-1).gather(-1, y[..., None])
    return (-(1 - log_p.exp()) * log_p).mean()


def two_heads():
    model = Written(lambda m, x: (m.a(x), m.b(x)), a=nn.Linear(D, K), b=nn.Linear(D, 1))

    def loss(z, y):
        return F.cross_entropy(z[0], y[0]) + F.mse_loss(z[1], y[1])

    return model, loss, (normal(N, D), (labels(N), normal(N, 1)))


def wide_and_dense():
    def forward(m, x, ids):
        return m.fc(x) + m.first(ids[:, 0]) + m.second(ids[:, 1])

    model = Written(
        forward, fc=nn.Linear(D, K), first=nn.Embedding(9, K), second=nn.Embedding(9, K)
    )
    return model, F.cross_entropy, (normal(N, D), labels(N, 2, classes=9), labels(N))


def last_token(m, x, mask):
    return m.fc(x)[torch.arange(len(x)), mask.sum(1).long() - 1]


def bag(**options):
    return nn.EmbeddingBag(30, K, **options), F.cross_entropy, (labels(N, T, classes=30), labels(N))


def pair_loss(z, y):
    return -F.logsigmoid(z[0] - z[1]).mean()


CE = F.cross_entropy
# These are a family. The others need autograd on their logits.
FAMILIES = {
    "subclass": lambda: (Doubled(D, K), CE, rows()),
    "cast": lambda: (layer(lambda m, x: m.fc(x.type_as(m.fc.weight))), CE, rows()),
    "hook": lambda: (hooked(nn.Linear(D, K)), CE, rows()),
    "x @ w + b": lambda: (
        Written(lambda m, x: x @ m.w + m.b, w=normal(D, K), b=normal(K)),
        CE,
        rows(),
    ),
    "x @ w.T": lambda: (Written(lambda m, x: x @ m.w.T, w=normal(K, D)), CE, rows()),
    "square x @ w": lambda: (Written(lambda m, x: x @ m.w, w=torch.zeros(D, D)), CE, rows(D)),
    "(w @ x.T).T": lambda: (Written(lambda m, x: (m.w @ x.T).T, w=normal(K, D)), CE, rows()),
    "addmm": lambda: (
        Written(lambda m, x: torch.addmm(m.b, x, m.w), w=normal(D, K), b=normal(K)),
        CE,
        rows(),
    ),
    "einsum": lambda: (
        Written(lambda m, x: torch.einsum("kd,ntd->ntk", m.w, x), w=normal(K, D)),
        on_tokens,
        tokens(),
    ),
    "vector": lambda: (
        Written(lambda m, x: x @ m.w + m.b, w=normal(D), b=normal()),
        BCE,
        (normal(N, D), bits(N)),
    ),
    "product and sum": lambda: (
        Written(lambda m, x: (x * m.w).sum(1), w=normal(D)),
        BCE,
        (normal(N, D), bits(N)),
    ),
    "pixels": lambda: (nn.Conv2d(D, K, 1), CE, (normal(N, D, 2, K), labels(N, 2, K))),
    "pooled pixels": lambda: (
        nn.Sequential(nn.Conv2d(D, K, 1), nn.AdaptiveAvgPool2d(1), nn.Flatten()),
        CE,
        (normal(N, D, 3, 3), labels(N)),
    ),
    "tokens": lambda: (nn.Linear(D, K), on_tokens, tokens()),
    "classes in the middle": lambda: (nn.Linear(D, K), lambda z, y: CE(z.mT, y), tokens()),
    "next token": lambda: (nn.Linear(D, K), lambda z, y: on_tokens(z[:, :-1], y[:, 1:]), tokens()),
    "chosen tokens": lambda: (nn.Linear(D, K), lambda z, y: CE(z[y >= 0], y[y >= 0]), tokens()),
    "summed tokens": lambda: (
        nn.Linear(D, K),
        lambda z, y: CE(z.mT, y, reduction="sum") / (y >= 0).sum(),
        tokens(),
    ),
    "last token": lambda: (layer(last_token), CE, padded()),
    "masked mean": lambda: (
        layer(lambda m, x, mask: (m.fc(x) * mask[..., None]).sum(1) / mask.sum(1, True)),
        CE,
        padded(),
    ),
    "masked sum": lambda: (
        layer(lambda m, x, mask: (m.fc(x) * mask[..., None]).sum(1)),
        CE,
        padded(),
    ),
    "pairs": lambda: (
        layer(lambda m, a, b: (m.fc(a), m.fc(b)), 1),
        pair_loss,
        (normal(N, D) + 0.3, normal(N, D), bits(N)),
    ),
    "stacked pairs": lambda: (
        nn.Linear(D, 1, bias=False),
        lambda z, y: BCE(z[:, 0, 0] - z[:, 1, 0], y),
        (normal(N, 2, D), bits(N)),
    ),
    "log softmax": lambda: (nn.Sequential(nn.Linear(D, K), nn.LogSoftmax(1)), F.nll_loss, rows()),
    "class weights": lambda: (
        nn.Sequential(nn.Linear(D, K), nn.LogSoftmax(1)),
        nn.NLLLoss(torch.arange(1.0, K + 1).double(), ignore_index=1),
        rows(),
    ),
    "temperature": lambda: (nn.Linear(D, K), lambda z, y: CE(z / 0.3, y), rows()),
    "frozen bias": lambda: (frozen_bias(nn.Linear(D, K)), lambda z, y: CE(z / 0.3, y), rows()),
    "prior": lambda: (nn.Linear(D, K), lambda z, y: CE(z + torch.arange(K), y), rows()),
    "multiple": lambda: (nn.Linear(D, K), lambda z, y: 5 * CE(z, y), rows()),
    "by hand": lambda: (
        nn.Linear(D, K),
        lambda z, y: (z.logsumexp(1) - z[torch.arange(len(z)), y]).mean(),
        rows(),
    ),
    "smoothing": lambda: (nn.Linear(D, K), LabelSmoothingCrossEntropy(), rows()),
    "distillation": lambda: (
        nn.Linear(D, K),
        lambda z, y: 4 * F.kl_div((z / 2).log_softmax(1), y, reduction="batchmean"),
        (normal(N, D), normal(N, K).softmax(1)),
    ),
    "sigmoid": lambda: (
        nn.Sequential(nn.Linear(D, 1), nn.Sigmoid()),
        nn.BCELoss(),
        (normal(N, D), bits(N, 1)),
    ),
    "signs": lambda: (
        nn.Linear(D, 1),
        lambda z, y: F.softplus(-y * z).mean(),
        (normal(N, D), 2 * bits(N, 1) - 1),
    ),
    "masked labels": lambda: (
        nn.Linear(D, K),
        lambda z, y: masked_mean(BCE(z, y[:, 0], reduction="none"), y[:, 1]),
        masked_labels(bits(N, K)),
    ),
    "masked targets": lambda: (
        nn.Linear(D, K),
        lambda z, y: (z - y[:, 0])[y[:, 1] > 0].square().mean(),
        masked_labels(normal(N, K)),
    ),
    "squares": lambda: (
        nn.Linear(D, 2),
        lambda z, y: ((y - z) ** 2).sum(1).mean() / 2,
        (normal(N, D), normal(N, 2)),
    ),
    "poisson": lambda: (
        layer(lambda m, x: m.fc(x).exp(), 1),
        lambda mean, y: (mean - y * mean.log() + (y + 1).lgamma()).mean(),
        (normal(N, D), labels(N, 1).double()),
    ),
    "gamma": lambda: (
        nn.Linear(D, 1),
        lambda z, y: (z + y * (-z).exp()).mean(),
        (normal(N, D), normal(N, 1).exp()),
    ),
    "bag": lambda: bag(mode="sum"),
    "padded bag": lambda: bag(mode="mean", padding_idx=0),
    "mean of a table": lambda: (
        Written(
            lambda m, ids: m.table(ids).mean(1) + m.b, table=nn.Embedding(30, K, 0), b=normal(K)
        ),
        *bag()[1:],
    ),
    "indexed": lambda: (Written(lambda m, ids: m.w[ids].sum(1), w=normal(30, K)), *bag()[1:]),
    "wide and dense": wide_and_dense,
    "two layers added": lambda: (
        Written(lambda m, a, b: (m.a(a) + m.b(b)) / 2, a=nn.Linear(D, K), b=nn.Linear(3, K)),
        CE,
        (normal(N, D), normal(N, 3), labels(N)),
    ),
    "joined heads": lambda: (
        Written(lambda m, x: torch.cat([m.a(x), m.b(x)], 1), a=nn.Linear(D, 3), b=nn.Linear(D, 1)),
        CE,
        rows(),
    ),
}
OTHERS = {
    "two heads": two_heads,
    "choice sets": lambda: (
        nn.Sequential(nn.Linear(D, 1, bias=False), nn.Flatten()),
        CE,
        (normal(N, K, D), labels(N)),
    ),
    "choices that are not offered": lambda: (
        layer(lambda m, x, mask: m.fc(x)[..., 0].masked_fill(mask == 0, -torch.inf), 1, False),
        CE,
        (*padded()[:2], torch.zeros(N).long()),
    ),
    "ranked pairs": lambda: (
        layer(lambda m, a, b: (m.fc(a), m.fc(b)), 1, False),
        lambda z, y: (1 - z[0] + z[1]).relu().square().mean(),
        (normal(N, D) + 0.3, normal(N, D), bits(N)),
    ),
    "many coupled outputs": lambda: (nn.Linear(D, 40), focal, rows(40)),
    "focal on tokens": lambda: (nn.Linear(D, K), focal, (normal(N, T, D), labels(N, T))),
    "softplus": lambda: (
        nn.Sequential(nn.Linear(D, 1), nn.Softplus()),
        nn.PoissonNLLLoss(log_input=False),
        (normal(N, D), labels(N, 1).double()),
    ),
    "clamped probabilities": lambda: (
        nn.Sequential(nn.Linear(D, 1), nn.Sigmoid()),
        lambda p, y: F.binary_cross_entropy(p.clamp(1e-3, 1 - 1e-3), y),
        (normal(N, D), bits(N, 1)),
    ),
    "clamped logits": lambda: (nn.Linear(D, K), lambda z, y: CE(z.clamp(-15, 15), y), rows()),
    "expectile far from zero": lambda: (
        nn.Linear(D, 1),
        lambda z, y: (torch.where(z > y, 0.1, 0.9) * (z - y).square()).mean(),
        (normal(N, D), normal(N, 1) - 70),
    ),
    "upsampled": lambda: (
        nn.Sequential(nn.Conv2d(D, K, 1), nn.Upsample(scale_factor=2, mode="bilinear")),
        CE,
        (normal(N, D, 2, 2), labels(N, 4, 4)),
    ),
}
SPELLINGS = FAMILIES | OTHERS


def spelt(name, dtype=torch.float64):
    model, loss_fn, data = SPELLINGS[name]()

    def cast(item):
        if isinstance(item, tuple):
            return tuple(map(cast, item))
        return item.to(dtype) if item.is_floating_point() else item

    return (
        model.to(dtype),
        loss_fn.to(dtype) if isinstance(loss_fn, nn.Module) else loss_fn,
        cast(data),
    )
