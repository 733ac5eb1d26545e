"""Search real O1 data for a hardware injection and for the Crab, and compare with an independent code.

python -m workflows.measure_o1 DIR [--write]
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import nbdask
from workflows.manual import publish, scientific, table

#: For each number: its description, the independent code's value, and its format.
ROWS = {
    "frequency": ("Hardware injection PULSAR03: frequency, Hz", "108.85715939", "{:.9f}"),
    "twoF": ("PULSAR03: 2F", "5,140", "{:,.0f}"),
    "h0": ("PULSAR03: h₀", "8.86e-25", "{:.2e}"),
    "cos_iota": ("PULSAR03: cos ι", "-0.092", "{:.3f}"),
    "psi": ("PULSAR03: ψ", "0.445", "{:.3f}"),
    "crab_twoF": ("Crab: 2F at the par file's values", "3.7", "{:.1f}"),
    "crab_mean_twoF": ("Crab: mean 2F over the band", "4.0 to 4.1", "{:.2f}"),
    "crab_limit": ("Crab: upper limit on h₀ over 16 mHz, with 2F", "1.6e-25 (semi-analytic)", "{:.2e}"),
    "crab_median_limit": ("Crab: median limit of the sub-bands", "1.17e-25 (semi-analytic)", "{:.2e}"),
}


def hardware_injection(folder: Path) -> dict[str, float]:
    data = nbdask.open_data([folder / "H1.hdf5", folder / "L1.hdf5"])
    search = nbdask.Search(
        data, nbdask.read_par(folder / "PULSAR03.par"), band=4e-3, spindown=(-3e-13, 1e-13)
    )
    result = search.run(quick=True)
    if not result["detected"]:
        raise RuntimeError("The hardware injection was not detected.")
    return {key: result["loudest"][key] for key in ("frequency", "twoF", "h0", "cos_iota", "psi")}


def crab(folder: Path) -> dict[str, float]:
    pulsar = nbdask.read_par(folder / "J0534+2200.par")
    data = nbdask.open_data(folder / "*.txt.gz", heterodyne_par=pulsar)
    search = nbdask.Search(data, pulsar, band=0.016, statistic="2F")
    grid, limit = search.dataset()["statistic"].values, search.run()["upper_limit"]
    return {
        # The par file's own values are the central point of the default grid.
        "crab_twoF": grid[grid.shape[0] // 2, grid.shape[1] // 2],
        "crab_mean_twoF": grid.mean(dtype=float),
        "crab_limit": limit["h0"],
        "crab_median_limit": limit["median_sub_band_h0"],
    }


def blocks(numbers: dict) -> dict[str, str]:
    rows = [(name, expected, form.format(numbers[key])) for key, (name, expected, form) in ROWS.items()]
    return {
        "o1": table(("quantity", "expected", "nbdask"), rows),
        "o1 headline": f"nbdask finds the O1 hardware injection above with 2F = {numbers['twoF']:,.0f} and "
        f"h₀ = {scientific(numbers['h0'])}.",
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, metavar="DIR", help="the folder with o1-crab/ and o1-pulsar03/")
    parser.add_argument("--write", action="store_true", help="store the numbers, and update the manual")
    args = parser.parse_args(arguments)
    numbers = hardware_injection(args.folder / "o1-pulsar03") | crab(args.folder / "o1-crab")
    print(blocks(numbers)["o1"])
    if args.write:
        publish("measure_o1", numbers)


if __name__ == "__main__":
    main()
