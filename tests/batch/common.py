"""A small classification task in batches, and both ways to take a step on them."""

import torch
import torch.nn.functional as F

from torch_newton_cg import NewtonCG

GENERATOR = torch.Generator().manual_seed(0)
X = torch.randn(512, 16, generator=GENERATOR)
Y = (X[:, :8].sum(1) > 0).long() + (X[:, 8:].sum(1) > 0)
BATCHES = list(zip(X.split(64), Y.split(64), strict=True))


def train(model, optimizer=None, epochs=8, loss_fn=F.cross_entropy, batches=BATCHES, bare=False):
    optimizer = optimizer or NewtonCG(model.parameters())
    for x, y in batches * epochs:
        if bare:
            optimizer.zero_grad()
            loss_fn(model(x), y).backward()
            optimizer.step()
        else:
            optimizer.step(lambda: loss_fn(model(x), y))  # noqa: B023
        assert not optimizer.converged
    return optimizer


def accuracy(model):
    dtype = next(model.parameters()).dtype
    return (model.eval()(X.to(dtype)).argmax(1) == Y).float().mean()
