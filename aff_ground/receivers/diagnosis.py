"""Whether the packets fit the formation file: what the estimator makes of them, and what it could never see."""

import heapq
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from aff_ground.offline.threads import one_blas_thread
from aff_ground.receivers.aids import with_spans
from aff_ground.receivers.finding import Finding
from aff_ground.tables.aids import AidRows, with_aids
from aff_onboard.channels import Channels
from aff_onboard.epoch import Epoch
from aff_onboard.errors import InputError
from aff_onboard.estimate import Estimate, Mode
from aff_onboard.estimation import make_estimator
from aff_onboard.formation import Formation
from aff_onboard.live.notices import UntestedDesign
from aff_onboard.messages import Packet
from aff_onboard.tags import Part, joined

MAX_EPOCHS = 3000  # minutes of data, and seconds of work
_SAME_DISTANCE_M = 1e-3  # no more than a survey's error, which the estimator cannot see either


def diagnose(channels: Channels, streams: list[list[Packet]], untested: UntestedDesign) -> list[Finding]:
    """`streams` has the packets of every craft that sends any."""
    try:
        estimator = make_estimator(channels.formation, "coupled")
    except InputError as error:
        return [Finding("", "solution", False, str(error))]
    last: Estimate | None = None
    count, most, solved, causes = 0, 0, set[int](), dict[int, str]()
    with one_blas_thread():
        for epoch in itertools.islice(_epochs(channels, streams), MAX_EPOCHS):
            last, count = estimator.step(epoch), count + 1
            untested.note(last)
            solved |= {craft for craft, mode in enumerate(last.modes) if mode is not Mode.NONE}
            # The cause at a partial epoch, as a stream's last may be, would be only that it is partial.
            heard = 0 if epoch.satellites is None else len(np.unique(epoch.satellites["craft"]))
            if (measured := int(np.isfinite(epoch.range_m).sum()) + heard) >= most:
                most, causes = measured, last.causes
    if last is None:
        return []
    findings = [Finding(w.craft, w.key or "formation", False, w.cause) for w in last.warnings]
    never = {name: causes.get(craft) or "" for craft, name in enumerate(channels.names) if craft not in solved}
    for cause in dict.fromkeys(never.values()):
        crafts = ", ".join(name for name in never if never[name] == cause)
        findings.append(Finding(crafts, "solution", False, f"none in {count} epochs" + f": {cause}" * bool(cause)))
    modes = ", ".join(f"{name} {mode}" for name, mode in zip(channels.names, last.modes, strict=True))
    return findings or [Finding("", "formation", True, f"no warning stands after {count} epochs; {modes}")]


def _epochs(channels: Channels, streams: list[list[Packet]]) -> Iterator[Epoch]:
    packets = list(heapq.merge(*(_onward(with_spans(own)) for own in streams), key=lambda packet: packet.time_ns))
    epochs = joined(
        channels, (_part(channels, p) for p in packets if (p.values.size or p.measures) and not p.is_fix_alone)
    )
    if not (aided := [(p.time_ns, p.source, p.aids) for p in packets if p.aids is not None]):
        return epochs
    time_ns, craft, values = (np.array(column) for column in zip(*aided, strict=True))
    return with_aids(epochs, AidRows(Path("the aids"), time_ns, craft, values), channels)


def _onward(packets: list[Packet]) -> Iterator[Packet]:
    """For as long as their time goes forward."""
    for number, packet in enumerate(packets):
        if number and packet.time_ns <= packets[number - 1].time_ns:
            return
        yield packet


def _part(channels: Channels, packet: Packet) -> Part:
    values = np.full((len(packet.values), len(channels)), np.nan)
    values[:, channels.received_by[packet.source]] = packet.values
    return Part(packet.time_ns, values, packet.satellites)


def unseen_swaps(formation: Formation, name: str) -> Iterator[Finding]:
    """The pairs of a craft's receivers whose swap leaves every distance between its antennas as it was."""
    craft = formation.craft[name]
    if craft.star_tracker is not None or not craft.receivers:  # its attitude does not rest on those antennas
        return
    antennas_m = np.array([*craft.receivers, *craft.transmitters])
    distance_m = np.linalg.norm(antennas_m[:, None] - antennas_m, axis=2)
    for one, other in itertools.combinations(range(len(craft.receivers)), 2):
        if (np.abs(np.delete(distance_m[one] - distance_m[other], (one, other))) <= _SAME_DISTANCE_M).all():
            text = f"a swap of receivers {one + 1} and {other + 1} cannot be seen in this layout"
            yield Finding(name, "symmetry", True, f"{text}, and gives a wrong attitude; trace those cables")
