"""Check and time the package on one device, and write a report.

Usage: python benchmarks/device_report.py --output FOLDER [--device cpu] [--minutes 8]
       [--only PART ...]

It runs from a plain clone, with no network and no installation. It needs PyTorch, NumPy, SciPy,
tqdm, pytest and pytest-xdist. The exit status is 0 if every part ended and no check failed.
"""

import argparse
import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
SPARE_SECONDS = 5  # of the budget, for ending a part and writing the report
MOST_LISTED = 20  # failed tests of one part


class Part(NamedTuple):
    title: str
    share: float  # of the time; what a part leaves goes to the later ones


PARTS = {
    "machine": Part("The machine", 2),
    "kernels": Part("Kernels and optimizers against plain PyTorch", 9),
    "guards": Part("The checks at a kernel's first use", 2),
    "solves": Part("Whole solves against the CPU's", 4),
    "steps": Part("The time of a step", 3),
    "race": Part("Whole solves against tuned rivals", 4),
}


class Outcome(NamedTuple):
    rows: list[dict]  # each has a name, a status and a text
    ending: str  # empty unless the part was cut short
    seconds: float

    def counts(self):
        return Counter(row["status"] for row in self.rows)

    def is_sound(self):
        return not self.ending and not self.counts()["failed"]


def run_part(name, device, folder, seconds):
    """In a process group of its own, so that a time-out ends its workers too."""
    results, log, began = folder / f"{name}.jsonl", folder / f"{name}.log", time.time()
    results.write_text("")
    script = ROOT / "benchmarks" / "device_parts.py"
    paths = filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])
    with log.open("w") as output:
        process = subprocess.Popen(
            [sys.executable, "-u", script, name, device, results, str(began + seconds)],
            cwd=ROOT,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
    try:
        status = process.wait(seconds)
        last_words = "".join(log.read_text(errors="replace").strip().splitlines()[-1:])
        ending = f"crashed with status {status}: {last_words[:200]}" if status else ""
    except subprocess.TimeoutExpired:
        ending = "ran out of time; raise --minutes"
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    whole_lines = results.read_text().split("\n")[:-1]
    return Outcome([*map(json.loads, whole_lines)], ending, time.time() - began)


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    cells = [[" ".join(cell.replace("|", "/").split()) for cell in line] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def details(outcome):
    """Of hundreds of tests, it lists only failures and the reasons for skips."""
    tests = [row for row in outcome.rows if "::" in row["name"]]
    failures = [row for row in tests if row["status"] == "failed"][:MOST_LISTED]
    listed = [row for row in outcome.rows if row not in tests] + failures
    rows = [[row["name"], row["status"], row["text"]] for row in listed]
    skips = Counter(row["text"] for row in tests if row["status"] == "skipped")
    rows += [[f"{count} test(s)", "skipped", reason] for reason, count in skips.items()]
    return table(["what", "status", "result"], rows) if rows else "Nothing failed or was skipped."


def verdict(outcome):
    counts = [f"{count} {status}" for status, count in outcome.counts().items()]
    text = ", ".join(filter(None, [*counts, outcome.ending]))
    return f"{'' if outcome.is_sound() else 'FAILED: '}{text} ({outcome.seconds:.0f} s)"


def report(outcomes):
    machine = outcomes["machine"]
    parts = {PARTS[name].title: x for name, x in outcomes.items() if x is not machine}
    sections = [f"## {title}\n\n{details(x)}" for title, x in parts.items() if x.rows]
    rows = [[row["name"], row["text"]] for row in machine.rows]
    if not machine.is_sound():
        rows.append([PARTS["machine"].title, verdict(machine)])
    rows += [[title, verdict(outcome)] for title, outcome in parts.items()]
    summary = f"## Summary\n\n{table(['what', 'result'], rows)}\n"
    return "\n\n".join(["# torch_apda's device report", *sections, summary])


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, required=True, help="a folder for the results")
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda")
    parser.add_argument("--minutes", type=float, default=8.0, help="the time budget; 8 by default")
    parser.add_argument("--only", nargs="+", choices=[*PARTS][1:], default=[*PARTS][1:])
    options = parser.parse_args(arguments)
    deadline = time.time() + 60 * options.minutes - SPARE_SECONDS
    folder = options.output.resolve()
    folder.mkdir(parents=True, exist_ok=True)

    names, outcomes = [name for name in PARTS if name in ("machine", *options.only)], {}
    for place, name in enumerate(names):
        share = PARTS[name].share / sum(PARTS[later].share for later in names[place:])
        seconds = max(share * (deadline - time.time()), 0)
        print(f"{PARTS[name].title}, for at most {seconds:.0f} s...", end=" ", flush=True)
        outcomes[name] = run_part(name, options.device, folder, seconds)
        print(verdict(outcomes[name]), flush=True)
        (folder / "report.md").write_text(report(outcomes), "utf-8")
        if outcomes["machine"].counts()["failed"]:  # there is no such device
            break
    print(f"\nThis report is in {folder / 'report.md'}, beside the logs.\n\n{report(outcomes)}")
    return 0 if all(outcome.is_sound() for outcome in outcomes.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
