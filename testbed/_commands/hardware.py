"""`mecfl hardware`: the processors and links, and what the chosen model costs on each."""

import textwrap
from collections import defaultdict
from typing import Annotated

from pydantic import BeforeValidator

from ...common._data.load import training_set
from ...common._errors import InputError
from ...common._learning.compression import Codec
from ...common._learning.model_work import step_work
from ...common._lines import say
from ...common._machines.entry import Entry
from ...common._machines.link import LINKS, Link, read_link
from ...common._machines.processor import PROCESSORS, RateProfile, read_profile
from ...common._settings.fields import Section, StepWork, Text, validate
from ...common._settings.learning import (
    CompressionConfig,
    DataConfig,
    ModelConfig,
    PartitionConfig,
    TrainConfig,
    as_list,
)
from ...common._text.names import printable
from .._calibration.chosen import chosen_model
from .._output import figure
from .arguments import Request

_WIDTH = 100


class _HardwareSettings(Section):
    profiles: Annotated[list[Text], BeforeValidator(as_list)] = []  # noqa: RUF012
    links: Annotated[list[Text], BeforeValidator(as_list)] = []  # noqa: RUF012
    sources: bool = True
    data: DataConfig
    partition: PartitionConfig
    model: ModelConfig
    train: TrainConfig
    compression: CompressionConfig = CompressionConfig()


def main(request: Request) -> None:
    used = {
        key: value
        for key, value in request.settings.items()
        if key in _HardwareSettings.model_fields
    }
    settings = validate(_HardwareSettings, used)
    profiles = [_with_rates(one) for one in dict.fromkeys([*PROCESSORS.names, *settings.profiles])]
    links = [read_link(one, "links") for one in dict.fromkeys([*LINKS.names, *settings.links])]
    data = training_set(settings.data, hold_out=False, division=settings.partition)
    model = chosen_model(settings.model, settings.train, settings.data, data)
    work = step_work(model.learner)
    packing = model.learner.model.packing
    upload_bytes = Codec(settings.compression, packing.sizes, packing.is_trainable).size

    if settings.sources:  # they come first, so that the answer stays on the screen
        for entry in [*profiles, *links]:
            _show_sources(entry)
    shape = " x ".join(map(str, model.spec.shape))
    name = settings.model.target or settings.model.name
    task = "for regression" if model.spec.target else f"in {len(model.spec.classes)} classes"
    say(f"Model: {name}, on samples of {shape} {task}")
    say(f"Work: {', '.join(f'{kind} {count:,}' for kind, count in work if count)}")
    say(f"\nA batch of {settings.train.batch_size} at the full clock, modelled:")
    _show_table([_batch_row(profile, work) for profile in profiles])
    say(f"\nAn upload of {upload_bytes:,} bytes with the link to itself, modelled:")
    _show_table([_upload_row(link, upload_bytes) for link in links])


def _with_rates(choice: str) -> RateProfile:
    profile = read_profile(choice, "profiles")
    if not isinstance(profile, RateProfile):
        raise InputError(
            f"profiles={choice} has format 1, which holds the speed of one model only; "
            "run `mecfl calibrate` on that machine again"
        )
    return profile


def _batch_row(profile: RateProfile, work: StepWork) -> dict[str, str]:
    batch_s = profile.batch_s(work)
    assumed_s = sum(part for key, part in profile.parts_s(work).items() if key in profile.assumed)
    power = " (assumed power)" if "train_w" in profile.assumed else ""
    return {
        "Processor": profile.name,
        "Seconds": figure(batch_s),
        "Of those, assumed": f"{assumed_s / batch_s:.0%}",
        "Joules above idle": figure(profile.train_w * batch_s) + power,
        "Joules with idle": figure((profile.train_w + profile.idle_w) * batch_s),
    }


def _upload_row(link: Link, size_bytes: int) -> dict[str, str]:
    power = " (assumed power)" if "send_w" in link.assumed else ""
    return {
        "Link": link.name,
        "Seconds": figure(link.upload_s(size_bytes)),
        "Round trip, s": figure(link.round_trip_s),
        "Joules to send": figure(link.upload_j(size_bytes)) + power,
        "Joules of the tail, at most": figure(link.tail_w * link.tail_s),
    }


def _show_table(rows: list[dict[str, str]]) -> None:
    titles = {title: title for title in rows[0]}
    widths = {title: max(len(row[title]) for row in [titles, *rows]) for title in titles}
    for row in [titles, *rows]:
        say("  " + "   ".join(row[title].ljust(widths[title]) for title in titles).rstrip())


def _show_sources(entry: Entry) -> None:
    by_source = defaultdict(list)
    for key, value in entry.constants.items():
        by_source[entry.sources[key]].append(f"{key}={value:.4g}")
    say(f"{entry.name}: {printable(entry.description)}".removesuffix(": "))
    for source, constants in by_source.items():
        line = f"{', '.join(constants)}: {printable(source)}"
        lines = textwrap.wrap(
            line, _WIDTH, initial_indent="  ", subsequent_indent="      ", break_on_hyphens=False
        )
        say("\n".join(lines))
    say("")
