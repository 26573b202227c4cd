"""`make figures`: run the sweeps of sweeps.yaml that a figure needs, and draw it.

Finished jobs are skipped and broken ones resumed, so this can be stopped and started again.
"""

import argparse
import math
import sys
from pathlib import Path
from typing import Any

import yaml

from experiments.drawing import FIGURES, Canvas
from ttgn.cli.main import run_command
from ttgn.report.figures import default_style
from ttgn.store.folder import FINISHED, RunFolder

SWEEPS: dict[str, dict[str, Any]] = yaml.safe_load(Path(__file__).with_name("sweeps.yaml").read_text())
LABELS = {
    "full": "",
    "subset": "fewer seeds and runs than the paper",
    "quick": "QUICK PROTOCOL: few seeds, runs cut short",
}
COMPILE_SECONDS = 30
DEFAULT_STEPS = 10


def overrides(sweep: dict[str, Any], protocol: str) -> dict[str, str]:
    own = sweep[protocol]
    keys = dict(word.split("=") for word in sweep["overrides"].split())
    return keys | {"seed": f"range({own['seeds']})"} | ({"steps": own["steps"]} if "steps" in own else {})


def remaining_seconds(sweep: dict[str, Any], protocol: str, folder: Path) -> float:
    own = sweep[protocol]
    jobs = own["seeds"] * math.prod(str(value).count(",") + 1 for value in overrides(sweep, protocol).values())
    jobs -= sum(RunFolder(path).read_summary().get("status") in FINISHED for path in folder.glob("*/"))
    return jobs * own.get("steps", DEFAULT_STEPS) * sweep["seconds"] + COMPILE_SECONDS if jobs > 0 else 0.0


def run_sweep(sweep: dict[str, Any], protocol: str, folder: Path) -> int:
    keys = [f"{key}={value}" for key, value in overrides(sweep, protocol).items()]
    return run_command(["-m", *keys, "plots=false", f"hydra.sweep.dir='{folder}'"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figures", nargs="*", help=f"from {', '.join(FIGURES)}; all by default")
    parser.add_argument("--protocol", choices=LABELS, default="full")
    parser.add_argument("--folder", type=Path, default=Path("outputs/figures"))
    parser.add_argument("--cost-only", action="store_true", help="print the expected cost and stop")
    options = parser.parse_args()
    if unknown := set(options.figures) - set(FIGURES):
        parser.error(f"unknown figure {', '.join(unknown)}; choose from {', '.join(FIGURES)}")
    protocol, root, figures = options.protocol, options.folder / options.protocol, options.figures or list(FIGURES)
    needed = [name for name in SWEEPS if protocol in SWEEPS[name] and any(name in FIGURES[f].sweeps for f in figures)]
    costs = {name: remaining_seconds(SWEEPS[name], protocol, root / name) for name in needed}
    print(f"Expected cost of the {protocol} protocol on two CPU cores, less what is done:")
    for name, seconds in [*costs.items(), ("in all", sum(costs.values()))]:
        print(f"  {name:22} {seconds / 60:6.0f} min", flush=True)
    if options.cost_only:
        return
    for name in needed:
        if costs[name] and run_sweep(SWEEPS[name], protocol, root / name):
            if any(RunFolder(path).read_summary().get("status") == "interrupted" for path in (root / name).glob("*/")):
                sys.exit("Stopped. The same command goes on from here.")
            print(f"Some jobs of {name} failed; its figure counts them.", file=sys.stderr)
    for name in figures:
        with default_style():
            FIGURES[name].draw(Canvas(root, name, LABELS[protocol]))
        print(f"Wrote {root / name}.png and .pdf")


if __name__ == "__main__":
    main()
