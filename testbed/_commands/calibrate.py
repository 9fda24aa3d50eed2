"""`mecfl calibrate`: measure this machine, and save its profile."""

import logging
import time
from typing import Annotated, Literal

from pydantic import Field, field_validator

from ...client._hardware.clock import Cpufreq
from ...client._hardware.metering import Reading, metered
from ...client._hardware.meters import METERS, Meter, NoMeterError
from ...client._hardware.throttling import causes, throttle_flags
from ...common._cores import cores
from ...common._data.load import training_set
from ...common._errors import InputError
from ...common._files import write_atomically
from ...common._learning.seeding import use_threads
from ...common._lines import say
from ...common._machines.entry import ASSUMED
from ...common._machines.processor import MeterName, RateProfile, read_profile
from ...common._settings.fields import (
    Exponent,
    IdleW,
    Name,
    PowerW,
    Seconds,
    Section,
    Threads,
    UserPath,
    validate,
)
from ...common._settings.learning import DataConfig, ModelConfig, TrainConfig, path_implies_own
from .._calibration import host
from .._calibration.chosen import chosen_model
from .._calibration.probes import PROBES
from .._calibration.timing import TimedModel, measured_speed, probe_trials, take_turns
from .arguments import Request

_LEAST_BUSY_W = 0.05
_CHECK_SHARE = 0.1  # of `seconds`, for timing the chosen model
_LEAST_CORE_SHARE = 0.8

_log = logging.getLogger(__name__)


class _CalibrateSettings(Section):
    out: UserPath
    seconds: Annotated[float, Field(gt=0, le=600)]
    meter: Literal[MeterName, "none"] | None
    busy_w: PowerW | None
    tx_power_w: PowerW
    sysfs: UserPath
    train: TrainConfig
    data: DataConfig
    model: ModelConfig
    # These have defaults here too, since a user's copy of an earlier calibrate.yaml lacks them.
    name: Name | None = None
    threads: Threads | None = None
    idle_w: IdleW | None = None
    exponent: Exponent = 1.7
    round_s: Seconds = 0.02

    _own_data = field_validator("data", mode="before")(path_implies_own)


class _Constants:
    """A profile's constants as they are found, each with its source."""

    def __init__(self) -> None:
        self.values: dict[str, float] = {}
        self.sources: dict[str, str] = {}

    def add(self, key: str, value: float, source: str) -> None:
        self.values[key] = value
        self.sources[key] = source


def main(request: Request) -> None:
    settings = validate(_CalibrateSettings, request.settings)
    _check_out(settings)
    data = training_set(settings.data, hold_out=False)
    batch_size = min(settings.train.batch_size, len(data))
    train = settings.train.model_copy(update={"batch_size": batch_size})
    model = chosen_model(settings.model, train, settings.data, data)
    use_threads(threads := settings.threads or cores())
    board = host.catalogue_board(settings.sysfs)
    chosen = TimedModel(model.learner, model.data, batch_size)
    probes = probe_trials()
    constants = _Constants()
    _add_clock(constants, settings)
    meter_name, meter = _find_meter(settings)

    seconds = max(settings.seconds, 1.1 * meter.least_s if meter else 0)
    with metered(meter) as idle:
        time.sleep(seconds if meter else 0)
    cpu_before_s = time.thread_time()
    with metered(meter) as busy:
        take_turns(probes, seconds)
    core_share = (time.thread_time() - cpu_before_s) / busy.seconds
    if core_share < _LEAST_CORE_SHARE and threads == 1:  # with more, it may wait for the others
        _log.warning(
            "training got only %.0f%% of a core, and the profile has that speed. "
            "Unless that is usual here, stop other programs and calibrate again",
            100 * core_share,
        )
    chosen.run(_CHECK_SHARE * seconds)

    speed = measured_speed(probes)
    is_metered = _add_power(constants, _without_meter(settings, board, threads), idle, busy)
    constants.add("threads", threads, "mecfl calibrate")
    for key in ("exponent", "round_s", "tx_power_w"):
        constants.add(key, getattr(settings, key), ASSUMED)
    profile = validate(
        RateProfile,
        {
            "format": 3,
            "name": settings.name or settings.out.stem[:64],
            "description": f"{threads} core(s) of {host.cpu_name()}",
            "fixed_s": speed.fixed_s,
            "rates": speed.rates,
            "meter": meter_name if is_metered else None,
            "sources": speed.sources | constants.sources,
            **constants.values,
        },
        "the profile's ",
    )
    _report_speed(profile, chosen, settings)
    write_atomically(settings.out, profile.to_json())
    say(f"Saved. Use it with: mecfl device join=NAME.join profile={settings.out}")
    if board:
        _compare_with(board, [*probes, chosen], threads)


