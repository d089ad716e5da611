"""Seeded convex problems, and a plain float64 Newton solver to judge their solutions by."""

from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import nn

LOSSES = {
    "binary": F.binary_cross_entropy_with_logits,
    "multiclass": F.cross_entropy,
    "ridge": F.mse_loss,
    "poisson": F.poisson_nll_loss,
}
QUIRKS = ("plain", "scales", "uncentred", "constant", "duplicate", "rare", "wide", "outliers")


@dataclass(frozen=True)
class Problem:
    kind: str
    x: torch.Tensor
    y: torch.Tensor
    outputs: int
    weight_decay: float

    @property
    def loss_fn(self):
        return LOSSES[self.kind]

    @property
    def data(self):
        return self.x, self.y

    def model(self, start="zero", seed=0):
        torch.manual_seed(seed)
        model = nn.Linear(self.x.shape[1], self.outputs, dtype=self.x.dtype)
        with torch.no_grad():
            if start == "zero":
                model.weight.zero_()
                model.bias.zero_()
            elif self.kind == "poisson":  # A loss that overflows at the start is an error.
                model.weight /= max(1.0, float(model(self.x).abs().max()) / 10)
        return model

    def double(self):
        y = self.y.double() if self.y.is_floating_point() else self.y
        return replace(self, x=self.x.double(), y=y)

    def objective(self, weight, bias):
        exact = self.double()
        weight, bias = torch.as_tensor(weight).double(), torch.as_tensor(bias).double()
        loss = self.loss_fn(exact.x @ weight.T + bias, exact.y)
        return loss + self.weight_decay / 2 * weight.square().sum()

    def value(self, model):
        return float(self.objective(model.weight.detach(), model.bias.detach()))

    def gap(self, model):
        value = self.value(model)
        return (value - self.optimum()) / abs(value)

    def optimum(self):
        """Newton with dense Hessians on standardised columns, with exact step halving."""
        x = self.x.double()
        centre = x.mean(0)
        scale = ((x - centre).square().mean(0) + self.weight_decay + 1e-300).rsqrt()
        standard = F.pad((x - centre) * scale, (0, 1), value=1.0)
        decay = F.pad(self.weight_decay * scale**2, (0, 1)).repeat(self.outputs)
        y = self.double().y

        def value(w):
            logits = standard @ w.view(self.outputs, -1).T
            return self.loss_fn(logits, y) + (decay * w * w).sum() / 2

        w = torch.zeros_like(decay)
        for _ in range(300):
            logits = (standard @ w.view(self.outputs, -1).T).requires_grad_()
            (slopes,) = torch.autograd.grad(self.loss_fn(logits, y), logits, create_graph=True)
            rows = [torch.autograd.grad(s.sum(), logits, retain_graph=True)[0] for s in slopes.T]
            blocks = [torch.cat([standard.T * h @ standard for h in row.T], 1) for row in rows]
            hessian = torch.cat(blocks) + decay.diag()
            gradient = (slopes.detach().T @ standard).flatten() + decay * w
            hessian += 1e-13 * hessian.diagonal().diag() + 1e-30 * torch.eye(len(w))
            step = -torch.linalg.solve(hessian, gradient)
            now = value(w)
            better = next((t for k in range(60) if value(w + (t := 0.5**k) * step) < now), None)
            if better is None:
                break
            w = w + better * step
        return float(value(w))


def make_problem(
    kind, quirk="plain", dtype=torch.float32, rows=400, width=8, classes=4, seed=0, decay=None
):
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    if quirk == "wide":
        rows, width = 30, 60
    outputs = classes if kind == "multiclass" else 1
    x = normal(rows, width) + 0.5 * normal(rows, 1)
    logits = x @ normal(width, outputs) / width**0.5
    if kind == "multiclass":
        y = torch.multinomial((2 * logits).softmax(1), 1, generator=generator)[:, 0]
        if quirk == "rare":
            y[y == outputs - 1] = 0
        y[:outputs] = torch.arange(outputs)
    elif kind == "binary":
        y = torch.bernoulli((2 * logits - 8 * (quirk == "rare")).sigmoid(), generator=generator)
        y[:2, 0] = torch.tensor([0.0, 1.0])
    elif kind == "poisson":
        y = torch.poisson((logits / 2 + (-4 if quirk == "rare" else 1)).exp(), generator=generator)
        y[0] = 1
    else:
        y = logits + 3 + 0.3 * normal(rows, 1)

    if quirk == "scales":
        x *= torch.logspace(-3, 3, width)
    elif quirk == "uncentred":
        x += 100 * normal(width)
    elif quirk == "constant":
        x[:, 0], x[:, -1] = 7.0, 0.0
    elif quirk == "duplicate":
        x[:, 1:2], x[:, -1] = x[:, :1], -2 * x[:, 0]
    elif quirk == "outliers":
        x[-3:] *= 1e4
    y = y.to(dtype) if y.is_floating_point() else y
    return Problem(kind, x.to(dtype), y, outputs, 1 / rows if decay is None else decay)
