import io
import re

import numpy as np
import pytest
from browser import new_page
from matplotlib.image import imread
from reports import MARKUP

STEPS = ["Ratings and genres", "Local popularity", "Hierarchical placement", "MDS placement"]
STEPS.append("Updates")
# Cells that are not drawn, lie outside the screen, or are too narrow for their text.
HIDDEN_CELLS = """[...document.querySelectorAll("th, td")].filter(cell => {
    const box = cell.getBoundingClientRect();
    return !cell.checkVisibility() || !box.width || box.left < 0 || box.right > innerWidth
        || cell.scrollWidth > cell.clientWidth + 1;
}).map(cell => cell.textContent)"""


@pytest.fixture(scope="module")
def watched():
    """A page, every request that it made, and every message and error that it logged."""
    with new_page() as page:
        requests, messages = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: messages.append(message.text))
        page.on("pageerror", lambda error: messages.append(str(error)))
        yield page, requests, messages


def show(watched, run, width=1280, height=720, colours="light"):
    page, requests, messages = watched
    requests.clear()
    messages.clear()
    page.set_viewport_size({"width": width, "height": height})
    page.emulate_media(media="screen", color_scheme=colours)
    page.goto((run / "report.html").as_uri())
    return page


@pytest.fixture(params=["finished_run", "chain_run"])
def each_run(request):
    return request.getfixturevalue(request.param)


def test_it_requests_nothing_and_logs_nothing(watched, each_run):
    page = show(watched, each_run)
    _, requests, messages = watched
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    assert messages == []
    drawn = page.evaluate("[...document.images].map(image => image.naturalWidth > 0)")
    assert drawn == [True] * len(list(each_run.glob("plots/*.svg")))
    links = "[...document.links].map(link => !!document.querySelector(link.getAttribute('href')))"
    assert all(page.evaluate(links))


def test_markup_shows_as_text(watched, finished_run):
    page = show(watched, finished_run)
    assert page.locator("#x").count() == 0
    assert f"{MARKUP} 0\\u202e" in page.inner_text("#plan")
    assert f"{MARKUP} 0\\u202e" in page.inner_text("#hierarchical")
    assert "<i>south" in page.inner_text("#served")
    assert '<b id="x">' in page.title()


@pytest.mark.parametrize("width", [390, 1280])
def test_each_step_has_a_sentence_a_figure_and_a_picture(width, watched, chain_run):
    steps = show(watched, chain_run, width).locator("section.step").all()
    titles = [step.locator("h2").inner_text() for step in steps]
    assert titles == [f"{number}. {title}" for number, title in enumerate(STEPS, 1)]
    for step in steps:
        assert len(step.locator(".sentence").inner_text().split()) > 10
        assert re.search(r"\d", step.locator(".figure b").inner_text())
        picture = step.locator("figure img, figure svg").first.bounding_box()
        assert picture["width"] > 30
        assert 0 <= picture["x"] <= width - picture["width"]


@pytest.mark.parametrize("width", [360, 390, 800, 1001, 1280])
def test_no_column_is_hidden(width, watched, each_run):
    page = show(watched, each_run, width)
    page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
    assert page.locator("td").count() > 50
    assert page.evaluate(HIDDEN_CELLS) == []
    assert page.evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.parametrize(("width", "height"), [(390, 844), (1280, 720)])
def test_the_first_screen_has_the_verdict_the_next_step_and_the_assumptions(
    width, height, watched, chain_run
):
    page = show(watched, chain_run, width, height)
    for part in ("h1", ".answer", ".next", ".assumed"):
        box = page.locator(part).bounding_box()
        assert box["y"] + box["height"] <= height


@pytest.mark.parametrize("part", ["header", "#strategies table", "#ratings img", "#updates img"])
def test_text_and_plots_are_light_on_dark_in_the_dark(part, watched, chain_run):
    def brightness(colours):
        shot = show(watched, chain_run, colours=colours).locator(part).first.screenshot()
        return imread(io.BytesIO(shot))[..., :3].mean(axis=2)

    light, dark = brightness("light"), brightness("dark")
    assert np.median(dark) < 0.3 < 0.7 < np.median(light)
    assert np.median(dark[light < 0.25]) > 0.6


def test_no_table_is_cut_off_in_print(watched, each_run):
    page = show(watched, each_run, 688, 1000)  # A4 within its margins
    page.emulate_media(media="print")
    assert page.evaluate("document.documentElement.scrollWidth") <= 688
