"""An iteration's inputs, made by hand, for tests of one part alone."""

import numpy as np
import torch

from torch_newton_cg.core.protocols import Gradient, Meter
from torch_newton_cg.method.abilities import KnownRows
from torch_newton_cg.method.iterate import Iterate
from torch_newton_cg.method.penalty import Penalty
from torch_newton_cg.method.point import Point
from torch_newton_cg.method.state import RunState


class DiagonalCurvature:
    size = 100

    def __init__(self, *entries):
        self.entries = torch.tensor(entries, dtype=torch.float64)

    def diagonal(self):
        return self.entries

    metric = diagonal

    def round_off_diagonal(self, among):
        return self.entries * among


class UnknownRows(Point):
    loss = gradient = curvature = line = preconditioner = precise = doubt = None

    def kappa_g(self, tight):
        return 1.0


class Head(UnknownRows, KnownRows):
    subspace = rows_by_curvature = unsampled_curvature = None


def iterate(*records, decay=None, **changes):
    x = torch.ones(2, dtype=torch.float64)
    penalty = Penalty(0 * x if decay is None else decay)
    fields = {"x": x, "penalty": penalty, "point": Head(), "size": 100, "meter": Meter()}
    fields |= {"rng": np.random.default_rng(0), "tol": 1e-6, "max_step": 1.0, "eps": 2e-16}
    return Iterate(state=RunState(list(records)), **fields | changes)


def gradient(*entries, loss=1.0, size=100):
    return Gradient(size, loss, torch.tensor(entries, dtype=torch.float64), mean_square=1.0)
