"""Race tuned peers against our defaults, and write the tables and a chart.

Usage: python benchmarks/race.py [--full] [--data FOLDER] [--only WORD ...] [--entrants WORD ...]
       [--out results] [--device cuda]
"""

import argparse
import json
import warnings
from dataclasses import asdict
from pathlib import Path

import numpy as np
import race_report
import race_timing
import torch
from devices import checked_device
from race_data import Published
from race_fields import FIELD_PROBLEMS
from race_peers import ENTRANTS
from race_problems import PROBLEMS
from race_timing import Heat, Stopwatch, drive, reference_optimum


def run_heat(heat, entrants, known_settings):
    """Each entrant's outcome. The time limit is set by ours, so that a miss still gives a ratio."""
    outcomes = {}
    limit = longest = getattr(heat.problem, "time_limit", 120.0)
    for entrant in (entrant for entrant in entrants if entrant.applies(heat.problem)):
        large = heat.problem.start.size > 10**6
        first = known_settings.get(entrant.name, entrant.middle)
        drive(entrant, heat.problem, heat.dtype, first, Stopwatch(1 + entrant.ours))  # warm up
        if entrant.ours and race_timing.device.type != "cpu":  # each kernel compiles at first use
            heat.run(entrant, first, limit)
        # The large problems take the settings that won on their 256 x 256 versions.
        inherited = large and entrant.name in known_settings
        setting = first if inherited else heat.best_setting(entrant, limit / 2, first)
        outcome = heat.run(entrant, setting, limit, repeat=True)
        outcome.megabytes = heat.peak_megabytes(entrant, setting)
        known_settings[entrant.name], outcomes[entrant.name] = setting, asdict(outcome)
        print(f"  {entrant.name:30} {outcome}", flush=True)
        if entrant is ENTRANTS[0]:
            limit = max(2.0, min(11 * outcome.seconds, 15), 5.2 * outcome.seconds)
            limit = min(limit, longest)
    return outcomes


def is_chosen(name, words):
    return any(word in name for word in words)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--full", action="store_true", help="add 1e-6 in float64, and 1024 x 1024")
    parser.add_argument("--data", type=Path, help="the folder with cameraman.tiff and a9a")
    words = {"nargs": "+", "default": [""], "metavar": "WORD"}
    parser.add_argument("--only", **words, help="run the problems with one of these in their names")
    parser.add_argument("--entrants", **words, help="likewise; AcceleratedAPDA always runs")
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument(
        "--device", type=checked_device, default="cpu", help="for the entrants in PyTorch"
    )
    options = parser.parse_args(arguments)
    race_timing.device = options.device
    warnings.simplefilter("ignore")  # the peers warn when they are stopped early
    warnings.filterwarnings("default", "torch_apda")  # as when its kernels are off
    options.out.mkdir(parents=True, exist_ok=True)

    targets = [(np.float32, 1e-4), (np.float64, 1e-6)] if options.full else [(np.float32, 1e-4)]
    results, settings = {"heats": []}, {}
    threads = torch.get_num_threads()
    entrants = [ENTRANTS[0], *(e for e in ENTRANTS[1:] if is_chosen(e.name, options.entrants))]
    for name, (build, size) in (PROBLEMS | FIELD_PROBLEMS).items():
        if not is_chosen(name, options.only) or (size == 1024 and not options.full):
            continue
        problem = build(size, Published(options.data))
        torch.set_num_threads(getattr(problem, "threads", None) or threads)
        optimum, known = reference_optimum(problem, ENTRANTS, targets[-1][1]), {}
        for dtype, target in targets:
            print(f"{name} to {target:g} of {optimum:.9g}", flush=True)
            known = settings.setdefault((build, target), dict(known))
            outcomes = run_heat(Heat(problem, optimum, dtype, target), entrants, known)
            results["heats"].append({"problem": name, "target": target, "outcomes": outcomes})
            (options.out / "race.json").write_text(json.dumps(results))
    race_report.write(results, options.out)
    print(race_report.summary(results), f"\n\nWrote race.md and race.png in {options.out}")


if __name__ == "__main__":
    main()
