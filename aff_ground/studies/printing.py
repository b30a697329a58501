"""The design tools' results, as tables or as JSON."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aff_ground.offline.programme import Visit
from aff_ground.offline.scoring import ARCSEC_PER_RAD
from aff_ground.tables.poses import Poses, PoseWriter, batched
from aff_ground.views.course.quantities import SHOWN
from aff_ground.views.formats.terminal import console, number, print_json, table
from aff_ground.views.text.pairs import distance_rows
from aff_ground.views.text.visits import visits_table
from aff_onboard.estimate import Estimate
from aff_onboard.messages import distance_entries

if TYPE_CHECKING:
    from aff_ground.studies.paper import Figure
    from aff_ground.studies.placement import Layout

_SEEDS_SHOWN = 10


def show_values(values: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(values)
    else:
        shown = [
            [key, f"{value:.5g}" if isinstance(value, float) else "never" if value is None else str(value)]
            for key, value in values.items()
        ]
        console.print(table(["quantity", "value"], shown))


def show_estimates(
    names: tuple[str, ...], estimates: list[Estimate], more: dict[str, Any], out: Path | None, as_json: bool
) -> None:
    """Write every epoch, and show the last one's sigmas."""
    if out is not None:
        with PoseWriter(out, names, estimates=True) as writer:
            for poses in batched(names, estimates):
                writer.write(poses)
    last, more = estimates[-1], {"epochs": len(estimates), **more}
    if as_json:
        keys = ("position_sigma_m", "attitude_sigma_rad", "clock_sigma_m")
        crafts = {
            name: {"mode": last.modes[i], **{key: getattr(last, key)[i] for key in keys}}
            for i, name in enumerate(names)
        }
        print_json(more | {"last_epoch": crafts, "last_distances": distance_entries(names, last)})
        return
    rows = [
        [name, last.modes[i]]
        + [number(1e3 * sigma, 2) for sigma in (*last.position_sigma_m[i], last.clock_sigma_m[i])]
        + [number(ARCSEC_PER_RAD * sigma, 1) for sigma in last.attitude_sigma_rad[i]]
        for i, name in enumerate(names)
    ]
    console.print(
        table(
            ["craft", "mode", "x mm", "y mm", "z mm", "clock mm", "u ″", "v ″", "w ″"],
            rows,
            "Sigmas at the last epoch",
            left=2,
        )
    )
    console.print(table(*distance_rows(Poses.of(names, [last]))))
    show_values(more, as_json)


def show_paper(figures: "Sequence[Figure]", plots: list[Path], as_json: bool) -> None:
    if as_json:
        print_json({"figures": [asdict(figure) for figure in figures], "plots": list(map(str, plots))})
        return
    notes = list(dict.fromkeys(figure.disagreement for figure in figures if figure.disagreement))
    rows = [
        [
            f.name,
            f.paper,
            " to ".join(f"{value:.5g}" if len(f.ours) == 1 else f"{value:.3g}" for value in f.ours),
            f"differs ({notes.index(f.disagreement) + 1})" if f.disagreement else "",
        ]
        for f in figures
    ]
    console.print(table(["quantity", "paper", "ours", ""], rows))
    console.print("\nTable 3: 5th to 95th percentile over random offsets; the paper's are unpublished")
    for index, note in enumerate(notes, 1):
        console.print(f"({index}) {note}")
    console.print("Drew", *map(str, plots))


def show_layouts(layouts: "Sequence[Layout]", as_json: bool) -> None:
    if as_json:
        print_json([asdict(layout) for layout in layouts])
        return
    rows = [
        [
            x.name,
            number(ARCSEC_PER_RAD * x.range_attitude_rad, 0),
            number(ARCSEC_PER_RAD * x.fixed_attitude_rad, 1),
            number(1e3 * x.fixed_position_m, 2),
            number(x.earliest_fix_s, 1),
        ]
        for x in layouts
    ]
    console.print(
        table(["layout", "ranges ″", "fixed ″", "fixed mm", "earliest fix s"], rows, "Worst sigmas, and time to fix")
    )


def show_cases(summaries: list[dict[str, Any]], as_json: bool) -> None:
    if as_json:
        print_json(summaries)
        return
    for summary in summaries:
        title = ", ".join(
            [f"{summary['runs']} runs", *(f"{key} = {value}" for key, value in summary["values"].items())]
        )
        console.print(_parts(summary), soft_wrap=True)
        console.print(table(*_error_rows(summary["modes"], ("position_m", "attitude_rad", "clock_m")), title))
        console.print(table(*_error_rows(summary["modes"], ("distance_m", "bearing_rad"))))
        fix_s, wrong = {key: number(value, 1) for key, value in summary["fix_s"].items()}, summary["wrong_fix_seeds"]
        share, bound = summary["fixed_share"], summary["wrong_fix_rate_bound"]
        console.print(f"all fixed at {fix_s['median']} s (median), {fix_s['p95']} s (95%)", end="; ")
        console.print(f"never in {summary['never_fixed']} runs\nfixed {share:.1%} of the time")
        console.print(f"wrong fixes in {len(wrong)} runs{_seeds(wrong)}: a rate below {bound:.2g} at 95% confidence")
        if holding := summary.get("holding"):
            missed = holding["missed_seeds"]
            worst = 1e3 * holding["worst_distance_m"], ARCSEC_PER_RAD * holding["worst_pointing_rad"]
            console.print(
                f"holding at the end in {summary['runs'] - len(missed)} runs{_seeds(missed, 'not seeds')}", end="; "
            )
            console.print(f"at worst {worst[0]:.1f} mm and {worst[1]:.0f}″ RMS")
        if programme := summary.get("programme"):
            missed = programme["missed_seeds"]
            title = f"programme met in {summary['runs'] - len(missed)} runs{_seeds(missed, 'not seeds')}; at worst"
            console.print(visits_table([Visit(**visit) for visit in programme["worst"]], title))
        beyond = summary["unprotected_seeds"]
        console.print(f"beyond a protection level in {len(beyond)} runs{_seeds(beyond)}: {summary['unprotected']} rows")
        console.print(f"worst error {summary['worst_sigmas']:.1f} σ (seed {summary['worst_seed']})\n")


def _parts(summary: dict[str, Any]) -> str:
    """What flew."""
    flown = summary["controllers"]
    controllers = f"{next(iter(flown.values()))} on {', '.join(flown)}" if flown else "none"
    return f"estimator: {summary['estimator']}; dynamics: {summary['dynamics']}; controllers: {controllers}"


def _error_rows(modes: dict[str, Any], keys: Sequence[str]) -> tuple[list[str], list[list[str]]]:
    header, rows = ["RMS"], [[mode] for mode in modes]
    for key in keys:
        label, scale = SHOWN[key]
        header += [label, "÷ σ"]
        for row, errors in zip(rows, modes.values(), strict=True):
            row += [number(scale * errors[key]["rms"], 2), number(errors[key]["ratio"], 2)]
    return header, rows


def _seeds(seeds: list[int], label: str = "seeds") -> str:
    """The first few; the JSON has them all."""
    more = ", ..." if len(seeds) > _SEEDS_SHOWN else ""
    return f" ({label} {', '.join(map(str, seeds[:_SEEDS_SHOWN]))}{more})" if seeds else ""
