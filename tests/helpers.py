import numpy as np
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector

from torch_newton_cg.core.protocols import Meter
from torch_newton_cg.optimizer.objectives import opened


def flat(model):
    return parameters_to_vector(model.parameters()).detach().clone()


def run(optimizer, objective, steps=100):
    """Step until the run ends, and return the reports."""
    reports = []
    for _ in range(steps):
        optimizer.step(objective)
        reports.append(optimizer.report)
        if optimizer.report.status.name != "RUNNING":
            break
    return reports


def mlp(*widths, activation=nn.Tanh, dtype=torch.float32):
    layers = [nn.Linear(a, b, dtype=dtype) for a, b in zip(widths, widths[1:], strict=False)]  # noqa: RUF007
    return nn.Sequential(*[m for layer in layers for m in (layer, activation())][:-1])


def ask_point(problem, model, question):
    """`question(point)`, at the model's parameters."""
    with opened(problem, list(model.parameters())) as objective:
        x = objective.parameters.read()
        return question(objective.oracle.at(x, Meter(), np.random.default_rng(0)))


def as_function(model, loss_fn, x, y):
    """The loss as a function of the flat parameters, for torch's dense derivatives."""
    names, shapes = zip(*((name, p.shape) for name, p in model.named_parameters()), strict=True)

    def function(vector):
        pieces = vector.split([shape.numel() for shape in shapes])
        values = {n: p.view(s) for n, p, s in zip(names, pieces, shapes, strict=True)}
        return loss_fn(torch.func.functional_call(model, values, (x,)), y)

    return function
