"""Programs that were written against a release must keep working. Add to interface.txt; change no line."""

import inspect
import re
from pathlib import Path

import nbdask
from nbdask.campaign.result import CampaignResult
from nbdask.campaign.targets import Targets
from nbdask.cli.main import build_parser
from nbdask.io.options import ReadOptions
from nbdask.models.table import MODELS, setting_names

PINNED = Path(__file__).with_name("interface.txt").read_text("utf-8").splitlines()
MEMBERS = {
    "Pulsar": "directed name ra dec coordinates distance glitch_gps text summary rotations frequency "
    "spindown epoch_gps intrinsic_spindown shklovskii_spindown",
    "Data": "detectors start end segments summary save read join",
    "Amplitude": "from_ellipse h0 cos_iota psi phase H0 eta gamma0 complex_amplitudes",
    "Signal": "from_par band",
    "Search": "templates grids dataset reference run",
    "Result": "dataset sub_bands write_report plot plots posterior posterior_samples candidate_table "
    "sub_band_table",
    "Plan": "noncentralities",
    "Sensitivity": "h0 H0 h0_error H0_error",
}
#: The classes of what `run_campaign` and `targets` return have no public names of their own.
RETURNED = {
    CampaignResult: "out rows status verdict ensemble cite table plot write_report to_json",
    Targets: "write",
}
#: Users get these from functions, and do not make them.
NOT_CALLED = ("Pulsar", "Data", "Result", "Plan", "Sensitivity", "InputError", "InputWarning", "__version__")


def arguments(name, function):
    """A line for each argument, with its position or its keyword, so that a new one changes no line."""
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    if name in ("Search", "plan"):
        # The settings are pinned once, under their own name.
        parameters = [each for each in parameters if each.name not in setting_names()]
    for position, each in enumerate(parameters):
        kind = position if each.kind is each.POSITIONAL_OR_KEYWORD else each.kind.name.lower()
        yield f"{name}({kind}: {each.name}{'' if each.default is each.empty else f' = {each.default!r}'})"


def python_names():
    for name in nbdask.__all__:
        yield name
        if name not in NOT_CALLED:
            yield from arguments(name, getattr(nbdask, name))
    for kind, members in ({getattr(nbdask, name): each for name, each in MEMBERS.items()} | RETURNED).items():
        owner = kind.__name__
        for name in members.split():
            member = None if name in getattr(kind, "__dataclass_fields__", ()) else getattr(kind, name)
            yield f"{owner}.{name}"
            if inspect.isroutine(member):
                yield from arguments(f"{owner}.{name}", member)
    yield from dict.fromkeys(line for each in MODELS for line in arguments("settings", each.settings))
    yield from arguments("reading", ReadOptions)


def command_lines():
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                yield from (f"nbdask {command} {flag} {choice}".strip() for choice in action.choices or [""])


def test_the_public_interface_is_the_pinned_one():
    present = {*python_names(), *command_lines()}
    assert set(PINNED) - present == set(), "this breaks programs"
    assert present - set(PINNED) == set(), "pin what is new, if it is to be public for good"


def test_every_public_name_and_option_of_search_is_in_the_reference():
    folder = Path(__file__).parents[2] / "docs/reference"
    page = "".join((folder / name).read_text("utf-8") for name in ("commands.md", "python.md"))
    flags = [line.split()[2] for line in PINNED if line.startswith("nbdask search --")]
    wanted = {*nbdask.__all__, *" ".join(MEMBERS.values()).split(), *flags} - {"__version__", "--help"}
    assert wanted - set(re.findall(r"[\w-]+", page)) == set()
