"""Härdle's Figures 14 to 18, 40 and 41, and Lindskog and Hult's plots, as PNG files in a folder.

python examples/copula_gallery.py FOLDER
"""

import sys
from pathlib import Path

from jtail import copulas, plot


def main(folder):
    rhos = [-0.8, -0.4, 0, 0.4, 0.8]
    four = [copulas.Gaussian(0.5), copulas.AMH(0.9), copulas.Frank(8), copulas.Gumbel(2)]
    figures = {
        "contours": plot.contours(four),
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
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
