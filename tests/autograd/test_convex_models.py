"""Convex models that are no head, against LBFGS in float64, and what makes them cheap."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from benchmarks import convex_models
from benchmarks.autograd import Race
from tests.helpers import as_function, ask_point, flat, mlp
from tests.problems import make_problem
from torch_newton_cg import FiniteSum, fit
from torch_newton_cg.core.protocols import Sample


@pytest.mark.parametrize("name", sorted(convex_models.MODELS.keys() - {"crf"}))
def test_the_optimum_takes_few_passes_and_the_verdict_fewer(name):
    _, gap, passes, in_certification = Race(convex_models.MODELS[name]()).ours(seed=0)
    assert gap < 1e-6
    assert passes < 40
    assert in_certification < 0.3 * passes


@pytest.mark.parametrize("shape", [(250,), (250, 1)])
def test_a_product_with_a_bare_vector_is_preconditioned_as_a_layer(shape):
    class Bare(nn.Module):
        def __init__(self):
            super().__init__()
            self.w = nn.Parameter(torch.zeros(shape))

        def forward(self, x):
            return (x @ self.w).view(-1, 1)

    x = convex_models.correlated(2500, 250) * torch.logspace(-1, 1, 250)
    data, options = (x, torch.bernoulli(x[:, 100:101].sigmoid())), {"penalize_bias": True}
    bare, layer = (
        fit(model, F.binary_cross_entropy_with_logits, data, weight_decay=1e-3, **options)
        for model in (Bare(), nn.Linear(250, 1, bias=False))
    )
    assert bare.loss == pytest.approx(layer.loss, rel=1e-5)
    assert bare.passes < 50


def test_products_in_a_batch_give_the_hessian():
    problem, model = make_problem("multiclass", dtype=torch.float64), mlp(8, 3, 4).double()
    finite_sum = FiniteSum(model, F.cross_entropy, problem.data, batch_size=150)
    found = ask_point(finite_sum, model, lambda point: point.curvature(Sample(400), False).dense())
    function = as_function(model, F.cross_entropy, *problem.data)
    torch.testing.assert_close(found, torch.autograd.functional.hessian(function, flat(model)))


@pytest.mark.parametrize("how", ["through data", "only in large batches"])
def test_a_model_that_changes_its_batch_always_gets_the_original(how):
    class Doubling(nn.Linear):
        def forward(self, x):
            if how == "through data":
                x.data.mul_(2)
                return super().forward(x)
            return super().forward(x.mul_(2) if len(x) > 300 else 2 * x)

    problem, loss_fn = make_problem("binary"), F.binary_cross_entropy_with_logits
    found = fit(Doubling(8, 1), loss_fn, problem.data, weight_decay=0.1)
    expected = fit(nn.Linear(8, 1), loss_fn, (2 * problem.x, problem.y), weight_decay=0.1)
    assert found.loss == pytest.approx(expected.loss, rel=1e-5)
