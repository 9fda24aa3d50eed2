"""When a run is over."""

from collections.abc import Sequence

from ..common._cost.work import NOT_SELECTED
from ..common._settings.schema import Config
from ._records.rows import RoundRecord
from ._records.run_folder import RunFolder

HOLD_ROUNDS = 3  # an accuracy counts as reached once it has held for this many tests
_REFUSALS = 5
_STALLED_ROUNDS = 20  # a selection or a policy may skip fewer than this in a row
_LASTING = {"no_samples", "empty_battery", "privacy_spent"}  # no later round changes these
_LASTING_IF_STATIC = {"outage", "no_energy", "no_band", NOT_SELECTED}


def stop_reason(folder: RunFolder, config: Config, scripted_until: int = 0) -> str | None:
    """While a script has changes to come, a run that has settled or stalled goes on."""
    rounds, stop = folder.rounds, config.stop
    is_steady = len(rounds) > scripted_until
    tested = rounds[-HOLD_ROUNDS * config.evaluate.every :]
    if not folder.is_plan:
        tested = [record for record in tested if record.loss is not None]
    reasons = {
        "accuracy": stop.accuracy and holds(tested[-HOLD_ROUNDS:], stop.accuracy),
        "batteries": rounds and _ran_out(rounds, config, is_steady),
        "stalled": is_steady and _has_stalled(rounds, config),
        "converged": is_steady and stop.epsilon is not None and _has_settled(tested, stop.epsilon),
        "time": stop.time_s and folder.totals.sums["time_s"] >= stop.time_s,
        "rounds": len(rounds) >= config.rounds,
        "privacy": rounds and rounds[-1].unspent_devices == 0,
    }
    return next((reason for reason, applies in reasons.items() if applies), None)


def surely_goes_on(record: RoundRecord, config: Config) -> bool:
    """Whether another round follows this one, whatever its test shows."""
    stop = config.stop
    has_rule = (stop.accuracy, stop.epsilon, stop.time_s) != (None, None, None)
    has_worked = record.devices > 0 and not record.is_idle
    is_last = record.round >= config.rounds or record.unspent_devices == 0
    return has_worked and not (has_rule or is_last)


def may_end_untested(record: RoundRecord, folder: RunFolder, config: Config) -> bool:
    """Whether this round may be the last, although no test is planned for it."""
    most_s = config.stop.time_s
    is_late = most_s is not None and folder.totals.sums["time_s"] + record.time_s >= most_s
    return is_late or not record.devices or record.is_idle or record.unspent_devices == 0


def holds(rounds: Sequence[RoundRecord], accuracy: float) -> bool:
    return len(rounds) == HOLD_ROUNDS and all((r.score or 0) >= accuracy for r in rounds)


def _ran_out(rounds: Sequence[RoundRecord], config: Config, is_steady: bool) -> bool:
    """On a static channel, a selection that keeps refusing all who are left will not relent."""
    if not is_steady:
        return not rounds[-1].devices and rounds[-1].absences == {"empty_battery"}
    refuses = len(rounds) >= _REFUSALS and all(r.ran_out(NOT_SELECTED) for r in rounds[-_REFUSALS:])
    return rounds[-1].ran_out() or (refuses and config.channel.name == "static")


def _has_stalled(rounds: Sequence[RoundRecord], config: Config) -> bool:
    last = rounds[-_STALLED_ROUNDS:]
    return len(last) == _STALLED_ROUNDS and all(_is_hopeless(record, config) for record in last)


def _is_hopeless(record: RoundRecord, config: Config) -> bool:
    """Whether nothing happened in the round, for reasons that neither chance nor time removes."""
    if not record.is_idle:
        return False
    if record.devices and config.offload.max_exposure == 0:
        return True  # its devices train nothing, and none may ever send a sample
    lasting = set(_LASTING)
    if config.channel.name == "static":
        lasting |= _LASTING_IF_STATIC
    if config.dropout == 1:
        lasting.add("dropped")
    return record.absences <= lasting


def _has_settled(rounds: Sequence[RoundRecord], epsilon: float) -> bool:
    """Algorithm 1's last line: loss and round time have both settled. A plan has only the time."""
    if len(rounds) < 2:
        return False
    before, now = rounds[-2:]
    change = max(abs(now.time_s - before.time_s), abs((now.loss or 0) - (before.loss or 0)))
    # An empty round changes nothing either, and two that wait for a deadline last as long.
    has_worked = now.devices > 0 and not now.is_idle
    return change <= epsilon and has_worked and not now.waited_for_deadline
