"""Write validation.md from the scripts' rows."""

INTRODUCTION = """\
# Validation against the paper

nbdask implements Astone et al. (2014), *A method for narrow-band searches of continuous gravitational wave
signals*. One command, run in a checkout, computes every number and figure here and writes this page:

```console
python -m workflows.paper --o1 DIR         # everything: {minutes:.1f} minutes of CPU
python -m workflows.paper gain figure_6    # only these scripts; the other rows are kept
python -m workflows.paper --small          # few trials, into results/paper; CI checks these
```

It exits with 1 if a check fails, and takes `--scheduler` and `--workers` as `nbdask search` does. Each script
in `workflows/paper/` uses only the public interface, has fixed seeds, and is an example to copy.
`validation.json` holds the same rows.
"""
NOTES = """\
Errors are one standard deviation. For Figure 6 they are the scatter of the signals. All others are standard
errors.

- **Noise curves** are LALSimulation's: `SimNoisePSDVirgo` for initial Virgo, and the design curves of
  LIGO-P1200087 for the advanced detectors.
- **The O1 data** are the heterodyned LIGO data that cwinpy distributes. `--o1 DIR` must hold
  `o1-crab/{J0534+2200.par,O1_Crab_H1.txt.gz,O1_Crab_L1.txt.gz}` and
  `o1-pulsar03/{PULSAR03.par,H1.hdf5,L1.hdf5}`. Without it, their rows are skipped.
- **Equal false-alarm rates.** In Gaussian noise each grid and statistic has `plan`'s threshold for 1% over
  the whole search. In real noise, the threshold of each weighting is the value that 0.1% of its own templates
  exceed. The errors do not include the uncertainty of this threshold.
- **An injection's amplitude at detection** is the root of a quadratic equation, because the statistic is
  quadratic in the amplitude (`crossings.py`). h_min is the 95th percentile of these roots,
  and its error comes from a bootstrap.
"""
CAPTIONS = {
    1: "The density of S in Gaussian noise.",
    2: "The p-value of S in the same search.",
    3: "Random templates of a search with δ = 1e-3 around 60 Hz and −1e-10 Hz/s (the cross).",
    4: "The density of S for H₀ = 0.038, σ = 1 and T = 1e7 s.",
    5: "C in h_min = C·√(Sₙ/T), for S in Virgo. With a grid, the nearest template alone detects a signal.",
    6: "The loudest event's errors among 1e4 × 61 bins, with the Doppler shift left in the data.",
}


def write_page(results, out):
    (out / "validation.md").write_text(page_text(results, out), "utf-8")


def page_text(results, out):
    table = ["| in the paper | quantity | paper's value | nbdask | check | remarks |", "|" + " --- |" * 6]
    for name, result in results.items():
        place = f"[{result['place']}](../../workflows/paper/{name}.py)" + " (few trials)" * result["small"]
        for row in result["rows"]:
            check = {True: "✓ ", False: "**Fails:** ", None: ""}[row["holds"]] + row["check"]
            cells = place, row["quantity"], row["paper"], row["ours"], check, row["remark"]
            table.append(f"| {' | '.join(cells)} |")
            place = ""
    figures = [
        f"**Figure {number}.** {caption}\n\n![Figure {number}](images/figure-{number}.png)\n"
        for number, caption in CAPTIONS.items()
        if (out / "images" / f"figure-{number}.png").exists()
    ]
    minutes = sum(result["cpu_seconds"] for result in results.values()) / 60
    parts = [
        INTRODUCTION.format(minutes=minutes),
        "## Numbers\n",
        "\n".join(table) + "\n",
        NOTES,
        "## Figures\n",
    ]
    return "\n".join(parts + figures)
