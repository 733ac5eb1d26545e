"""The tables, figures and records of a campaign with glitches, transients and both harmonics."""

import json
import os
import re
import shutil
import subprocess
import warnings
from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nbdask
from nbdask.campaign.figures import figures
from nbdask.campaign.latex import as_latex
from nbdask.campaign.result import CampaignResult, write_campaign
from nbdask.campaign.rows import Row
from nbdask.campaign.significance import with_all_trials
from nbdask.campaign.table import tables
from nbdask.cli.main import main
from nbdask.pipeline.folder import ResultsFolder
from tests.io.wideband.makers import NOISE, white, write_hdf5_files
from tests.sources import START, par_text

pytestmark = pytest.mark.filterwarnings("ignore::nbdask.InputWarning")
GLITCHES = {"GLEP_1": 58577, "GLF0_1": 3e-6, "GLEP_2": 58580, "GLF0_2": 1e-6}
CAMPAIGN = f"""scheduler = "threads"
data = "c-data"
noise = "curve.txt"
start = {START}
end = {START + 8 * 86400}
band = 0.0005
[[pulsar]]
par = "star.par"
transient = "rect"
duration = ["1d", "2d"]
[[pulsar]]
par = "star.par"
harmonic = 1
[[pulsar]]
par = "*.par"
split_at_glitches = true
"""


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    (folder / "star.par").write_text(par_text(PEPOCH=58578, DIST=2, **GLITCHES))
    (folder / "curve.txt").write_text("20 4e-23\n38 1e-23\n40 1e-22\n42 1e-23\n100 1e-23\n")
    (folder / "c.toml").write_text(CAMPAIGN)
    with (
        warnings.catch_warnings(action="ignore", category=nbdask.InputWarning),
        pytest.MonkeyPatch.context() as patch,
    ):
        # The figures of the searches' own reports would take most of the time.
        patch.setattr("nbdask.pipeline.report_files.named_figures", lambda *_: ())
        nbdask.simulate_campaign(folder / "c.toml", folder / "c-data", seed=1)
        return nbdask.run_campaign(folder / "c.toml")


def read(campaign, name):
    return ResultsFolder(campaign.out).read(name).decode()


def test_each_harmonic_and_glitch_has_a_row_and_the_combined_limit_leads(campaign, capsys):
    assert campaign == nbdask.open_campaign(campaign.out)
    steady, transient, targeted = map(campaign.table, ("narrow-band", "transient", "targeted"))
    assert list(steady["harmonic"]) == list(targeted["harmonic"]) == [2, 1]
    assert list(transient["onset_mjd"]) == pytest.approx([58577, 58580], abs=0.01)
    assert len({row.label for row in campaign.rows}) == 4

    result = nbdask.open_result(f"{campaign.out}/{campaign.rows[-1].folder}")
    limit = result["combined"]["upper_limit"]
    assert steady["h0_limit"][0] == limit["h0"] < result["upper_limit"]["h0"]
    assert steady["Q22"][0] == limit["Q22"] * u.kg * u.m**2
    assert steady["band"][0].to_value(u.mHz) == pytest.approx(0.5)
    assert "are summed" in steady["notes"][0]
    assert "observed spin-down" in steady.meta["note"]
    for key in ("ellipticity", "spindown_ratio"):
        assert targeted[key][0] == result["targeted"][key]
    assert main(["inspect", f"{campaign.out}/{campaign.rows[-1].folder}"]) == 0
    headline, *others = capsys.readouterr().out.splitlines()
    assert f"h0 < {limit['h0']:.2e}" in headline
    assert f"h0 < {limit['spindown_ratio']:.3g} ×" in "".join(others)


