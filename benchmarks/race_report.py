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


def fastest_peer(outcomes):
    peers = [name for name in outcomes if name not in OURS]
    return min(peers, key=lambda x: (outcomes[x]["seconds"], outcomes[x]["error"]), default=None)


def summary(results):
    lines = [
        "| problem | to | AcceleratedAPDA | fastest outside peer | its time | speed-up | APDA's |",
        "|---|---|---|---|---|---|---|",
    ]
    for heat in sorted(results["heats"], key=lambda heat: -heat["target"]):
        outcomes = heat["outcomes"]
        if not (name := fastest_peer(outcomes)):
            continue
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


def plot(results, path):
    """Our time beside the fastest peer's on each problem, from our best showing to our worst."""
    rows = []
    for heat in results["heats"]:
        outcomes, peer = heat["outcomes"], fastest_peer(heat["outcomes"])
        if peer and heat["target"] == results["heats"][0]["target"]:
            times = [outcomes[name]["seconds"] for name in ("AcceleratedAPDA", peer)]
            if max(times) < math.inf:
                rows.append((*times, f"{heat['problem']}: {peer}"))
    if not rows:
        return
    ours, peers, labels = zip(*sorted(rows, key=lambda row: row[1] / row[0]), strict=True)
    figure, axis = plt.subplots(figsize=(9, 1.3 + 0.26 * len(rows)), layout="constrained")
    axis.hlines(labels, ours, peers, color="0.8", zorder=1)
    axis.scatter(ours, labels, color="tab:blue", label="AcceleratedAPDA, at its defaults")
    axis.scatter(peers, labels, color="0.45", marker="s", label="The fastest tuned peer")
    axis.set(xscale="log", xlabel="Seconds to solve")
    axis.xaxis.set_major_formatter("{x:g}")
    axis.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    figure.savefig(path, dpi=90)


def write(results, folder):
    (folder / "race.md").write_text(f"{summary(results)}\n{details(results)}\n", encoding="utf-8")
    plot(results, folder / "race.png")
