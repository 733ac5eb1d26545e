"""At a URL whose store has real folders: fsspec's ``local://``."""

import xarray as xr

import nbdask
from nbdask.cli.main import main
from nbdask.io.location import Location
from tests.store.at_a_url import check_removal, repeat_and_overwrite


def test_data_in_memory_are_staged_again_and_again(case, tmp_path):
    repeat_and_overwrite(case, f"local://{tmp_path}/out")


def test_removal_leaves_no_folder_and_spares_the_neighbours(tmp_path):
    check_removal(Location(f"local://{tmp_path}"))


def test_a_search_is_repeated_and_then_replaced_by_another(case, tmp_path):
    out = f"local://{tmp_path}/out"
    assert main(case.line(out)) == main(case.line(out)) == 0
    assert case.reused(out) == case.chunks
    assert main(case.line(out, "--keep", "peaks", "--overwrite")) == 0
    assert not (tmp_path / "out/search.zarr/statistic").exists()
    peaks = nbdask.open_result(out).dataset()["peak"]
    xr.testing.assert_allclose(peaks, case.grid["peak"], rtol=1e-4, atol=0)


def test_the_empty_folders_of_a_removed_search_do_not_stop_another(case, tmp_path):
    out = f"local://{tmp_path}/out"
    assert main(case.line(out)) == 0
    for path in [path for path in tmp_path.rglob("*") if path.is_file()]:
        path.unlink()
    assert main(case.line(out)) == 0
    assert case.reused(out) == 0
