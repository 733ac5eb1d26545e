import base64
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nbdask
from nbdask.cluster.board import COLUMNS, ROWS, Board, Canvas
from nbdask.models.coherent.model import CoherentSettings
from nbdask.problem import define_model
from nbdask.search.grid import Axis
from nbdask.search.labels import Labels
from nbdask.search.layout import Chunk, Layout
from nbdask.search.parameters import FREQUENCY, LAMBDA
from nbdask.statistics.distributions import TwoExponentials
from nbdask.store.gridstore import GridStore
from tests.sources import START, pulsar


def grids(days, **settings):
    return define_model(pulsar(), CoherentSettings(**settings), START, START + days * 86_400).layouts


GRID = grids(1, band=0.01)[0].grid


def one_chunk(grid, sub_band):
    return Layout(
        grid, False, sub_band, len(grid.frequency), len(grid.frequency), {LAMBDA: len(grid[LAMBDA])}
    )


def preview_of(canvas, grid, sub_band, peaks, frequencies):
    return canvas.preview(Chunk(peaks, {FREQUENCY: frequencies}), one_chunk(grid, sub_band), (0, 0))


@given(st.integers(1, 3000), st.integers(1, 400), st.integers(1, 9), st.integers(1, 4), st.integers(0, 99))
def test_chunks_cover_the_map_and_the_loudest_value_is_drawn_in_its_place(
    bins, lambdas, sub_band, cuts, seed
):
    grid = GRID.with_axes({FREQUENCY: Axis(60, 1e-6, range(bins)), LAMBDA: Axis(0, 1e-15, range(lambdas))})
    peaks = np.random.default_rng(seed).random((-(-bins // sub_band), lambdas))
    frequencies = np.broadcast_to(grid.frequency.values[::sub_band, None], peaks.shape)
    canvas, picture = Canvas.covering([one_chunk(grid, sub_band)]), np.full((COLUMNS, ROWS), np.nan)
    height, width = (-(-size // cuts) for size in peaks.shape)
    for row in range(0, len(peaks), height):
        for column in range(0, lambdas, width):
            part = np.s_[row : row + height, column : column + width]
            frequency = grid.frequency[row * sub_band : (row + height) * sub_band]
            chunk = grid.with_axes({FREQUENCY: frequency, LAMBDA: grid[LAMBDA][part[1]]})
            preview = preview_of(canvas, chunk, sub_band, peaks[part], frequencies[part])
            picture[preview.place] = np.fmax(picture[preview.place], preview.pixels)
    assert picture.max() == peaks.max()
    row, column = np.unravel_index(peaks.argmax(), peaks.shape)
    x, y = np.unravel_index(picture.argmax(), picture.shape)
    assert -2 <= x - row * sub_band / bins * COLUMNS <= 1 + sub_band / bins * COLUMNS
    assert -2 <= y - column / lambdas * ROWS <= 1 + ROWS / lambdas


def test_the_page_of_a_huge_search_is_as_small_as_any():
    layouts = grids(365, frequency=(40, 70), spindown=(-1e-11, 0))
    assert sum(each.grid.templates for each in layouts) > 1e12
    board, random = Board(layouts, Labels("2F", TwoExponentials, 2), 0.01, 0), np.random.default_rng(0)
    for layout in layouts:
        chunk = layout.first_chunk
        peaks = random.random((layout.chunk_bins // layout.sub_band, len(chunk[LAMBDA])))
        preview = preview_of(board.canvas, chunk, layout.sub_band, peaks, peaks * 0 + chunk.frequency.centre)
        assert preview.pixels.nbytes < 2000
        for _ in range(20_000 // len(layouts)):
            board.note_chunk(preview, 1)
    assert len(json.dumps(board.to_json(), allow_nan=False)) < 100_000
    assert len(board._history) < 200


@pytest.fixture
def turnstile(monkeypatch):
    """Lets a chunk be stored for each release."""
    turns, write = threading.Semaphore(0), GridStore.write

    def write_in_turn(*arguments):
        assert turns.acquire(timeout=60)
        write(*arguments)

    monkeypatch.setattr(GridStore, "write", write_in_turn)
    return turns


def test_the_page_changes_during_a_search(browser_page, turnstile, data, tmp_path):
    from playwright.sync_api import expect

    page, faults, requests = browser_page, [], []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda request: requests.append(request.url))
    name = "<b>J0534</b>"
    search = nbdask.Search(data, pulsar(PSRJ=name), grid="paper", band=0.004, spindown=(-4e-9, 0))

    def picture():
        return page.evaluate("document.getElementById('map').toDataURL()")

    with nbdask.open_scheduler("local", workers=1) as scheduler, ThreadPoolExecutor() as thread:
        running = thread.submit(search.run, tmp_path, quick=True)
        page.goto(scheduler.dashboard)
        expect(page.locator("#pulsar")).to_have_text(name, timeout=60_000)
        empty = picture()
        turnstile.release()
        expect(page.locator("#loudest tr").first).to_be_visible(timeout=60_000)
        partial = picture()
        assert 0 < page.evaluate("document.getElementById('bar').value") < 1
        expect(page.locator("#rate")).to_contain_text("e")
        expect(page.locator("#left")).not_to_have_text("–")
        turnstile.release(1000)
        result = running.result()
        expect(page.locator("#left")).to_have_text("0 s", timeout=60_000)
        assert len({empty, partial, picture()}) == 3
        loudest = float(result.dataset()["statistic"].max())
        expect(page.locator("#loudest tr").first).to_contain_text(f"{loudest:.2f}")
        expect(page.locator("#threshold")).to_have_text(f"S = {result['thresholds']['paper']:.2f}")

        page.click("text=Workers and tasks")
        expect(page.locator("canvas").first).to_be_attached(timeout=60_000)
        page.click("text=Nbdask")
        expect(page.locator("#pulsar")).to_have_text(name, timeout=60_000)
    expect(page.locator("#phase")).to_contain_text("ended", timeout=60_000)
    assert faults == []
    assert all(url.startswith(("http://127.0.0.1:", "data:", "blob:")) for url in requests)


def test_a_resumed_search_shows_the_chunks_that_it_reuses(search, tmp_path):
    with nbdask.open_scheduler("local", workers=1) as scheduler:
        search.run(tmp_path, quick=True)
        whole = scheduler.page.board.to_json()
        (tmp_path / "search.zarr/progress/finished/c/0/0").unlink()
        assert search.run(tmp_path, quick=True)["chunks"]["reused"] > 0
        resumed = scheduler.page.board.to_json()
    assert 0 not in base64.b64decode(whole["map"]["levels"])
    assert (resumed["map"], resumed["loudest"]) == (whole["map"], whole["loudest"])
    assert 0 < resumed["templates"]["reused"] < resumed["templates"]["done"] == whole["templates"]["total"]
