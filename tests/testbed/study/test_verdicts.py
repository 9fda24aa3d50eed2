import pytest

from mecfl.testbed._study.gains import Gain
from mecfl.testbed._study.standings import standings
from mecfl.testbed._study.verdicts import gain_sentence, other_costs, verdict


@pytest.mark.parametrize(
    ("times", "said"),
    [
        ({"a": [1, 1.2], "b": [2, 2.4]}, "a wins on time: b, the next, takes 2.00 times"),
        ({"a": [1, 2.1], "b": [2, 2.4]}, "its lead over b may be luck"),
        ({"a": [1, 1.1, 1.2], "b": [3.6, 3, 1.9]}, "its lead over b may be luck"),
        ({"a": [1, None], "b": [2, 2.4]}, "missed the target on some seeds"),
        ({"a": [1, 2], "b": [1, 2]}, "No winner: a and b tie."),
        ({"a": [1], "b": [2]}, "one seed shows no spread"),
        ({"a": [None, None], "b": [2, 2.4]}, "b wins, as the only method"),
    ],
)
def test_a_winner_is_called_only_where_the_interval_of_its_lead_is_clear(times, said):
    rows = [{"method": m, "reached": bool(t), "time_s": t} for m, own in times.items() for t in own]
    assert said in verdict(standings(rows, "time"), "time")


def test_equal_costs_are_no_lead():
    rows = [{"method": m, "reached": True, "time_s": 1, "total_j": 16.6} for m in "ab"]
    (said,) = other_costs(standings(rows, "time"), "time", str)
    assert said == "a and b take the least energy: 16.6 J each."


def test_a_small_ratio_is_not_shown_as_zero():
    gain = Gain("a", "b", 0.9, gain=0.004, low=0.003, high=0.005, energy_share=0.002)
    said = gain_sentence(gain, "time", "the baseline", str)
    assert "0.004 in time (95% interval 0.003 to 0.005), on 0.002 of the energy" in said
