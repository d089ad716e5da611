import pytest
import torch

from tests.method.fakes import DiagonalCurvature, gradient, iterate
from torch_newton_cg import parts
from torch_newton_cg.method.parts.damping import DampingState
from torch_newton_cg.method.state import LastStep, Progress, SampleSizes

CURVATURE, GRADIENT = DiagonalCurvature(4.0, 100.0), gradient(6.0, 40.0, loss=25.0)


def damp(*records, curvature=CURVATURE, slope=GRADIENT, **changes):
    return parts.GradientDamping(0.1).damp(iterate(*records, **changes), slope, curvature)


def test_the_shift_follows_the_formula():
    # sqrt((36 / 4 + 1600 / 100) / 25) is 1.
    damped = damp(LastStep(best_length=0.7), x=torch.zeros(2).double())
    assert damped.strength == pytest.approx(0.1)
    assert damped.shift.tolist() == pytest.approx([0.4, 10.0])


def test_few_parameters_change_by_a_quarter_of_themselves_at_first():
    damped = damp(LastStep(best_length=0.7), x=torch.tensor([2.0, -10.0]).double())
    assert damped.shift.tolist() == pytest.approx([0.4 + 4 * 6 / 2, 10 + 4 * 40 / 10])


def test_the_strength_has_no_units():
    rescaled = damp(curvature=DiagonalCurvature(4e9, 1e5), slope=gradient(6e6, 4e4, loss=25e3))
    assert rescaled.strength == pytest.approx(damp().strength)


@pytest.mark.parametrize(
    ("best_length", "curvature_ratio", "factor"),
    [(0.2, 1, 32), (0.7, 1, 8), (1, 1, 4), (0.2, 6, 4)],
)
def test_the_factor_rises_after_an_overshoot_that_the_sample_does_not_explain(
    best_length, curvature_ratio, factor
):
    last = LastStep(best_length=best_length), SampleSizes(curvature_ratio=curvature_ratio)
    assert damp(DampingState(factor=8.0), *last).state.factor == factor


def test_a_larger_gradient_or_a_vanishing_metric_changes_little():
    last = DampingState(slope=0.01, metric=torch.tensor([400.0, 1.0]).double())
    assert damp(last).state.metric is last.metric  # The last step had its full length.
    damped = damp(last, LastStep(best_length=0.7))
    assert damped.state.slope == 0.01
    assert damped.state.metric.tolist() == [200.0, 100.0]


def test_it_is_off_when_the_run_may_end():
    damped = damp(Progress(gap=2e-6))
    assert damped.strength == 0
    assert damped.shift.max() < 1e-12


def test_no_damping_leaves_the_penalty():
    at = iterate(decay=torch.tensor([1.0, 2.0]))
    assert parts.NoDamping().damp(at, GRADIENT, CURVATURE).shift.tolist() == [1.0, 2.0]
