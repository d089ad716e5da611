"""The rule for the rate on made-up evidence, with no model."""

from dataclasses import dataclass, replace

import pytest
from torch import nn

from tests.batch.common import train
from tests.helpers import mlp
from torch_newton_cg.batch.direction.layout import layout_of
from torch_newton_cg.batch.rate import control
from torch_newton_cg.batch.rate.protocol import Evidence, Limits
from torch_newton_cg.batch.rate.scale import Scale, Weight
from torch_newton_cg.batch.rate.slope_rule import SlopeRule

NETWORK = Scale(first=1e-3, ceiling=0.02, in_layers=1.0)
NOISE = Evidence(
    slope=1.0, steps=1, share=1.0, is_scheduled=True, noise=1.0, steadiness=0.0, fading=1.0
)


def after(steps, rule=None, **changes):
    rule = rule or SlopeRule.start(NETWORK, Limits())
    for _ in range(steps):
        rule = rule.after(replace(NOISE, **changes), Limits())
        assert rule.bounds[0] <= rule.rate <= rule.bounds[1]
    return rule


def test_a_slope_that_stays_negative_ends_at_the_ceiling():
    assert after(10_000, slope=-1e4).rate == pytest.approx(NETWORK.ceiling)


def test_steady_progress_doubles_the_ceiling_only_while_it_lasts():
    steady = after(10_000, slope=-1e4, noise=0.0, steadiness=1.0)
    assert steady.rate == pytest.approx(2 * NETWORK.ceiling)
    assert after(30, steady, slope=-1e4).rate == pytest.approx(NETWORK.ceiling, rel=1e-3)


def test_a_slope_that_stays_positive_lowers_the_rate_only_as_a_fourth_root():
    early = after(1000, slope=1e4)
    assert early.rate > NETWORK.first / 20
    assert after(15_000, early, slope=1e4).rate == pytest.approx(early.rate / 2, rel=0.01)


def test_a_model_of_tables_keeps_its_highest_rate():
    top = after(10, SlopeRule.start(replace(NETWORK, in_layers=0.0), Limits()), slope=-1.0)
    assert after(1000, top).rate >= top.rate > NETWORK.first


@pytest.mark.parametrize(("noise", "share"), [(0.0, 1.0), (1.0, 0.1)])
def test_with_no_schedule_only_noise_decays_the_rate(noise, share):
    rate = after(9900, slope=-1e4, noise=noise, is_scheduled=False).rate
    assert rate == pytest.approx(share * NETWORK.ceiling, rel=1e-3)


@pytest.mark.parametrize("idle", [{"slope": 0.0}, {"share": 0.0}])
def test_steps_that_tell_nothing_do_not_age_the_rule(idle):
    waited = after(3000, is_scheduled=False, **idle)
    assert after(20, waited, slope=-1.0).rate == pytest.approx(after(20, slope=-1.0).rate)


def test_the_ceiling_fades_with_the_gradients_but_not_to_zero():
    top = after(500, slope=-100.0)
    assert after(1, top, slope=-1.0, fading=0.5).rate == pytest.approx(NETWORK.ceiling / 2)
    assert after(1, top, slope=-1.0, fading=0.0).rate > NETWORK.ceiling / 100


def scale_of(model):
    sizes = ((p.shape, p.square().mean().sqrt().item()) for p in model.parameters())
    return Scale.of([Weight(layout_of(shape), size) for shape, size in sizes])


def test_a_large_model_starts_low_and_has_a_low_ceiling():
    small, large = (scale_of(mlp(n, n, n)) for n in (64, 3000))
    assert large.first == pytest.approx(4.7e-4, rel=0.02)
    assert small.first > 5 * large.first
    assert small.ceiling == pytest.approx(0.4 / (3 * 64) ** 0.5, rel=0.02)
    assert scale_of(nn.Linear(64, 64)).ceiling == 10


def test_an_adapter_that_starts_at_zero_has_the_ceiling_of_any_other():
    adapter = mlp(384, 8, 384)
    usual = scale_of(adapter)
    nn.init.zeros_(adapter[-1].weight)
    assert scale_of(adapter).ceiling == pytest.approx(usual.ceiling, rel=0.02)


def test_another_rule_can_take_its_place(monkeypatch):
    @dataclass(frozen=True)
    class Halving:
        rate: float
        bounds = (0.0, 1.0)

        def after(self, evidence, limits):
            return Halving(self.rate / 2)

    monkeypatch.setattr(control, "start_rule", lambda scale, limits: Halving(0.5))
    assert train(mlp(16, 8, 3), epochs=1).report.rate == 2**-8
