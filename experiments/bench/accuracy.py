"""How accurate the defaults are on every seed, and where that comes from."""

import numpy as np

import ttgn
from experiments.bench.harness import NORMS, OUTPUT, ROOT, TARGET_HEADER, Rows, history, target
from ttgn.report.figures import panels, save

ABLATION_STEPS, ABLATION_SEEDS = 30, 3
ABLATIONS = {
    "defaults": [],
    "random nodes, as many as Gauss nodes": ["grid=random", "grid.nodes=47"],
    "random start in place of sweeps": ["optimizer.start=random"],
    "steps on all weights in place of head steps": ["optimizer.weights=all", "core.activation=sin"],
    "constant damping 1e-4": ["optimizer.damping=1e-4"],
    "two tanh layers of 48 in place of one sine layer": ["core.activation=tanh", "core.widths=[48,48]"],
    "Legendre cores": ["core=legendre"],
}
ADAM_STEPS = 2000


def seeds() -> Rows:
    yield TARGET_HEADER
    for problem, norm in NORMS.items():
        runs = [ttgn.solve(problem=problem, rank=2, seed=seed).summary for seed in range(10)]
        errors = [run[norm] for run in runs]
        measured = f"worst {max(errors):.1e}, median {np.median(errors):.1e}"
        holds = max(errors) <= 1e-9 and all(run["status"] == "converged" for run in runs)
        yield target(f"{problem}, {norm}, seeds 0-9", measured, "worst ≤ 1e-9, all converged", holds)
        # The estimate is over the deviation of u, and so up to a few times the L² error, which is over its norm.
        ratios = [(run["error_estimate"] or np.nan) / run["error_l2"] for run in runs]
        measured, holds = (
            f"least {np.min(ratios):.1f}, median {np.median(ratios):.1f}",
            np.min(ratios) >= 0.2 and np.median(ratios) <= 10,
        )
        yield target(f"{problem}, estimate over L² error", measured, "least ≥ 0.2, median ≤ 10", bool(holds))


def ablation() -> Rows:
    """One ingredient off at a time, without the refinement and recovery that would make up for it."""
    problems = ["heat", "darcy_quadratic"]
    yield [f"median / worst of {ABLATION_SEEDS} seeds (median steps, of at most {ABLATION_STEPS})", *problems]
    for name, keys in ABLATIONS.items():
        row = [name]
        for problem in problems:
            runs = [
                ttgn.solve(problem, *keys, adapt=False, steps=ABLATION_STEPS, seed=seed).summary
                for seed in range(ABLATION_SEEDS)
            ]
            errors = [run[NORMS[problem]] for run in runs]
            row.append(f"{np.median(errors):.0e} / {max(errors):.0e} ({np.median([run['steps'] for run in runs]):.0f})")
        yield row


def hidden_layers() -> Rows:
    yield ["thin_layer", "L² error", "weights", "training seconds"]
    small = ["core.activation=tanh", "core.widths=[32,32]"]
    variants = {
        "two tanh layers of 32, frozen": [*small, "optimizer.weights=head"],
        "the same, free to move when the run stalls": small,
        "defaults: a frozen layer that widens": [],
    }
    for name, keys in variants.items():
        run = ttgn.solve(ROOT / "examples" / "thin_layer.yaml", *keys, form="strong", tol=1e-9).summary
        yield [name, f"{run['error_l2']:.1e}", f"{run['parameters']:,}", f"{run['seconds_train']:.1f}"]


def adam() -> Rows:
    yield ["problem", "Gauss-Newton", "Adam in that time", f"Adam after {ADAM_STEPS} steps"]
    figure, (row,) = panels(1, len(NORMS), size=(3.3, 3.0))
    for axes, (problem, norm) in zip(row, NORMS.items()):
        newton = history(f"problem={problem}")
        first_order = history(
            f"problem={problem}", "optimizer=adam", f"steps={ADAM_STEPS}", "optimizer.learning_rate=1e-2"
        )
        for label, run in {"Gauss-Newton": newton, "Adam": first_order}.items():
            axes.semilogy(run["seconds"], run[norm], label=label)
        axes.set(title=problem, xlabel="training time (s)", ylabel=norm)
        meanwhile = np.interp(newton["seconds"].iloc[-1], first_order["seconds"], first_order[norm])
        ends = [f"{run[norm].iloc[-1]:.1e} in {run['seconds'].iloc[-1]:.1f} s" for run in (newton, first_order)]
        yield [problem, ends[0], f"{meanwhile:.1e}", ends[1]]
    row[0].legend()
    save(figure, OUTPUT / "adam.png")
