"""Satellites and what a receiver measures of them, from IS-GPS-200 table 20-IV and with none of the driver's code."""

import csv
import math
from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

LIGHT = 299_792_458.0
EARTH_RATE = 7.2921151467e-5
GM = {"G": 3.986005e14, "J": 3.986005e14, "E": 3.986004418e14}
HZ = {"1": 1575.42e6, "2": 1227.60e6, "5": 1176.45e6, "7": 1207.14e6}
WEEK, START_S = 2320, 117_000  # Monday 2024-06-24 08:30:00, GPS time
START_UNIX_S = 1_719_217_800 - 18
BASE_M = np.array([4_027_894.0, 307_045.0, 4_919_475.0])
ROVER_M = BASE_M + np.array([12.0, -25.0, -8.0])
CODES = {"G": ("1C", "2L"), "E": ("1C", "7Q"), "J": ("1C", "2L")}
PI = 3.1415926535898
# What one step of each broadcast number is worth.
STEPS = {
    **dict.fromkeys(("m0", "node", "i0", "perigee"), PI * 2**-31),
    **dict.fromkeys(("dn", "node_rate", "i_rate"), PI * 2**-43),
    **dict.fromkeys(("cuc", "cus", "cic", "cis"), 2**-29),
    **dict.fromkeys(("crc", "crs"), 2**-5),
    **{"e": 2**-33, "root_a": 2**-19, "f0": 2**-31, "f1": 2**-43, "tgd": 2**-31, "bgd_b": 2**-31},
}


@dataclass(frozen=True)
class Satellite:
    name: str
    n: dict  # the numbers that it broadcasts
    toe_s: int = START_S + 1800
    sent_s: int = START_S - 600
    issue: int = 17
    health: int = 0

    def at(self, time_s):
        """Its Earth-fixed place and its clock, at this second of the week."""
        n, since_s, a = self.n, time_s - self.toe_s, self.n["root_a"] ** 2
        anomaly = mean = n["m0"] + (math.sqrt(GM[self.name[0]] / a**3) + n["dn"]) * since_s
        for _ in range(8):
            anomaly = mean + n["e"] * math.sin(anomaly)
        u = math.atan2(math.sqrt(1 - n["e"] ** 2) * math.sin(anomaly), math.cos(anomaly) - n["e"]) + n["perigee"]
        sine, cosine = math.sin(2 * u), math.cos(2 * u)
        u += n["cus"] * sine + n["cuc"] * cosine
        r = a * (1 - n["e"] * math.cos(anomaly)) + n["crs"] * sine + n["crc"] * cosine
        i = n["i0"] + n["i_rate"] * since_s + n["cis"] * sine + n["cic"] * cosine
        node = n["node"] + (n["node_rate"] - EARTH_RATE) * since_s - EARTH_RATE * self.toe_s
        place_m = turned(r * np.array([math.cos(u), math.sin(u) * math.cos(i), math.sin(u) * math.sin(i)]), node)
        return place_m, n["f0"] + n["f1"] * since_s - 4.442807633e-10 * n["e"] * n["root_a"] * math.sin(anomaly)

    def delay_s(self, band):
        ratio, tgd = (HZ["1"] / HZ[band]) ** 2, self.n["tgd"]
        if self.name[0] != "E":
            return ratio * tgd if band == "2" else tgd
        return {"1": self.n["bgd_b"], "7": ratio * self.n["bgd_b"], "5": self.n["bgd_b"] + (ratio - 1) * tgd}[band]


def turned(place_m, angle):
    (x, y, z), cosine, sine = place_m, math.cos(angle), math.sin(angle)
    return np.array([cosine * x - sine * y, sine * x + cosine * y, z])


def _overhead(name, random):
    while True:
        n = dict(zip(("m0", "node", "perigee"), random.uniform(-3, 3, 3), strict=True))
        n |= {"root_a": {"G": 5153.6, "E": 5440.6, "J": 6493.3}[name[0]], "e": 0.012, "i0": 0.96, "dn": 4e-9}
        n |= {"node_rate": -8e-9, "i_rate": 2e-10, "cuc": 2e-6, "cus": 8e-6, "cic": 1e-7, "cis": -6e-8, "crc": 220}
        n |= {"crs": -40, "f0": random.uniform(-5e-4, 5e-4), "f1": 7e-12, "tgd": -1.1e-8, "bgd_b": 6e-9}
        satellite = Satellite(name, {key: round(value / STEPS[key]) * STEPS[key] for key, value in n.items()})
        satellite = replace(satellite, toe_s=START_S - 1200) if name[0] == "E" else satellite
        way_m = satellite.at(START_S)[0] - BASE_M
        if way_m @ BASE_M > 0.35 * np.linalg.norm(way_m) * np.linalg.norm(BASE_M):
            return satellite


_random = np.random.default_rng(3)
SKY = [_overhead(name, _random) for name in ("G02", "G05", "G11", "G17", "G23", "G30", "E04", "E19", "J03")]
GPS = SKY[:6]


@dataclass
class Heard:
    range_m: float | None
    cycles: float | None
    strength: float = 44.0
    lli: int = 0


@dataclass
class Epoch:
    tag_s: float  # of the week, by the receiver's clock
    heard: dict = field(default_factory=dict)  # by satellite, then code
    flag: int = 0


def measure(place_m, seconds, clock_s=lambda second: 0.0, offset_s=lambda second: 0.0, sky=SKY, codes=CODES):
    """Epochs at these seconds from the start. The receiver samples when its clock reads each, plus the offset."""
    epochs = []
    for second in seconds:
        epochs.append(epoch := Epoch(START_S + second + offset_s(second)))
        for satellite in sky:
            flight_s = 0.07
            for _ in range(3):
                sent_m, ahead_s = satellite.at(epoch.tag_s - clock_s(second) - flight_s)
                flight_s = np.linalg.norm(turned(sent_m, -EARTH_RATE * flight_s) - place_m) / LIGHT
            span_s = flight_s + clock_s(second) - ahead_s
            epoch.heard[satellite.name] = {
                code: Heard(LIGHT * (span_s + satellite.delay_s(code[0])), HZ[code[0]] * span_s + 1000)
                for code in codes[satellite.name[0]]
            }
    return epochs


def rows_of(folder):
    with open(folder / "observations.csv", newline="") as file:
        return list(csv.DictReader(file))


def place_of(row):
    return np.array([float(row[f"satellite_{axis}_m"]) for axis in "xyz"])


def distance_m(sent_m, place_m):
    """With the Earth's turn during the flight."""
    length_m = np.linalg.norm(sent_m - place_m)
    for _ in range(2):
        length_m = np.linalg.norm(turned(sent_m, -EARTH_RATE * length_m / LIGHT) - place_m)
    return length_m


def by_epoch(rows, receiver):
    epochs = defaultdict(list)
    for row in rows:
        if row["receiver"] == receiver:
            epochs[float(row["time_s"])].append(row)
    return epochs
