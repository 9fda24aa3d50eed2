"""`offload`: a node decides on delta and gamma, and sends those samples to the edge."""

import math
from collections.abc import Sized
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np
from flwr.app import Context, Message
from torch.utils.data import Dataset, Subset

from ...common._array import Array
from ...common._cost.profile import Profile
from ...common._cost.work import decide
from ...common._cost.workload import Workload
from ...common._errors import InputError
from ...common._protocol import messages
from ...common._protocol.messages import Instruction
from ...common._protocol.samples import Packed, form_of
from ...common._protocol.wrapped import Offer, OffloadDecision
from ...common._seeds import generator
from ...common._settings.fields import user_path
from .._offload.exposure import Cap, max_offload
from .._offload.record import DiskRecord, Fingerprints, RunRecord
from .._offload.sender import Sender
from .._offload.uplink import Uplink
from .mod import CALL, Call

_LOOPBACK = "127.0.0.1"
_TIMEOUT_S = 3600  # as long as Flower's strategies wait for a reply


def offload(
    dataset: Dataset[Any], message: Message, context: Context, max_exposure: float = 0.0
) -> Subset[Any]:
    """Send some of the samples to the edge, raw, and give those to train on, which are never none.

    Call it once in the handler for training, with a data set of (tensor, label) pairs or of dicts.
    `max_exposure` is the share of its positions that may ever leave. The lowest of it, the server's
    `offload.max_exposure` and the node config's `mecfl-max-exposure` holds. Samples go only to the
    node config's `mecfl-edge`, or else to this machine. Under `policy=fedavg` nothing leaves.
    """
    if (call := CALL.get()) is None:
        raise InputError("mecfl.offload needs the mod: ClientApp(mods=[mecfl.energy_mod])")
    if call.offload:
        raise InputError("mecfl.offload may be called only once for each message")
    if not (isinstance(dataset, Sized) and len(dataset)):
        raise InputError("mecfl.offload needs a data set that has a length and a sample")
    owners_cap = context.node_config.get("mecfl-max-exposure", 1)
    share = min(_share("max_exposure", max_exposure), _share("mecfl-max-exposure", owners_cap))
    if not call.from_server:
        return Subset(dataset, range(len(dataset)))
    if messages.text(call.from_server, "version") != messages.PROTOCOL:
        raise InputError("the server has another version of mecfl; install the same on both")
    with call.work.paused() if call.work else nullcontext():
        return Subset(dataset, _offload(call, dataset, len(dataset), context, share).tolist())


def _share(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= 1:
        raise InputError(f"{name}={value!r}: must be a number from 0 to 1")
    return value


def _offload(
    call: Call, dataset: Dataset[Any], samples: int, context: Context, share: float
) -> Array:
    """Gives the positions that stay."""
    offer, form = messages.unpack(Offer, call.from_server), form_of(dataset[0])
    share = min(share, 1 if offer.max_exposure is None else offer.max_exposure)
    packed, uplink = Packed(form), Uplink(*_edge(context, offer.port), offer.authority)
    sender = Sender(packed, uplink, *_cap_and_record(call, context, share, samples, offer.seed))
    exposed_before, most = sender.exposed, min(sender.most, samples - 1)
    if problem := uplink.connect() if most else None:
        most = 0
        if "mecfl-edge" not in context.node_config:
            problem = "its node config names no mecfl-edge, and the edge is not on its machine"

    count, skipped, gamma, held = _decide(call, offer, _partition(context), samples, most)
    leaving = sender.choose(count, offer.round, reuse=offer.reuse)
    if len(leaving):
        packed.read(dataset, leaving[held:])
        call.sending = sender.send(offer.ticket, leaving, held, timeout_s=_TIMEOUT_S)

    kept = np.arange(samples) if offer.keeps_all else np.delete(np.arange(samples), leaving)
    if skipped := min(skipped, samples - len(leaving) - 1):
        draw = generator(offer.seed, "skip", str(_partition(context)), offer.round)
        kept = np.sort(draw.permutation(kept)[skipped:])
    call.offload = OffloadDecision(
        form=form,
        samples=samples,
        max_offload=most,
        exposed_before=exposed_before,
        exposed=sender.exposed,
        offloaded=len(leaving),
        skipped=skipped,
        gamma=gamma,
        problem=problem,
    )
    return kept


def _decide(
    call: Call, offer: Offer, partition: int, samples: int, most: int
) -> tuple[int, int, float | None, int]:
    """The samples to offload and to skip, gamma, and how many the edge has already."""
    if offer.first:
        delta, gamma = offer.first[partition % len(offer.first)]
        return min(round(delta * samples), most), 0, gamma, 0
    instruction = messages.unpack(Instruction, call.from_server)
    me = messages.unpack(Profile, call.from_server)
    me = me.model_copy(update={"samples": samples, "max_offload": most})
    cell = instruction.cell_of(me, messages.unpack(Workload, call.from_server))
    work = decide(cell, instruction.as_terms())
    gamma = work.gamma.item()
    gamma = None if math.isnan(gamma) else max(gamma, 1e-15)
    return work.offloaded.item(), work.skipped.item(), gamma, instruction.held


def _partition(context: Context) -> int:
    partition = context.node_config.get("partition-id")
    return partition if type(partition) is int else context.node_id


def _edge(context: Context, port: int) -> tuple[str, int]:
    """The owner names the host, and may name the port too, if that is mapped."""
    named = str(context.node_config.get("mecfl-edge", _LOOPBACK))
    try:
        parts = urlsplit(
            f"//[{named}]" if named.count(":") > 1 and "[" not in named else f"//{named}"
        )
        if parts.hostname and not parts.path:
            return parts.hostname, parts.port or port
    except ValueError:
        pass
    raise InputError(f"mecfl-edge={named!r}: must be the edge server's HOST, or HOST:PORT")


def _cap_and_record(
    call: Call, context: Context, share: float, samples: int, seed: int
) -> tuple[Cap, DiskRecord | RunRecord]:
    cap = Cap(share, seed, str(_partition(context)))
    if home := context.node_config.get("mecfl-home"):
        path = user_path(Path(str(home))) / "exposure" / "positions.bin"
        return cap, DiskRecord(path, Fingerprints.of_positions(samples))
    # Flower loses a node's state if its handler fails, so the same few must be all that can leave.
    allowed = np.zeros(samples, dtype=bool)
    allowed[
        generator(seed, "may leave", cap.name).permutation(samples)[: max_offload(samples, share)]
    ] = True
    call.state["positions"] = positions = max(samples, int(str(call.state.get("positions", 0))))
    return replace(cap, places=slice(samples), allowed=allowed), RunRecord(call.state, positions)
