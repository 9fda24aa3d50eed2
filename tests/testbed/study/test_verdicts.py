
import pytest

from mecfl.testbed._study.standings import standings
from mecfl.testbed._study.verdicts import verdict


@pytest.mark.parametrize(
    ("times", "said"),
    [
        ({"a": [1, 1.2], "b": [2, 2.4]}, "a wins on time: b, the next, takes 2.00 times"),
        ({"a": [1, 2.1], "b": [2, 2.4]}, "its lead over b may be luck"),
        ({"a": [1, 1.1, 1.2], "b": [3.6, 3, 1.9]}, "its lead over b may be luck"),
        ({"a": [1, None], "b": [2, 2.4]}, "missed the target on some seeds"),
        ({"a": [1], "b": [2]}, "one seed shows no spread"),
        ({"a": [None, None], "b": [2, 2.4]}, "b wins, as the only method"),
    ],
)
def test_a_winner_is_called_only_where_the_interval_of_its_lead_is_clear(times, said):
    rows = [{"method": m, "reached": bool(t), "time_s": t} for m, own in times.items() for t in own]
    assert said in verdict(standings(rows, "time"), "time")
