"""The race's tables and plot."""

import math

import matplotlib.pyplot as plt
import numpy as np
from race_entrants import ENTRANTS

OURS = [entrant.name for entrant in ENTRANTS if entrant.ours]


def duration(outcome):
    if outcome["seconds"] == math.inf:
        return f"over {outcome['limit']:.2g} s"
    return f"{outcome['seconds']:.3g} s"


def speed_up(ours, peer):
    """How many times sooner we got there; a bound where one of the two did not."""
    ratio = min(peer["seconds"], max(peer["limit"], peer["curve"][-1][0])) / min(
        ours["seconds"], max(ours["limit"], ours["curve"][-1][0])
    )
    if ours["seconds"] == math.inf:
        return "neither" if peer["seconds"] == math.inf else f"under {ratio:.2g}"
    return f"over {ratio:.0f}" if peer["seconds"] == math.inf else f"{ratio:.1f}"


def summary(results):
    lines = [
        "| problem | to | AcceleratedAPDA | fastest outside peer | its time | speed-up | APDA's |",
        "|---|---|---|---|---|---|---|",
    ]
    for heat in sorted(results["heats"], key=lambda heat: -heat["target"]):
        outcomes = heat["outcomes"]
        peers = [name for name in outcomes if name not in OURS]
        name = min(peers, key=lambda name: (outcomes[name]["seconds"], outcomes[name]["error"]))
        peer, ours = outcomes[name], outcomes["AcceleratedAPDA"]
        cells = [heat["problem"], f"{heat['target']:.0e}", duration(ours), name, duration(peer)]
        cells += [speed_up(ours, peer), speed_up(outcomes["APDA"], peer)]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def details(results):
    """A row for each entrant on each problem, with a group of columns for each target."""
    targets = sorted({heat["target"] for heat in results["heats"]}, reverse=True)
    header = "".join(f" to {target:.0e} | steps | MB | setting |" for target in targets)
    lines = []
    for problem in dict.fromkeys(heat["problem"] for heat in results["heats"]):
        heats = [heat["outcomes"] for heat in results["heats"] if heat["problem"] == problem]
        lines += ["", f"| {problem} |{header}", "|---" * (1 + 4 * len(targets)) + "|"]
        for name in heats[0]:
            cells = [name]
            for outcome in (outcomes[name] for outcomes in heats):
                missed = f" (at {outcome['error']:.0e})" * (outcome["seconds"] == math.inf)
                cells += [duration(outcome) + missed, str(outcome["steps"])]
                cells += [f"{outcome['megabytes']:.0f}", ", ".join(map(str, outcome["setting"]))]
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def plot(results, path):
    heats = [heat for heat in results["heats"] if heat["target"] == 1e-4]
    columns = min(len(heats), 3)
    rows = math.ceil(len(heats) / columns)
    figure, axes = plt.subplots(
        rows,
        columns,
        figsize=(max(3.7 * columns, 8), 2.6 * rows + 1),
        squeeze=False,
        layout="constrained",
    )
    colours = [
        "tab:red",
        "tab:orange",
        "tan",
        *plt.cm.tab10.colors[::2],
        "k",
        "tab:cyan",
        "teal",
        "navy",
        "tab:brown",
    ]
    styles = dict(zip((entrant.name for entrant in ENTRANTS), colours, strict=True))
    handles = {}
    for axis, heat in zip(axes.flat, heats, strict=False):
        for name, outcome in heat["outcomes"].items():
            seconds, errors = np.array(outcome["curve"]).T
            lowest = np.minimum.accumulate(errors).clip(1e-5)
            width = 2.5 if name in OURS[:2] else 1.1
            (handles[name],) = axis.loglog(seconds, lowest, color=styles[name], linewidth=width)
        axis.set(title=heat["problem"], ylim=(1e-4, 1))
    for axis in axes.flat[len(heats) :]:
        axis.remove()
    for axis in axes[-1]:
        axis.set_xlabel("seconds")
    figure.supylabel("relative error of the objective (float32)", fontsize="medium")
    figure.legend(
        handles.values(),
        handles,
        loc="outside lower center",
        ncols=4,
        frameon=False,
        fontsize="small",
    )
    figure.savefig(path, dpi=90)


def write(results, folder):
    compiling = ["| first call | compiling | from the disk cache |", "|---|---|---|"]
    compiling += [
        f"| {name} | {cold:.1f} s | {warm:.1f} s |"
        for name, (cold, warm) in results["first_calls"].items()
    ]
    text = "\n".join([summary(results), "", *compiling, details(results), ""])
    (folder / "race.md").write_text(text, encoding="utf-8")
    plot(results, folder / "race.png")
