"""Härdle's Figures 14 to 18, 40 and 41, and Lindskog and Hult's plots, as PNG files in a folder.

python examples/copula_gallery.py FOLDER [--quick]
"""

import argparse
from pathlib import Path

from jtail import copulas, plot


def main(folder, quick=False):
    rhos = [0.4] if quick else [-0.8, -0.4, 0, 0.4, 0.8]
    four = [copulas.Gaussian(0.5), copulas.AMH(0.9), copulas.Frank(8), copulas.Gumbel(2)]
    figures = {
        "contours": plot.contours(four[-1:] if quick else four),
        "density_gumbel": plot.density(copulas.Gumbel(2)),
        "density_amh": plot.density(copulas.AMH(0.9)),
        "density_student": plot.density(copulas.StudentT(0.2, 3)),
        "tail_gaussian": plot.tail_dependence(
            [copulas.Gaussian(r) for r in rhos], conditional=True
        ),
        "tail_student": plot.tail_dependence(
            [copulas.StudentT(r, 3) for r in rhos], conditional=True
        ),
        "tail_against_alpha": plot.elliptical_tail_coefficient(),
        "spectral_euclidean": plot.spectral_density(),
        "spectral_max": plot.spectral_density(norm="max"),
    }
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(Path(folder, f"{name}.png"), dpi=120)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", help="where the pictures go")
    parser.add_argument("--quick", action="store_true", help="fewer copulas in each picture")
    main(**vars(parser.parse_args()))
