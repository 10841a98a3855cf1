"""The race's tables and plot."""

import math

import matplotlib.pyplot as plt
from race_entrants import IN_PYTORCH

OURS = [entrant.name for entrant in IN_PYTORCH if entrant.ours]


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
        if not peers:
            continue
        name = min(peers, key=lambda name: (outcomes[name]["seconds"], outcomes[name]["error"]))
        peer, ours = outcomes[name], outcomes["AcceleratedAPDA"]
        cells = [heat["problem"], f"{heat['target']:.0e}", duration(ours), name, duration(peer)]
        cells += [
            speed_up(ours, peer),
            speed_up(outcomes["APDA"], peer) if "APDA" in outcomes else "",
        ]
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


def plot(heat, path):
    """How long each entrant took on one problem."""
    outcomes = heat["outcomes"]
    names = [
        name for name in outcomes if name not in OURS[2:] and outcomes[name]["seconds"] < math.inf
    ]
    names.sort(key=lambda name: -outcomes[name]["seconds"])
    figure, axis = plt.subplots(figsize=(7, 1 + 0.3 * len(names)), layout="constrained")
    bars = axis.barh(
        [f"{name}, {'defaults' if name in OURS else 'tuned'}" for name in names],
        [outcomes[name]["seconds"] for name in names],
        color=["tab:blue" if name in OURS else "0.7" for name in names],
    )
    axis.bar_label(bars, fmt="%.2f s", padding=3)
    axis.set(xticks=[])
    figure.suptitle(f"Time to solve {heat['problem']}")
    axis.margins(x=0.12)
    axis.spines[["top", "right", "bottom"]].set_visible(False)
    figure.savefig(path, dpi=90)


def write(results, folder):
    (folder / "race.md").write_text(f"{summary(results)}\n{details(results)}\n", encoding="utf-8")
    plot(results["heats"][0], folder / "race.png")