def _check_out(settings: _CalibrateSettings) -> None:
    if not settings.out.parent.is_dir():
        raise InputError(f"out={settings.out}: there is no such folder")
    if settings.out.exists():
        try:
            read_profile(settings.out)
        except InputError:
            raise InputError(
                f"out={settings.out} exists and is not a profile; choose another, or remove it"
            ) from None


def _add_clock(constants: _Constants, settings: _CalibrateSettings) -> None:
    try:
        cpufreq = Cpufreq(settings.sysfs)
    except InputError as error:
        say(f"Clock: {error}")
        cpu_hz, source = host.stated_clock()
        constants.add("cpu_hz", cpu_hz, source)
        constants.add("min_hz", cpu_hz, f"{ASSUMED}: no way to lower the clock was found")
        return
    min_hz = cpufreq.lowest * cpufreq.top_hz
    first = "" if cpufreq.may_write else f"run `{cpufreq.how_to_allow}`, and "
    say(
        f"Clock: cpufreq, {min_hz / 1e9:.2f} to {cpufreq.top_hz / 1e9:.2f} GHz. "
        f"To use it, {first}give the device cpufreq=true"
    )
    constants.add("cpu_hz", cpufreq.top_hz, "cpufreq")
    constants.add("min_hz", min_hz, "cpufreq")


def _without_meter(
    settings: _CalibrateSettings, board: RateProfile | None, threads: int
) -> _Constants:
    """The owner's powers, or else the catalogue's for this board, or else round numbers."""
    powers = _Constants()
    for key, own, usual in (("idle_w", settings.idle_w, 3.0), ("train_w", settings.busy_w, 5.0)):
        if own is None and board:
            share = min(threads / board.threads, 1) if key == "train_w" else 1
            source = f"{ASSUMED} from the catalogue's {board.name}"
            powers.add(key, share * getattr(board, key), source)
        else:
            powers.add(key, usual if own is None else own, ASSUMED)
    return powers


def _add_power(constants: _Constants, assumed: _Constants, idle: Reading, busy: Reading) -> bool:
    """Gives whether the meter worked."""
    constants.values |= assumed.values
    constants.sources |= assumed.sources
    busy_w = assumed.values["train_w"]
    if idle.joules is None or busy.joules is None:
        say(
            f"Power, {assumed.sources['train_w']}: {assumed.values['idle_w']:g} W idle (idle_w), "
            f"{busy_w:g} W more while training (busy_w)"
        )
        return False
    source = "measured by mecfl calibrate, with the machine's meter"
    idle_w = idle.joules / idle.seconds
    train_w = busy.joules / busy.seconds - idle_w
    say(f"Power, measured: {idle_w:.2f} W idle, {train_w:.2f} W more while training")
    constants.add("idle_w", idle_w, source)
    if train_w < _LEAST_BUSY_W:
        say(f"Power, assumed: {busy_w:g} W above idle while training (busy_w)")
    else:
        constants.add("train_w", train_w, source)
    return True


def _compare_with(board: RateProfile, timed: list[TimedModel], threads: int) -> None:
    say(
        f"\nA batch on {threads} core(s) here, and on {board.threads} of the modelled {board.name}:"
    )
    say(f"  {'Model':38}{'Measured (ms)':>14}{'Modelled (ms)':>15}{'Ratio':>7}")
    for name, one in zip(
        [*(probe.name for probe in PROBES), "the chosen model"], timed, strict=True
    ):
        measured_ms, modelled_ms = 1000 * one.batch_s, 1000 * board.batch_s(one.work)
        say(f"  {name:38}{measured_ms:14.2f}{modelled_ms:15.2f}{measured_ms / modelled_ms:7.2f}")
    if slowed_by := causes(throttle_flags(), at_start=0):
        say(f"Since its start, this board has been slowed by {' and '.join(sorted(slowed_by))}.")


def _report_speed(profile: RateProfile, chosen: TimedModel, settings: _CalibrateSettings) -> None:
    rates = ", ".join(f"{kind} {rate:.3g}" for kind, rate in profile.rates)
    say(f"Speed, measured: {1000 * profile.fixed_s:.3g} ms a batch, and in a second: {rates}")
    say(
        f"A batch of {chosen.batch_size} on {settings.model.target or settings.model.name}"
        f": {1000 * profile.batch_s(chosen.work):,.3f} ms predicted, "
        f"{1000 * chosen.batch_s:,.3f} ms measured"
    )


def _find_meter(settings: _CalibrateSettings) -> tuple[MeterName | None, Meter | None]:
    found: list[tuple[MeterName, Meter]] = []
    for name, kind in METERS.items():
        if settings.meter in (None, name):
            try:
                (meter := kind(settings.sysfs)).power_w()
            except NoMeterError as error:
                if settings.meter:
                    raise InputError(f"meter={name}: {error}") from None
                say(f"Meter {name}: {error}")
            else:
                say(f"Meter {name}: {'works too' if found else 'in use'}")
                found.append((name, meter))
    return found[0] if found else (None, None)
