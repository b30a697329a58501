"""The paper's Figs. 2, 4 and 5, drawn from our figures."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from aff_ground.offline.scoring import ARCSEC_PER_RAD
from aff_ground.studies.paper import LINE_BIASES_M, SCALES, PaperStudy


def draw(study: PaperStudy, folder: Path) -> list[Path]:
    figures = {number: Figure(figsize=(6.4, 4.4), layout="constrained") for number in (2, 4, 5)}
    rotation, biases, constraint = (figure.subplots() for figure in figures.values())

    rotation.loglog(SCALES, study.fig_2, "o-", label=["attitude angles (rad)", "phase offsets (m)"])
    rotation.loglog(SCALES, 0.4 * study.fig_2[0].min() * (SCALES / SCALES[0]) ** -2, "k--", label="slope −2")
    rotation.set(
        title="Fig. 2: errors against the scale of rotation", xlabel="scale of the ±0.4 rad offsets", ylabel="RMS sigma"
    )

    labels = [f"from {transmitter}, receiver {antenna} − 1" for transmitter in "BC" for antenna in (2, 3)]
    for sigma_m, label, style in zip(study.fig_4_m.T, labels, ("o-", "s-", "x--", "+--"), strict=True):
        biases.plot(np.arange(1, len(sigma_m) + 1), 1e3 * sigma_m, style, label=label)
    biases.axhline(2.5, color="k", linestyle="--", label="a quarter wavelength")
    biases.set(
        title="Fig. 4: A's differenced phase biases in a 1°/s slew",
        xlabel="epochs",
        ylabel="sigma (mm)",
        ylim=0,
        xticks=range(0, 21, 4),
    )

    for index, name in enumerate(("yaw", "pitch", "roll")):
        constraint.bar(np.arange(3) + (index - 1) / 4, ARCSEC_PER_RAD * study.fig_5_rad[:, index], 0.25, label=name)
    constraint.axhline(60, color="k", linestyle="--", label="1 arcmin")
    constraint.set_xticks(range(3), [f"{1e3 * sigma_m:g}" for sigma_m in LINE_BIASES_M])
    constraint.set(
        title="Fig. 5: attitude from one epoch, integers fixed",
        xlabel="prior on the line biases (mm)",
        ylabel="sigma (arcsec)",
    )

    folder.mkdir(parents=True, exist_ok=True)
    for number, figure in figures.items():
        figure.axes[0].legend()
        figure.savefig(folder / f"fig-{number}.png", dpi=130)
    return [folder / f"fig-{number}.png" for number in figures]
