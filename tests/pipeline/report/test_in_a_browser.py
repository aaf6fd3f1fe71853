import pytest
from browser import new_page
from reports import MARKUP


@pytest.fixture(scope="module")
def opened(finished_run):
    """The page, every request that it made, and every message and error that it logged."""
    with new_page() as page:
        requests, messages = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: messages.append(message.text))
        page.on("pageerror", lambda error: messages.append(str(error)))
        page.goto((finished_run / "report.html").as_uri(), wait_until="networkidle")
        yield page, requests, messages


def test_it_requests_nothing_and_logs_nothing(opened):
    page, requests, messages = opened
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    assert messages == []
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 7
    links = "[...document.links].map(link => !!document.querySelector(link.getAttribute('href')))"
    assert all(page.evaluate(links))


def test_markup_shows_as_text(opened):
    page = opened[0]
    assert page.locator("#x").count() == 0
    assert f"{MARKUP} 0\\u202e" in page.inner_text("#plan")
    assert "<i>south" in page.inner_text("#served")
    assert '<b id="x">' in page.title()


@pytest.mark.parametrize(("width", "height"), [(360, 740), (1280, 720)])
def test_it_fits_the_screen_with_the_answer_on_the_first(width, height, opened):
    page = opened[0]
    page.set_viewport_size({"width": width, "height": height})
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    answer = page.locator(".answer").bounding_box()
    assert answer["y"] + answer["height"] <= height


def test_no_table_is_cut_off_in_print(opened):
    page = opened[0]
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 688, "height": 1000})  # A4 within its margins
    width = page.evaluate("document.documentElement.scrollWidth")
    page.emulate_media(media="screen")
    assert width <= 688
