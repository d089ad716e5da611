"""Hessian products in bfloat16, forced on whatever the CPU and the problem's size."""

from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from torch.autograd.functional import hessian

from tests.helpers import as_function, ask_point, flat
from tests.problems import make_problem
from torch_newton_cg import FiniteSum, fit, parts
from torch_newton_cg.core.protocols import Sample
from torch_newton_cg.linear import curvature, rounded

PROBLEM = make_problem("multiclass", rows=1300)


@pytest.fixture(autouse=True)
def copies(monkeypatch):
    """One entry for each rounded copy that is made."""
    made = []
    monkeypatch.setattr(rounded, "has_bfloat16_units", lambda: True)
    monkeypatch.setattr(rounded, "SMALLEST_PRODUCT", 0)
    monkeypatch.setattr(rounded, "BLOCK_NUMBERS", 0)
    monkeypatch.setattr(
        curvature, "rounded_blocks", lambda *args: made.append(1) or rounded.rounded_blocks(*args)
    )
    return made


def product(problem, vector, shift, sample):
    model, shift = problem.model(), torch.full_like(vector, shift)
    return ask_point(
        FiniteSum(model, F.cross_entropy, problem.data),
        model,
        lambda point: point.curvature(sample, True).approximated(shift, rough=False)(vector),
    )


@pytest.mark.parametrize("offset", [0, 300])
@pytest.mark.parametrize("rows", [None, torch.arange(0, 1300, 2)], ids=["all", "some"])
def test_the_product_is_close_also_on_uncentred_features(copies, rows, offset):
    problem, weight = replace(PROBLEM, x=PROBLEM.x + offset), torch.randn(4, 8)
    vector = torch.cat([weight.flatten(), -offset * weight.sum(1)])
    data = problem.double().data if rows is None else [t[rows] for t in problem.double().data]
    model = problem.double().model()
    matrix = hessian(as_function(model, F.cross_entropy, *data), flat(model))
    found = product(problem, vector, 1e-3, Sample(len(data[0]), rows))
    assert copies
    exact = vector.double() @ matrix @ vector.double()
    assert float(vector.double() @ found.double()) == pytest.approx(float(exact), rel=0.01)


def test_nothing_is_rounded_that_the_shift_would_not_cover(copies):
    product(PROBLEM, torch.randn(36), 1e-7, Sample(1300))
    assert not copies


@pytest.mark.parametrize(
    "options", [{"paper": True}, {"curvature": "hessian"}, {"memory_budget": 0}]
)
def test_options_that_rule_it_out(copies, options):
    fit(PROBLEM.model(), F.cross_entropy, PROBLEM.data, weight_decay=0.01, **options)
    assert not copies


@pytest.mark.parametrize("preconditioner", [parts.Blocks, parts.Eigenbasis, parts.NoPreconditioner])
@pytest.mark.parametrize("quirk", ["plain", "constant", "duplicate", "rare", "wide"])
def test_fits_reach_the_optimum(copies, quirk, preconditioner):
    problem = make_problem("multiclass", quirk, width=20)
    model, options = problem.model(), {"preconditioner": preconditioner()}
    assert fit(
        model, F.cross_entropy, problem.data, weight_decay=problem.weight_decay, **options
    ).converged
    assert copies
    assert problem.gap(model) < 1e-5
