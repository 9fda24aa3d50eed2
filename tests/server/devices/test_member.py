import pytest

from mecfl.common._cost.profile import Hardware, Profile
from mecfl.common._cost.work import decide
from mecfl.common._settings.compose import compose
from mecfl.common._settings.fields import validate
from mecfl.common._settings.resources import DeviceRow
from mecfl.common._settings.schema import Config
from mecfl.server._records.member import Member
from mecfl.server._setup import Setup

HARDWARE = Hardware(cpu_hz=1e9, budget_j=5, tx_power_w=0.2, cycles_per_byte=10, capacitance=1e-26)
PROFILE = Profile(hardware=HARDWARE, samples=100, max_offload=50, exposed=50, spent_j=7)
ROW = DeviceRow(name="pi", gain_db=-100, cpu_ghz=1, budget_j=5)
MEMBER = Member(0, ROW, PROFILE, exposed_before=30, processed=250)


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
    scheduler = Setup.of(validate(Config, compose(settings + sizes))).scheduler()
    scheduler.members["near"] = MEMBER
    scheduler.members["far"] = Member(
        1, ROW.model_copy(update={"gain_db": -110}), PROFILE, unreported_j=3
    )
    for round_, unreported_j in ((1, 3), (2, 0)):
        allocation = scheduler.allocate(round_)
        totals = scheduler.close_round(allocation, decide(allocation.cell, allocation.terms))
        rows = allocation.records
        assert totals.energy_j == rows["near"].energy_j + unreported_j
        assert (totals.devices, totals.left_out) == (1, "1 not_selected")
        assert sum(row.unreported_j for row in rows.values()) == unreported_j
