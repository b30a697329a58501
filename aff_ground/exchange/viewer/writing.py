"""`aff foxglove`: transforms, poses, a scene, series and events, in the order of the flight's own time."""

import io
import re
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import Any

import foxglove
import numpy as np
from foxglove import channels
from foxglove import messages as fox

from aff_ground.exchange.flights import Source
from aff_ground.exchange.viewer import scene
from aff_ground.exchange.viewer.kind import METADATA
from aff_ground.exchange.viewer.series import Series
from aff_ground.tables.destination import write_file
from aff_ground.tables.poses import Poses
from aff_onboard.arrays import NS_PER_S
from aff_onboard.errors import InputError
from aff_onboard.estimate import Event
from simulator.tables.cells import format_time

_ROOT = "formation"
_LATEST_NS = 2**32 * NS_PER_S - 1  # a timestamp's seconds are 32 bits, unsigned
_GOOD_NEWS = ("acquired", "fix")


class _Drawn:
    """The estimates, or the truth."""

    def __init__(self, side: str, poses: Poses, source: Source, context: foxglove.Context) -> None:
        self._side, self._poses, self._topics = side, poses, _topic_names(poses.names)
        self.row_at = {time_ns: row for row, time_ns in enumerate(poses.time_ns.tolist())}
        self._scene = channels.SceneUpdateChannel(f"/scene/{side}", context=context)
        self._places = [channels.PoseInFrameChannel(f"/{side}/{name}", context=context) for name in self._topics]
        crafts = source.formation.craft if source.formation else {}
        self._shapes = cache(lambda name, mode, turned: scene.shapes(name, crafts.get(name), mode, turned))

    def log(self, time_ns: int, stamp: fox.Timestamp) -> list[fox.FrameTransform]:
        """The whole scene goes with every epoch, since a viewer that seeks reads only each topic's last message."""
        row, fields = self.row_at[time_ns], self._poses.fields
        transforms, entities, gone = [], [], []
        for craft, name in enumerate(self._poses.names):
            position_m, xyzw = fields["position_m"][row, craft], fields["quaternion_xyzw"][row, craft]
            frame = f"{self._side}/{name}"
            mode = "truth" if self._side == "truth" else str(self._poses.modes[row, craft])
            if mode in ("", "none") or not np.isfinite(position_m).all():
                gone.append(fox.SceneEntityDeletion(timestamp=stamp, id=name))
                continue
            if not (has_attitude := bool(np.isfinite(xyzw).all())):
                xyzw = np.array([0.0, 0.0, 0.0, 1.0])
            turn: dict[str, Any] = {"translation": scene.vector(position_m), "rotation": scene.quaternion(xyzw)}
            transforms.append(fox.FrameTransform(timestamp=stamp, parent_frame_id=_ROOT, child_frame_id=frame, **turn))
            place = fox.PoseInFrame(timestamp=stamp, frame_id=_ROOT, pose=scene.pose(position_m, xyzw))
            self._places[craft].log(place, log_time=time_ns)
            shapes = self._shapes(name, mode, has_attitude)
            entities.append(fox.SceneEntity(timestamp=stamp, frame_id=frame, id=name, frame_locked=True, **shapes))
        self._scene.log(fox.SceneUpdate(deletions=gone, entities=entities), log_time=time_ns)
        return transforms


def write_view(source: Source, truth: Poses | None, out: Path) -> int:
    """Returns the number of epochs."""
    estimates = source.estimates.poses if source.estimates else None
    sides = {side: poses for side, poses in (("estimate", estimates), ("truth", truth)) if poses is not None}
    times_ns = np.unique(np.concatenate([poses.time_ns for poses in sides.values()])).tolist()
    if not 0 <= times_ns[0] <= times_ns[-1] <= _LATEST_NS:
        raise InputError(
            f"{source.path}: its times run from {format_time(times_ns[0])} to {format_time(times_ns[-1])} s, and a "
            f"viewer's from 0 to {_LATEST_NS // NS_PER_S}; shift the table's times into that range"
        )
    events: defaultdict[int, list[Event]] = defaultdict(list)
    for time_ns, event in source.estimates.events if source.estimates else ():
        events[time_ns].append(event)

    content, context = io.BytesIO(), foxglove.Context()
    with foxglove.open_mcap(content, context=context) as writer:
        writer.write_metadata(METADATA, {"source": source.path.name.encode(errors="replace").decode()})
        frames = channels.FrameTransformsChannel("/tf", context=context)
        journal = channels.LogChannel("/events", context=context)
        drawn = [_Drawn(side, poses, source, context) for side, poses in sides.items()]
        if estimates is not None:
            series, names = Series(source.formation, estimates, truth), _topic_names(estimates.names)
            plots = [foxglove.Channel(f"/accuracy/{name}", schema=series.schema(), context=context) for name in names]
        for time_ns in times_ns:
            stamp = fox.Timestamp(*divmod(time_ns, NS_PER_S))
            transforms = [each for side in drawn if time_ns in side.row_at for each in side.log(time_ns, stamp)]
            frames.log(fox.FrameTransforms(transforms=transforms), log_time=time_ns)
            if estimates is not None and (row := drawn[0].row_at.get(time_ns)) is not None:
                for craft, plot in enumerate(plots):
                    plot.log(series.message(row, craft), log_time=time_ns)
            for event in events.get(time_ns, ()):
                level = fox.LogLevel.Info if event.kind in _GOOD_NEWS else fox.LogLevel.Warning
                entry = fox.Log(timestamp=stamp, level=level, name=event.craft, message=f"{event.kind}: {event.cause}")
                journal.log(entry, log_time=time_ns)
    write_file(out, content.getvalue())
    return len(times_ns)


def _topic_names(names: tuple[str, ...]) -> list[str]:
    """A plot's path would read a point or a space as its own syntax."""
    plain = [re.sub(r"[^A-Za-z0-9_]", "_", name) for name in names]
    return plain if len(set(plain)) == len(plain) else [f"{name}_{index}" for index, name in enumerate(plain, 1)]