def test_the_curve_follows_the_noise_between_the_searches_and_predicts_their_limits(campaign):
    lines = {line.get_label(): line.get_data() for line in campaign.plot().axes[0].lines}
    at = np.interp([40, 50, 59], *lines["expected from the noise curves"])
    assert at / at[-1] == pytest.approx([10, 1, 1], rel=0.1)
    first = next(row for row in campaign.rows if row.harmonic == 1)
    expected = np.interp(first.centre, *lines["expected at 1f from the noise curves"])
    assert expected == pytest.approx(first.h0_limit, rel=0.25)
    assert np.nanmax(lines["95% narrow-band limit at 1f (C₂₁)"][1]) == first.h0_limit

    drawn = [line.get_ydata() for line in campaign.plot("transients").axes[0].lines]
    stored = nbdask.open_result(f"{campaign.out}/{campaign.rows[1].folder}")["upper_limit"]["by_duration"]
    assert list(drawn[2]) == [each["h0"] for each in stored]
    # The amplitude that a glitch can drive goes as the square root of its step.
    assert drawn[1] / drawn[3] == pytest.approx(3**0.5, rel=1e-3)


def test_the_paper_compiles_whatever_the_names_and_however_many_rows(campaign, tmp_path):
    if not shutil.which("pdflatex"):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("pdflatex is not on the PATH")
    nasty = "[1] \\input{x} 5% a_b & $#~^ ḟ ι π/2 é 脈 10⁻²⁵\n\n1e-5 --band"
    last = campaign.rows[-1]
    odd = replace(last, name=nasty, warnings=(nasty,), isotropic_h0_limit=1e-25, timing_status="doubtful")
    signal = replace(last, status="detected", p_overall=0.0, frequency=60.0, h0=1e-24, snr=9.0)
    rows = [*campaign.rows, odd, Row(nasty, "", "waiting"), *[signal] * 120]
    shutil.copytree(f"{campaign.out}/plots", tmp_path / "plots")
    for columns in ((), ("h0_limit", "templates", "error", "targeted_spoilt", "timing_status")):
        result = CampaignResult(str(tmp_path), with_all_trials(rows), nasty, columns)
        write_campaign(ResultsFolder(result.out), result, figures=False)
        paper = read(result if columns else campaign, "campaign-paper.tex")
        (tmp_path / "paper.tex").write_text(
            paper.replace(r"\end{doc", r"\scriptsize\input{campaign}\end{doc")
        )
        line = ["pdflatex", "-halt-on-error", "paper"]
        log = subprocess.run(line, cwd=tmp_path, capture_output=True, input=b"").stdout.decode(
            errors="replace"
        )
        assert "Output written" in log, log[-1000:]
        assert r"Overfull \vbox" not in log
        assert "--band" not in read(result, "campaign-paper.tex")


def test_the_folder_says_how_to_repeat_it_and_what_to_cite(campaign):
    assert read(campaign, "campaign.toml") == CAMPAIGN
    for row in campaign.rows:
        record = json.loads(read(campaign, f"{row.folder}/provenance.json"))
        assert [os.path.basename(each) for each in record["data_files"]] == [
            f"J0534+2200_{row.harmonic:g}f.zarr"
        ]
        assert "GLEP_2" in record["par"]
        cited = " ".join(record["cite"])
        assert ("Prix" in cited, "Pitkin" in cited) == (bool(row.window), row.harmonic == 1)
        assert set(record["cite"]) <= set(campaign.cite)
    assert not re.search("GWOSC|Open Science|ATNF", " ".join(campaign.cite))
    assert "are simulated" in read(campaign, "campaign-targeted.tex")


def test_users_choose_the_columns(campaign, tmp_path, capsys):
    assert campaign.table("targeted", ["Q22", "templates", "h0_limit"]).colnames == [
        "name",
        "Q22",
        "h0_limit",
        "notes",
    ]
    quick = replace(
        campaign, out=str(tmp_path), rows=tuple(replace(row, report=None) for row in campaign.rows)
    )
    quick.write_report()
    assert main(["report", str(tmp_path), "--columns", "templates", "h0_limit"]) == 0
    assert re.search(r"Name\S* & \$N\$ & \$h_0\S* \\\\", read(quick, "campaign-narrow-band.tex"))
    assert main(["report", str(tmp_path), "--columns", "h0_limt"]) == 2
    assert "Did you mean h0_limit?" in capsys.readouterr().err
    with pytest.raises(nbdask.InputError, match="It has: narrow-band, transient, targeted"):
        campaign.table("semi-coherent")


