"""What the gallery's scripts share: the style, the printed tables and the command line."""

import argparse
import io
from pathlib import Path
from string import ascii_lowercase
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, RED, GREEN = COLOURS[:3]
DOTS = {"linestyle": "none", "marker": "o", "markersize": 4}
THEORY = {"color": "black", "linewidth": 1.0}
LIMIT = THEORY | {"linestyle": "--"}
STYLE = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.prop_cycle": plt.cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
}
SPELLINGS = {"β": "beta", "ε": "eps", "λ": "lambda", "μ": "mu", "ν": "nu", "ω": "omega"}
SPELLINGS |= {"–": "-", "−": "-", "⇌": "<->"}


class Table(NamedTuple):
    """Arrays of one shape: where each number was taken, its estimate and error, and theory."""

    at: dict
    estimate: np.ndarray
    stderr: np.ndarray
    theory: dict


class Sheet:
    """One figure, whose panels are in `axes`, and the tables printed while it was drawn."""

    def __init__(self, rows, columns):
        size = 3.5 * columns, 2.9 * rows
        self.figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained")
        self.figure.get_layout_engine().set(wspace=0.05, hspace=0.06)
        self.axes, self.tables = list(axes.flat), {}
        for letter, ax in zip(ascii_lowercase, self.axes, strict=False):
            ax.set_title(letter, loc="left", fontweight="bold", x=-0.12)

    def compare(self, title, at, estimate, stderr, theory):
        """Print an estimate beside each theory, with the gap in standard errors (z)."""
        shape = np.broadcast_shapes(*map(np.shape, [estimate, *at.values()]))
        at, theory = ({k: np.broadcast_to(v, shape) for k, v in d.items()} for d in (at, theory))
        estimate, stderr = np.broadcast_to(estimate, shape), np.broadcast_to(stderr, shape)
        self.tables[title] = Table(at, estimate, stderr, theory)
        columns = [_column(name, values, ".5g") for name, values in at.items()]
        columns += [_column("estimate", estimate, ".6g"), _column("stderr", stderr, ".2g")]
        for name, values in theory.items():
            gaps = (estimate - values) / np.where(stderr > 0, stderr, np.nan)
            columns += [_column(name, values.round(12), ".6g"), _column("z", gaps, "+.1f")]
        print(f"\n{_ascii(title)}", *map("  ".join, zip(*columns, strict=True)), sep="\n  ")

    def compare_mean(self, title, at, result, name, theory):
        self.compare(title, at, result.mean[name], result.stderr[name], theory)

    def compare_variance(self, title, at, result, name, theory):
        self.compare(title, at, result.variance[name], result.variance_stderr[name], theory)

    def save(self, path):
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".png":
            # A palette makes the file a third of the size, and looks the same.
            self.figure.savefig(pixels := io.BytesIO(), dpi=150)
            image = Image.open(pixels).convert("RGB")
            image.quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
        else:
            self.figure.savefig(path)


def _ascii(text):
    """Printed text must suit any code page, whereas figures may use any symbol."""
    return text.translate(str.maketrans(SPELLINGS)).encode("ascii", "backslashreplace").decode()


def _column(heading, values, form):
    cells = [heading, *(v if isinstance(v, str) else format(v, form) for v in values.flat)]
    cells = [_ascii(cell) for cell in cells]
    return [cell.rjust(max(map(len, cells))) for cell in cells]


def key(ax, theory):
    """Legend entries for a panel whose colours stand for something else."""
    ax.plot([], **DOTS, color="0.4", label="simulation")
    ax.plot([], color="0.4", label=theory)


def finish(ax, title, xlabel, ylabel, loc="best", **settings):
    """Label a panel and draw its legend, in which a repeated label appears once."""
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel, **settings)
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    for handle in ax.legend(entries.values(), entries, loc=loc).legend_handles:
        handle.set_alpha(max(handle.get_alpha() or 1, 0.6))


def main(description, **scripts):
    """Run each script's function, and write its figure under the script's name."""
    parser = argparse.ArgumentParser(description=_ascii(description.splitlines()[0]))
    parser.add_argument("--figures", type=Path, default="figures", help="the directory to write to")
    parser.add_argument("--format", choices=["png", "pdf", "svg"], default="png")
    arguments = parser.parse_args()
    for name, run in scripts.items():
        with plt.rc_context(STYLE):
            sheet = run()
            sheet.save(path := arguments.figures / f"{name}.{arguments.format}")
        plt.close(sheet.figure)
        print(_ascii(f"\nwrote {path}"))
