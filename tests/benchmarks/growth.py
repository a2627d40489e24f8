"""Cost and memory against grid size. Run alone: python -m tests.benchmarks.growth"""

import resource
import sys

import zak_sionna as zs
from tests.benchmarks.timing import race, report, to_llrs
from tests.helpers import ROOT, run_python
from zak_sionna.sweeps.batch_size import default_batch_size
from zak_sionna.sweeps.plots import add_legend, new_figure, save_figure, styles_of

SIZES = (18, 32, 64)
LARGE = "--grid 256x64 --doppler-period 15kHz --link precoded --link conventional --frames 16"


def links_of(size):
    """Veh-A at 1 kHz, scaled so that it covers the same bins on every grid."""
    grid, scale, paper = zs.DDGrid(size, size), 18 / size, zs.VehicularA(1e3)
    channel = zs.PowerDelayProfile([scale * d for d in paper.delays], paper.powers_db, scale * 1e3)
    return {
        "precoded": zs.PrecodedLink(grid, channel, coderate=None, support=zs.DDSupport(-2, 4, 2)),
        "conventional": zs.ConventionalLink(grid, channel, coderate=None),
    }


def main():
    result = run_python("-m", "zak_sionna", "simulate", *LARGE.split())
    result.check_returncode()
    unit = 2**30 if sys.platform == "darwin" else 2**20
    print(f"{LARGE}: {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / unit:.2f} GiB")

    links = {(name, size): link for size in SIZES for name, link in links_of(size).items()}
    ms = race(
        {key: to_llrs(link, default_batch_size([link], None)) for key, link in links.items()}, 7
    )
    report((f"{n}, {s} × {s}", t, f"{t / ms[n, SIZES[0]]:.1f} ×") for (n, s), t in ms.items())

    figure, (axes,) = new_figure()
    carriers = [size**2 for size in SIZES]
    names = "precoded", "conventional"
    for name, style in zip(names, styles_of(names), strict=True):
        axes.loglog(
            carriers, [ms[name, s] / ms[name, SIZES[0]] for s in SIZES], label=name, **style
        )
    axes.loglog(carriers, [c / carriers[0] for c in carriers], ":", color="gray", label="linear")
    axes.set(xlabel="Carriers, MN", ylabel="Cost of a frame over that at 18 × 18")
    axes.minorticks_off()
    axes.set_xticks(carriers, [f"{size} × {size}" for size in SIZES])
    axes.set_yticks([1, 2, 5, 10, 20, 40], ["1", "2", "5", "10", "20", "40"])
    add_legend(axes)
    save_figure(figure, ROOT / "docs" / "images" / "growth.png")


if __name__ == "__main__":
    main()
