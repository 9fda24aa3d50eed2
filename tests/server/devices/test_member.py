import pytest

from mecfl.common._cost.profile import Profile
from mecfl.common._cost.work import decide
from mecfl.common._settings.compose import compose
from mecfl.common._settings.schema import Config
from mecfl.server._records.round_rows import rows_of
from mecfl.server._scheduling.members import Member
from mecfl.server._setup import Setup

PROFILE = Profile(
    name="near", cpu_hz=1e9, budget_j=5, tx_power_w=0.2, cycles_per_byte=10, capacitance=1e-26,
    samples=100, max_offload=50, exposed=50, spent_j=7,
)  # fmt: skip
MEMBER = Member(PROFILE, -100, exposed_before=30, processed=250)


@pytest.mark.parametrize(
    ("samples", "exposed", "exposed_before", "place"),
    [(100, 50, 30, 250), (100, 60, 30, 250), (200, 50, 30, 0), (80, 40, 20, 0), (20, 10, 0, 0)],
)
def test_a_member_returns_with_other_data(samples, exposed, exposed_before, place):
    back = MEMBER.returned(PROFILE.model_copy(update={"samples": samples, "exposed": exposed}))
    assert (back.exposed_before, back.place, back.processed) == (exposed_before, place, 250)


def test_joules_count_once_however_often_a_member_is_greeted():
    profile = PROFILE.model_copy(update={"spent_j": 10})
    assert MEMBER.returned(profile).returned(profile).unreported_j == 3


def test_unreported_joules_are_charged_once_even_if_the_device_is_never_selected():
    settings = ["selection=best_channel", "selection.count=1", "policy=fedavg"]
    sizes = ["cost.sample_bytes=785", "cost.model_bytes=31400"]
    scheduler = Setup.of(Config.model_validate(compose(settings + sizes))).scheduler()
    scheduler.members["near"] = MEMBER
    scheduler.members["far"] = Member(
        PROFILE.model_copy(update={"name": "far"}), -110, unreported_j=3
    )
    for round_, unreported_j in ((1, 3), (2, 0)):
        plan = scheduler.plan(round_)
        totals, rows = rows_of(scheduler.settle(plan, decide(plan.cell, plan.terms)))
        assert totals.energy_j == rows[-1]["energy_j"] + unreported_j
        assert (totals.devices, totals.left_out) == (1, "1 not_selected")
        assert sum(row["unreported_j"] for row in rows) == unreported_j
