import pytest
import torch

from tests.helpers import run
from tests.problems import make_problem
from torch_newton_cg import FiniteSum, NewtonCG, fit, parts
from torch_newton_cg.method.parts.forcing import ForcingState


def test_forcing_terms():
    state = ForcingState(first_grad_norm=4.0, grad_norm=0.04, contraction=0.2, forcing=0.1)
    assert parts.ConstantForcing(0.2).term(state) == 0.2
    assert parts.GradientForcing().term(state) == pytest.approx(0.1)
    assert parts.GradientForcing(eta_max=0.4).term(ForcingState()) == 0.4
    assert parts.EisenstatWalker().term(state) == pytest.approx(0.9 * 0.2**2)
    safeguarded = ForcingState(contraction=0.01, forcing=0.5)
    assert parts.EisenstatWalker().term(safeguarded) == pytest.approx(0.9 * 0.5**2)


@pytest.mark.parametrize(
    "options",
    [
        {"forcing": parts.GradientForcing()},
        {"forcing": parts.EisenstatWalker()},
        {"preconditioner": parts.NoPreconditioner()},
        {"preconditioner": parts.Diagonal()},
        {"preconditioner": parts.Eigenbasis()},
        {"preconditioner": parts.Dense(), "tuned": False},
        {"preconditioner": parts.Kronecker(), "tuned": False},
        {"damping": parts.NoDamping()},
        {"line_search": parts.Armijo()},
        {"line_search": parts.DynamicAccuracy()},
        {"gradient_sample": parts.BernsteinGradient()},
        {"hessian_sample": parts.BernsteinHessian()},
        {"paper": True},
        {"paper": True, "tuned": False},
        {"paper": True, "tuned": False, "hessian_sample": parts.BernsteinHessian(accuracy=1.0)},
    ],
    ids=str,
)
def test_each_part_reaches_the_optimum(options):
    problem = make_problem("multiclass", rows=6000)
    model = problem.model("random")
    fit(model, problem.loss_fn, problem.data, weight_decay=problem.weight_decay, **options)
    assert problem.gap(model) < 1e-5


@pytest.mark.parametrize("preconditioner", [parts.Blocks(), parts.Eigenbasis(), parts.Diagonal()])
def test_preconditioners_undo_column_scales(preconditioner):
    problem = make_problem("multiclass", "scales", torch.float64)

    def products(choice):
        result = fit(
            problem.model(), problem.loss_fn, problem.data, weight_decay=1e-3, preconditioner=choice
        )
        return sum(report.cg_iterations for report in result.history)

    assert products(preconditioner) < products(parts.NoPreconditioner()) / 2


def test_the_step_length_is_carried_and_capped():
    problem = make_problem("ridge", dtype=torch.float64)
    model = problem.model()
    optimizer = NewtonCG.paper(model.parameters(), lr=8.0)
    reports = run(optimizer, FiniteSum(model, problem.loss_fn, problem.data), 8)
    assert [(r.step_length, r.accepted) for r in reports[:2]] == [(8, False), (4, False)]
    for last, report in zip(reports, reports[1:], strict=False):  # noqa: RUF007
        assert report.step_length == min(8, last.step_length * (2 if last.accepted else 0.5))
    assert any(report.accepted for report in reports)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: parts.DynamicAccuracy(c=0.2, theta=0.1), "theta < c / 2"),
        (lambda: parts.DynamicAccuracy(c=0.8, theta=0.2), r"c \+ 2 theta < 1"),
        (lambda: parts.BoundedNoise(eps_f=0), "eps_f"),
        (lambda: parts.Armijo(tau=1), "tau"),
        (lambda: parts.ConstantForcing(1), "eta"),
        (lambda: parts.EisenstatWalker(alpha=3), "alpha"),
        (lambda: parts.FixedSize(0), "size"),
        (lambda: parts.BernsteinGradient(delta=2), "delta"),
    ],
)
def test_constants_outside_the_papers_conditions_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
