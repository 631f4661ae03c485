"""The plot of the `simulators` benchmark."""

from pathlib import Path

import pandas as pd

_MARKERS = "osD^vX*P"


def save(table: pd.DataFrame, path: Path) -> None:
    """A panel of error against time for each number of alternatives."""
    # Imported late, so that the other benchmarks run without it.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 6.5), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True, sharey=True).ravel()
    for panel, (count, rows) in zip(panels, table.groupby("alternatives"), strict=True):
        lines = rows.groupby("simulator", sort=False)
        for marker, (name, line) in zip(_MARKERS, lines, strict=True):
            # Dashed, because it solves another model than the rest.
            style = "--" if name == "LogitKernel" else "-"
            panel.loglog(line["time"], line["error"], style, marker=marker, label=name)
        panel.set_title(f"{count} alternatives")
        panel.grid(color="0.9")
    draws = ", ".join(map(str, table["draws"].unique()))
    figure.supxlabel(f"microseconds a probability (the marks are at {draws} draws)")
    figure.supylabel("relative error, root mean square")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