def test_open_strain_gives_its_spectrum_its_files_and_its_credit(tmp_path):
    (tmp_path / "strain").mkdir()
    write_hdf5_files(tmp_path / "strain", white(4096, 256), 256, 2048)
    for path in (tmp_path / "strain").iterdir():
        path.rename(path.with_name(f"H-H1_GWOSC_{path.name}"))
    (tmp_path / "star.par").write_text(par_text(F0=20))
    (tmp_path / "a.toml").write_text('out = "."\ndata = "strain"\n[[pulsar]]\npar = "star.par"')
    (tmp_path / "campaign.toml").write_text("mine")
    with pytest.raises(nbdask.InputError, match="is not a copy that nbdask made"):
        nbdask.run_campaign(tmp_path / "a.toml", quick=True)
    # A file that is itself the folder's campaign.toml is never taken for a copy.
    shutil.copy(tmp_path / "a.toml", tmp_path / "campaign.toml")
    result = nbdask.run_campaign(tmp_path / "campaign.toml", quick=True)
    (tmp_path / "a.toml").write_text((tmp_path / "a.toml").read_text() + "\n# Edited.")
    with pytest.raises(nbdask.InputError, match="Rename it"):
        nbdask.run_campaign(tmp_path / "a.toml", quick=True)

    levels, frequencies = np.array(result.noise.levels, float), result.noise.frequencies
    assert np.median(levels[(frequencies > 20) & (frequencies < 100)]) == pytest.approx(NOISE, rel=0.05)
    assert np.isnan(levels[frequencies > 130]).all()
    record = json.loads(read(result, f"{result.rows[0].folder}/provenance.json"))
    assert record["data_files"][1:] == sorted(map(str, (tmp_path / "strain").iterdir()))
    assert "gwosc.org/acknowledgement" in " ".join(result.cite)


def test_a_targeted_result_is_listed_once_unless_it_differs():
    search = Row("A", "", "no signal", 59.9, 60.1, 100, 0.5, 1e-25, targeted_h0_limit=4e-26)
    alone = replace(search, h0_limit=None, targeted_only=True)
    oriented = replace(search, targeted_h0_limit=3e-26)
    narrow, targeted = tables([search, oriented, alone, replace(search, frequency_low=59.0)])
    assert (len(narrow.rows), targeted.rows) == (3, (alone, oriented))


@given(st.permutations([(name, harmonic) for name in ("J0534", "J0835", "J1952") for harmonic in (1.0, 2.0)]))
def test_the_tables_do_not_depend_on_the_order_of_the_searches(searches):
    rows = [Row(name, "", "no signal", 59.9, 60.1, 100, 0.5, 1e-25, harmonic=each) for name, each in searches]
    (table,) = tables(rows)
    assert [(row.name, row.harmonic) for row in table.rows][:3] == [("J0534", 2), ("J0534", 1), ("J0835", 2)]
    assert as_latex([table]) == as_latex(tables(sorted(rows, key=repr)))


def test_the_figure_shows_the_age_limit_of_a_star_that_has_no_spin_down_limit():
    row = Row("Cas A", "", "no signal", 99.9, 100.1, 100, 0.5, 4e-25, emission="r-mode", age_limit=1.5e-24)
    marks = {each.get_label(): each for each in dict(figures([row]))["limits"].axes[0].lines}
    assert [marks[name].get_ydata()[0] for name in ("age limit", "narrow-band limit for an r-mode")] == [
        1.5e-24,
        4e-25,
    ]
