"""`ttgn stats`: statistics of a run, as files and figures in its folder."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ttgn.analysis.solution import Solution
from ttgn.analysis.statistics import Statistics
from ttgn.report.figures import colour_map, default_style, literal, panels, save
from ttgn.report.tables import aligned
from ttgn.run.runtime import numerics
from ttgn.store.folder import atomic, write_json

MAX_BARS = 20
HISTOGRAM_BINS = 50


@default_style()
def write_statistics(solution: Solution, folder: Path, point: Mapping[str, float]) -> str:
    with numerics():
        # A time alone moves the integral; a place asks for a second quantity.
        times = {axis.name for axis in solution._surrogate.axes if axis.kind == "time"}
        integral = solution.stats({name: value for name, value in point.items() if name in times})
        local = solution.stats(point) if point.keys() - times else None
    content = {
        "integral": _moments(integral),
        "sobol": _sobol(integral),
        "run_status": solution.summary.get("status"),
    }
    if local:
        content["point"] = {"at": dict(point), **_moments(local), "sobol": _sobol(local)}
    content["fields"] = {"axes": list(integral.field_grid), "fixed": integral.field_fixed}
    write_json(folder / "stats.json", content)
    with atomic(folder / "fields.npz") as file:
        grids = {f"axis_{name}": values for name, values in integral.field_grid.items()}
        np.savez(file, allow_pickle=False, mean=integral.field_mean, std=integral.field_std, **grids)
    if integral.field_grid:
        _draw_fields(integral, folder / "fields.png")
    _draw_sobol(local or integral, folder / "sobol.png")
    blocks = [_describe(stats) for stats in (integral, local) if stats]
    return "\n\n".join([*blocks, f"Wrote stats.json, fields.npz, fields.png and sobol.png in {folder}"])


def _histogram(stats: Statistics) -> tuple[np.ndarray, np.ndarray]:
    margin = 1e-9 * abs(stats.mean) + 1e-300  # A constant quantity still needs bins of some width.
    return np.histogram(stats.samples, HISTOGRAM_BINS, (stats.samples.min() - margin, stats.samples.max() + margin))


def _moments(stats: Statistics) -> dict[str, Any]:
    counts, edges = _histogram(stats)
    return {
        "quantity": stats.quantity,
        "mean": stats.mean,
        "std": stats.std,
        "quantiles": {f"{level:g}": value for level, value in stats.quantiles.items()},
        "histogram": {"edges": edges.tolist(), "counts": counts.tolist()},
    }


def _sobol(stats: Statistics) -> dict[str, Any]:
    return {"first": stats.sobol_first, "total": stats.sobol_total}


def _leading(stats: Statistics, count: int) -> list[str]:
    """The most influential parameters, in their own order."""
    chosen = sorted(stats.sobol_total, key=lambda name: -stats.sobol_total[name])[:count]
    return [name for name in stats.sobol_total if name in chosen]


def _describe(stats: Statistics) -> str:
    rows = [["mean", f"{stats.mean:.7g}"], ["std", f"{stats.std:.5g}"]]
    rows.append(["5%, 50%, 95%", ", ".join(f"{stats.quantiles[level]:.5g}" for level in (0.05, 0.5, 0.95))])
    rows += [
        [f"Sobol {name}", f"first {stats.sobol_first[name]:.4f}, total {stats.sobol_total[name]:.4f}"]
        for name in _leading(stats, 5)
    ]
    return "\n".join([stats.quantity, *("  " + line for line in aligned(rows).splitlines())])


def _draw_fields(stats: Statistics, path: Path) -> None:
    grid, fixed = dict(stats.field_grid), dict(stats.field_fixed)
    fields = {"mean of u": stats.field_mean, "standard deviation of u": stats.field_std}
    if len(grid) == 3:
        name, values = grid.popitem()
        fixed = {name: values[len(values) // 2], **fixed}
        fields = {label: field[:, :, len(values) // 2] for label, field in fields.items()}
    place = ", ".join(f"{name} = {value:g}" for name, value in list(fixed.items())[:5])
    figure, (row,) = panels(1, 2, place and f"at {place}", (4.8, 3.8))
    for axes, (label, field), cmap in zip(row, fields.items(), ("viridis", "magma")):
        if len(grid) == 2:
            colour_map(axes, grid, field, label, cmap)
        else:
            ((name, values),) = grid.items()
            axes.plot(values, field)
            axes.set(xlabel=literal(name), title=label)
    save(figure, path)


def _draw_sobol(stats: Statistics, path: Path) -> None:
    figure, ((bars, histogram),) = panels(1, 2, stats.quantity, (5.2, 3.8))
    names = _leading(stats, MAX_BARS)
    positions = np.arange(len(names))
    for shift, label, indices in (
        (-0.2, "first order", stats.sobol_first),
        (0.2, "total", stats.sobol_total),
    ):
        bars.bar(positions + shift, [indices[name] for name in names], 0.4, label=label)
    totals = [stats.sobol_total[name] for name in names]
    if max(totals) > 100 * min(totals):
        bars.set(yscale="log", ylim=(max(min(totals) / 10, 1e-9), 1.5))
    bars.set_xticks(positions, list(map(literal, names)), rotation=90 if len(names) > 8 else 0)
    bars.set_title("Sobol indices" + (f", largest {len(names)}" if len(names) < len(stats.sobol_total) else ""))
    bars.legend()
    histogram.stairs(*_histogram(stats), fill=True, alpha=0.7)
    histogram.axvline(stats.mean, color="black", linewidth=1)
    histogram.locator_params(axis="x", nbins=5)
    histogram.set(
        title=f"mean {stats.mean:.5g}, deviation {stats.std:.3g}", ylabel=f"of {len(stats.samples):,} samples"
    )
    save(figure, path)
