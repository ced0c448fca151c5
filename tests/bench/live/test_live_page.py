"""The page, in a real browser."""

from contextlib import contextmanager

import browser
import pytest
from live_view import viewing
from racks import tables
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.wait import WebDriverWait

from ampbench.bench.live import switch
from ampbench.bench.live.server import serving
from ampbench.instruments.emulators import Rack

MARKUP = "<img src=x onerror=alert(1)></script>"
PLAN = {
    "title": MARKUP,
    "signal": {"constellation": "qpsk", "symbol_rate_hz": 1e6, "symbols": 512},
    "sweep": {"ibo_db": 12},
    "limits": {"gain_db": {"min": 40}, "acpr_db": {"max": -10}},
}
# Yellow is the colour of what was measured.
YELLOW = """
const canvas = document.querySelector(`#${arguments[0]} canvas`);
const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
const yellow = (red, n) => n % 4 == 0 && red > 200 && data[n + 1] > 170 && data[n + 2] < 99;
return data.filter(yellow).length;
"""
IN_SIGHT = """
const button = document.getElementById("rf-off"), box = button.getBoundingClientRect();
document.querySelector("main").scrollTop = 9999;
return document.elementFromPoint(box.x + box.width / 2, box.y + box.height / 2) === button;
"""


@pytest.fixture(scope="module")
def driver():
    if not browser.is_installed():
        pytest.skip("chromium and chromedriver are not on the PATH")
    with browser.chromium() as driver:
        yield driver


class Page:
    def __init__(self, driver, address):
        self.driver = driver
        driver.get(address)
        browser.resize(driver, 1280, 680)
        driver.execute_script("silentMs = 600000")  # a busy machine must not pass for a dead server

    def __getitem__(self, selector):
        return self.driver.find_element("css selector", selector)

    def text(self, selector):
        script = "return document.querySelector(arguments[0])?.textContent ?? ''"
        return self.driver.execute_script(script, selector)

    def shows(self, selector, text):
        WebDriverWait(self.driver, 60, 0.15).until(lambda _: text in self.text(selector))

    def enter(self, selector, text):
        self[selector].send_keys(Keys.CONTROL, "a", Keys.NULL, text)


@contextmanager
def shown(plan, rig="dvb-ka"):
    with viewing(plan, rig) as view, serving(view.controller.board, view.controller.hear, 0) as url:
        view.listening = False  # that is for the page
        yield view, url


def test_an_engineer_tunes_and_watches_on_two_pages(driver):
    with shown(PLAN) as (view, address):
        page = Page(driver, address)
        page.shows("#rf-state", "RF is off")
        assert page.text("#title") == MARKUP and not driver.find_elements("tag name", "img")
        page.enter("#drive", "9")
        assert not page["#rf-on"].is_enabled()  # until the level that is shown has been set
        page["#drive"].send_keys(Keys.ENTER)
        page["#rf-on"].click()
        page.shows("[data-key=gain_db] .verdict", "FAIL")
        page.shows("[data-key=acpr_db] .verdict", "PASS")
        assert "Input −2.19 dBm" in page.text("[data-key=gain_db]")
        for name in "constellation", "spectrum", "am_am", "am_pm":
            assert driver.execute_script(YELLOW, name) > 30, name

        marked = (
            "return [0.5, 1.5, 2.5, 9].map((x) => `${valueAt([0, 1, 2, 3], [2, 4, 0, NaN], x)}`)"
        )
        assert driver.execute_script(marked) == ["3", "2", "NaN", "NaN"]
        ActionChains(driver, 0).move_to_element(page["#spectrum canvas"]).perform()

        page["#freeze"].click()
        page["#drive-up"].click()
        page.shows("[data-key=gain_db]", "Input −1.69 dBm")
        page.enter("#drive", MARKUP + Keys.ENTER)
        page.shows("#notice", "Refused. Drive: '<img")
        assert page["#drive"].get_attribute("value") == "8.5"
        page["#drive-key [value=input_dbm]"].click()  # the same level, counted otherwise
        view.wait(lambda: view["controls"]["drive"] == -1.69)

        first = driver.current_window_handle
        driver.switch_to.new_window("tab")
        second = Page(driver, address)
        second.shows("#spectrum .legend", "Frozen")
        assert second["#drive"].get_attribute("value") == "-1.69"
        browser.resize(driver, 380, 600)
        assert driver.execute_script(IN_SIGHT)
        second["#rf-off"].click()
        view.wait(lambda: view["rf"]["state"] == "off")
        driver.close()
        driver.switch_to.window(first)
        page.shows("#rf-state", "RF is off")
        assert page.text("[data-key=acpr_db] .verdict") == "STALE"
        assert driver.execute_script("return performance.getEntriesByType('resource').length") == 0
        assert driver.get_log("browser") == []
    page.shows("#rf-state", "No connection")


def test_the_escape_key_and_a_frozen_page_each_turn_rf_off(driver, monkeypatch):
    with Rack("keysight") as rack, shown("cw", tables(rack)) as (view, address):
        page = Page(driver, address)
        page.shows("#rf-state", "RF is off")
        page["#rf-on"].click()
        page.shows("#spectrum .legend", "Output")
        assert rack.rf_on and not page["#constellation"].is_displayed()
        page["#drive"].send_keys(Keys.ESCAPE)
        page.shows("#rf-state", "RF is off")
        assert not rack.rf_on

        page["#rf-on"].click()
        view.wait(lambda: rack.rf_on)
        heard_s = view.controller.switch._heard_s
        view.wait(lambda: view.controller.switch._heard_s > heard_s)
        driver.execute_script("socket.onmessage = null")  # deaf, and its socket stays open
        monkeypatch.setattr(switch, "UNHEARD_S", 1.0)
        view.wait(lambda: not rack.rf_on)
        driver.refresh()
        page.shows("#notice", "no page was heard from")
        assert not rack.rf_on
