"""Draw the README's picture, and those of docs/gallery.md from the code on that page.

    python examples/gallery.py [--quick]

The pictures go to docs/images/. `--quick` makes fewer repeats and keeps no picture.
"""

import argparse
import io
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image
from scipy import stats

import arviz_mcis as mcis

DOCS = Path(__file__).resolve().parent.parent / "docs"
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n!\[[^]]*\]\(images/([\w.]+)\))?", re.DOTALL)

# Two normal modes in the plane, the second with twice the mass.
MASSES, MEANS, SDS = np.array([1, 2]) / 3, np.array([-1.5, 1.5]), np.array([0.6, 1.0])
DRAWS = 2000


def log_density(x):
    parts = stats.norm.logpdf(x[..., None], MEANS, SDS).sum(axis=-2) + np.log(MASSES)
    return np.logaddexp.reduce(parts, axis=-1)


def save(figure, path, dpi=80):
    """Save with a palette, which makes the file about a third as large."""
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=dpi)
    plt.close(figure)
    picture = Image.open(buffer).convert("RGB")
    picture.quantize(255, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        path, optimize=True
    )
    print(f"{path.name}: {path.stat().st_size // 1000} kB")


def draw_page(folder):
    """Run the blocks of the page, and save the figure of each that a picture follows."""
    names = {}
    for code, picture in BLOCK.findall((DOCS / "gallery.md").read_text(encoding="utf-8")):
        exec(code, names)
        if picture:
            save(plt.gcf(), folder / picture)
    plt.close("all")


def draw_readme(folder, repeats):
    """Show the proposals of one random walk, the densities of eight, and the means of all."""
    target = mcis.Target(log_density, [0.0, 0.0], vectorized=True, var_names=["x", "y"])
    options = {"model": target, "tune": 100, "step_size": 2.0, "progressbar": False}
    traces = [mcis.sample(DRAWS, random_seed=seed, **options) for seed in range(repeats)]
    runs = [mcis.reweight(trace, method="mcis", progressbar=False) for trace in traces]
    plain = np.array([float(run["posterior"]["x"].mean()) for run in runs])
    weighted = np.array([float(mcis.expectation(run, lambda d: d["x"])["mean"]) for run in runs])
    truth = MASSES @ MEANS

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
    mcis.plot_proposals(runs[0], ax=left)
    left.set_title("A random walk rejects most proposals")

    bare = {"hdi_prob": "hide", "point_estimate": None, "linewidth": 0.8}
    for run in runs[:8]:
        mcis.plot_posterior(run, "x", plain=True, ax=middle, **bare)
    for shade in list(middle.collections):
        shade.remove()
    for line in middle.lines[1::2]:
        line.set(linestyle="-", linewidth=0.8, color="0.65", zorder=1)
    x = np.linspace(-3.5, 4.8, 300)
    density = stats.norm.pdf(x[:, None], MEANS, SDS) @ MASSES
    middle.plot(x, density, "k--", linewidth=1.2, label="exact")
    look = {"loc": "upper center", "ncols": 3, "fontsize": "small", "frameon": False}
    middle.legend(handles=[middle.lines[i] for i in (1, 0, -1)], columnspacing=1, **look)
    middle.set(
        title="Reweighting uses them all", xlabel="density of x in 8 runs", xlim=(x[0], x[-1])
    )
    middle.set_ylim(0, 1.05 * middle.get_ylim()[1])

    heights = np.linspace(-0.25, 0.25, repeats)
    right.axvline(truth, color="black", linestyle="--", linewidth=1.2)
    right.scatter(plain, 1 + heights, 16, color="0.6")
    right.scatter(weighted, heights, 16, color="C0")
    right.set_yticks([0, 1], ["weighted", "plain chain"], rotation=90, va="center")
    right.set(ylim=(-0.6, 1.6), xlabel=f"mean of x in {repeats} runs of 4 x {DRAWS:,} draws")
    right.set_title("The same runs give a tighter mean")
    for ax in left, right:
        ax.spines[["top", "right"]].set_visible(False)
    save(figure, folder / "readme.png", dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="fewer repeats, and no pictures kept")
    quick = parser.parse_args().quick
    plt.switch_backend("Agg")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) if quick else DOCS / "images"
        folder.mkdir(exist_ok=True)
        draw_readme(folder, 2 if quick else 50)
        draw_page(folder)


if __name__ == "__main__":
    main()
