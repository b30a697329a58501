"""JSON Schemas of the topics, which a recording carries so that other tools can tell what it holds."""

from typing import Any

from aff_onboard.epoch import AID_SPAN, AID_WIDTHS
from aff_onboard.estimate import STATE_WIDTHS, Mode
from aff_onboard.messages import (
    ACT,
    ACTUATION_KEYS,
    CHANNEL_NUMBERS,
    CORRELATION,
    EST,
    OBS,
    ORBIT_KEYS,
    SATELLITE_PLACE,
    TRUTH,
)
from aff_onboard.satellites import SATELLITE_NUMBERS
from simulator.truth import TRUTH_WIDTHS

Schema = dict[str, Any]
_INTEGER, _TEXT = {"type": "integer"}, {"type": "string"}
_VECTOR = {"type": "array", "items": {"type": "number"}, "minItems": 3, "maxItems": 3}
_ORBIT = {"type": "object", "properties": dict.fromkeys(ORBIT_KEYS, _VECTOR)}
FRAMES_SCHEMA: Schema = {"title": "aff.frames", "type": "array"}


def schema_of(topic: str) -> Schema:
    properties: Schema = {
        "v": _INTEGER,
        "craft": _TEXT,
        "run": _INTEGER,
        "seq": _INTEGER,
        "time_ns": {"type": ["integer", "null"]},
    }
    if topic.startswith(OBS):
        channel: Schema = {
            "transmitter": _TEXT,
            "tx_antenna": _INTEGER,
            "rx_antenna": _INTEGER,
            "lock_lost": {"type": "boolean"},
        }
        channel |= {key: {"type": ["number", "null"]} for key in CHANNEL_NUMBERS | SATELLITE_NUMBERS}
        channel |= {"band": _INTEGER, SATELLITE_PLACE: _VECTOR}
        properties["channels"] = {"type": "array", "items": {"type": "object", "properties": channel}}
        for key, width in AID_WIDTHS.items():
            sized = {"items": {"type": "number"}, "minItems": width, "maxItems": width}
            properties[key] = {"type": ["array", "null"], **sized}
        properties[AID_SPAN] = {"type": ["number", "null"]}
    elif topic.startswith(EST):
        words = {"mode": {"enum": list(Mode)}, "cause": _TEXT, "waiting_for": _TEXT}
        properties["states"] = _states(STATE_WIDTHS | {CORRELATION: 3}, words)
        pair: Schema = {"craft": _TEXT, "other": _TEXT}
        pair |= {key: {"type": ["number", "null"]} for key in ("distance_m", "sigma_m")}
        properties["distances"] = {"type": "array", "items": {"type": "object", "properties": pair}}
        warning = dict.fromkeys(("craft", "key", "cause"), _TEXT) | {"needs_turning": {"type": "boolean"}}
        properties["warnings"] = {"type": "array", "items": {"type": "object", "properties": warning}}
        properties["orbit"] = _ORBIT
    elif topic.startswith(ACT):
        vector = {"type": ["array", "null"], "items": {"type": "number"}, "minItems": 3, "maxItems": 3}
        properties |= dict.fromkeys(ACTUATION_KEYS, vector)
    elif topic == TRUTH:
        properties["states"] = _states(TRUTH_WIDTHS, {})
        properties["orbit"] = _ORBIT
    return {"title": "aff." + topic.partition("/")[0], "type": "object", "properties": properties}


def _states(widths: dict[str, int], more: Schema) -> Schema:
    number = {"type": "number"}
    fields = {
        k: {"type": "array", "items": number, "minItems": n, "maxItems": n} if n else number for k, n in widths.items()
    }
    return {"type": "object", "additionalProperties": {"type": "object", "properties": more | fields}}
