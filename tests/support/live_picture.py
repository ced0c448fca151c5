"""Make docs/pictures/live.png again: python tests/support/live_picture.py"""

import io
import time

import browser
from manual import ROOT
from PIL import Image
from racks import COMMAND, process, until
from selenium.webdriver import ActionChains


def screenshot(driver):
    """Raise the drive, freeze the spectrum, and train a predistorter."""

    def find(selector):
        return driver.find_element("css selector", selector)

    def press(selector, watch_s):
        until(find(selector).is_enabled)
        find(selector).click()
        time.sleep(1)
        until(lambda: "updates" in find("#rate").text)
        time.sleep(watch_s)

    browser.resize(driver, 1280, 720)
    press("#rf-on", 5)
    for _ in range(6):
        press("#drive-up", 2)
    press("#freeze", 2)
    press("#train", 10)
    ActionChains(driver).move_to_element_with_offset(find("#spectrum canvas"), 190, 0).perform()
    return Image.open(io.BytesIO(driver.get_screenshot_as_png())).convert("RGB")


if __name__ == "__main__":
    with process(*COMMAND, "live", "--no-browser") as child, browser.chromium() as driver:
        driver.get(child.stdout.readline())
        picture = screenshot(driver)
    small = picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=50, dither=Image.Dither.NONE)
    small.save(ROOT / "docs/pictures/live.png", optimize=True)
