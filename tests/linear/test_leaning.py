"""The Hessian of an early iteration, which is taken part of the way to the targets."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.helpers import ask_point
from torch_newton_cg import FiniteSum
from torch_newton_cg.core.protocols import Sample
from torch_newton_cg.linear.families.base import LEAN
from torch_newton_cg.linear.families.logistic import Binary
from torch_newton_cg.linear.families.softmax import Softmax, SoftSoftmax


@pytest.mark.parametrize("kind", ["labels", "soft labels", "binary"])
def test_it_is_the_hessian_at_mixed_probabilities(kind):
    logits, labels, scale = 5 * torch.randn(4, 50), torch.randint(4, (50,)), torch.rand(50)
    scale[0] = 0
    one_hot, soft = F.one_hot(labels, 4).T.float(), torch.rand(4, 50).softmax(0)
    loss, p, targets = {
        "labels": (Softmax(scale, labels), logits.softmax(0), one_hot),
        "soft labels": (SoftSoftmax(scale, soft), logits.softmax(0), soft),
        "binary": (Binary(scale, 1 - 2 * one_hot), logits.sigmoid(), one_hot),
    }[kind]
    mixed, found = p.lerp(targets, LEAN), loss.leaning(*loss.expand(logits)[1:])
    torch.testing.assert_close(found.diagonal(), scale * mixed * (1 - mixed))


@pytest.mark.parametrize(("rough", "p"), [(False, math.exp(-20)), (True, LEAN)])
def test_only_a_rough_matrix_gives_a_badly_wrong_row_curvature(rough, p):
    model = nn.Linear(1, 3, bias=False, dtype=torch.float64)
    model.weight.data = torch.tensor([[0.0], [20.0], [-20.0]], dtype=torch.float64)
    problem = FiniteSum(model, F.cross_entropy, (torch.ones(4, 1).double(), torch.zeros(4).long()))
    own = torch.tensor([1.0, 0.0, 0.0], dtype=torch.float64)

    def along_own_class(point):
        return float(point.curvature(Sample(4), True).approximated(0 * own, rough)(own)[0])

    assert ask_point(problem, model, along_own_class) == pytest.approx(p * (1 - p))
