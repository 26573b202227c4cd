"""`make bench`: print each section's table, and write it to outputs/bench/. Run it on an idle machine."""

import argparse

from ttgn.cli.process import configure_process
from ttgn.report.tables import markdown


def main() -> None:
    configure_process()
    from experiments.bench import accuracy, fit, peers, speed, steps, uq
    from experiments.bench.harness import OUTPUT

    sections = {
        "seeds": accuracy.seeds,
        "process": speed.whole_process,
        "phases": speed.phases,
        "step": steps.paper_step,
        "scaling": speed.scaling,
        "amen": peers.amen,
        "adam": accuracy.adam,
        "ablation": accuracy.ablation,
        "hidden": accuracy.hidden_layers,
        "peers": peers.published,
        "egsz": uq.egsz,
        "fem": uq.against_fem,
        "modes": uq.many_modes,
        "sobol": uq.sobol,
        "fit": fit.sensors,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"from {', '.join(sections)}; all by default")
    chosen = parser.parse_args().sections or list(sections)
    if unknown := set(chosen) - set(sections):
        parser.error(f"unknown section {', '.join(unknown)}; choose from {', '.join(sections)}")
    OUTPUT.mkdir(parents=True, exist_ok=True)
    for name in chosen:
        table = markdown(list(sections[name]()))
        (OUTPUT / f"{name}.md").write_text(table)
        print(f"## {name}\n\n{table}", flush=True)


main()
