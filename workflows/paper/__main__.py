"""Reproduce Astone et al. 2014, and write the table and the figures of validation.md."""

import argparse
import json
import sys
import time
from dataclasses import asdict, replace
from importlib import import_module
from pathlib import Path

import nbdask
from workflows.paper.page import write_page
from workflows.paper.study import Study

SCRIPTS = (
    "figures_1_2",
    "figure_3",
    "figure_4",
    "figure_5",
    "figure_6",
    "section_7",
    "section_8",
    "gain",
    "forecasts",
    "grids_and_statistics",
    "weights",
    "detections",
)
ROOT = Path(__file__).parents[2]


def parse(argv):
    parser = argparse.ArgumentParser(prog="python -m workflows.paper", description=__doc__)
    add = parser.add_argument
    add(
        "scripts",
        nargs="*",
        metavar="SCRIPT",
        help=f"run only these, and keep the rest: {', '.join(SCRIPTS)}",
    )
    add("--small", action="store_true", help="use few trials, as CI does")
    add("--out", type=Path, metavar="DIR", help="where to write (docs/measured; with --small, results/paper)")
    add("--o1", type=Path, metavar="DIR", help="real O1 data: the folder of o1-crab/ and o1-pulsar03/")
    add("--scheduler", default="threads", help="threads (default), local, an address or a cluster file")
    add("--workers", type=int, metavar="N", help="cores to use (all)")
    args = parser.parse_args(argv)
    if unknown := [name for name in args.scripts if name not in SCRIPTS]:
        parser.error(f"there is no script {', '.join(unknown)}. Use some of: {', '.join(SCRIPTS)}.")
    if args.o1 and not all((args.o1 / each).is_dir() for each in ("o1-crab", "o1-pulsar03")):
        parser.error(f"{args.o1} lacks o1-crab/ or o1-pulsar03/. docs/measured/validation.md lists them.")
    return args


def run_script(name, study):
    script, start = import_module(f"workflows.paper.{name}"), time.process_time()
    rows = [
        replace(row, holds=row.holds if row.holds is None else bool(row.holds)) for row in script.run(study)
    ]
    seconds = time.process_time() - start
    print(f"{name} ({seconds:.0f} s)")
    for row in rows:
        outcome = {True: "ok", False: "FAILED", None: "--"}[row.holds]
        print(f"  {outcome:<7}{row.quantity}: {row.ours}. {row.remark}", flush=True)
    return {
        "place": script.PLACE,
        "small": study.small,
        "cpu_seconds": round(seconds),
        "rows": list(map(asdict, rows)),
    }


def main(argv=None):
    """Returns 1 if a check fails."""
    args = parse(argv)
    out = args.out or ROOT / ("results/paper" if args.small else "docs/measured")
    study, record, names = (
        Study(args.small, out / "images", args.o1),
        out / "validation.json",
        args.scripts or SCRIPTS,
    )
    out.mkdir(parents=True, exist_ok=True)
    results = json.loads(record.read_text("utf-8")) if record.exists() else {}
    with nbdask.open_scheduler(args.scheduler, args.workers):
        for name in names:
            results[name] = run_script(name, study)
            results = {each: results[each] for each in SCRIPTS if each in results}
            record.write_text(json.dumps(results, indent=1, ensure_ascii=False) + "\n", "utf-8")
            write_page(results, out)
    return int(any(row["holds"] is False for name in names for row in results[name]["rows"]))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except nbdask.InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
