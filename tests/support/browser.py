"""Headless Chromium on a report, kept off the network."""

import base64
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from selenium import webdriver
from selenium.webdriver.common.action_chains import ActionChains
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.wait import WebDriverWait

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update "
    "--disable-sync --disable-dev-shm-usage --window-size=1340,1000"
)
_POINT = """
const [plot, x, y] = arguments, { xaxis, yaxis } = plot._fullLayout;
plot.scrollIntoView({ block: "center" });
const { left, top } = plot.getBoundingClientRect();
return [left + xaxis._offset + xaxis.l2p(x), top + yaxis._offset + yaxis.l2p(y)].map(Math.round);
"""


def programs() -> tuple[str, str] | None:
    """The browser and its driver, if both are on the PATH."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    driver = shutil.which("chromedriver")
    return (browser, driver) if browser and driver else None


class Browser:
    """Elements are named by CSS selectors. Each action waits until the page has drawn its result."""

    def __init__(self, driver: webdriver.Chrome) -> None:
        self.driver, self.run = driver, driver.execute_script

    def open(self, path: Path) -> None:
        self.driver.get("about:blank")
        self.complaints()
        self.driver.get(path.absolute().as_uri())
        self.settle()

    def settle(self) -> None:
        WebDriverWait(self.driver, 60, 0.05).until(lambda _: self.run("return document.body.ariaBusy") == "false")

    def print(self) -> bytes:
        """The page as a PDF, for which it draws every plot."""
        document = base64.b64decode(self.driver.print_page())
        self.settle()
        return document

    def find(self, selector: str):
        return self.driver.find_element("css selector", selector)

    def texts(self, selector: str) -> list[str]:
        """Of the elements that are not hidden."""
        shown = "[...document.querySelectorAll(arguments[0])].filter((one) => !one.closest('[hidden]'))"
        return self.run(f"return {shown}.map((one) => one.textContent)", selector)

    def wait_for(self, selector: str) -> list[str]:
        return WebDriverWait(self.driver, 30, 0.05).until(lambda _: self.texts(selector))

    def click(self, selector: str) -> None:
        self.run("arguments[0].scrollIntoView({ block: 'center' })", target := self.find(selector))
        target.click()
        self.settle()

    def search(self, query: str, *, enter: bool = False) -> list[str]:
        """The names that match."""
        self.find("#search").clear()
        self.find("#search").send_keys(query)
        self.settle()
        names = self.texts("#matches button b")
        if enter:
            self.find("#search").send_keys(Keys.ENTER)
            self.settle()
        return names

    def traces(self, plot: str) -> list[dict]:
        return self.run("return arguments[0].data", self.find(plot))

    def point_at(self, plot: str, x: float, y: float, *, click: bool = False) -> str:
        """Move the mouse to these coordinates of a plot, and return the tooltip's text."""
        actions = ActionChains(self.driver, duration=0)
        actions.w3c_actions.pointer_action.move_to_location(*self.run(_POINT, self.find(plot), x, y))
        actions.pause(0.1).perform()
        tooltip = self.wait_for(f"{plot} .hovertext text")[0]
        if click:
            ActionChains(self.driver, duration=0).click().perform()
            self.settle()
        return tooltip

    def complaints(self) -> list[str]:
        """Since the last call: the console's messages, and requests for anything but the report and its own data."""
        events = (json.loads(entry["message"])["message"] for entry in self.driver.get_log("performance"))
        urls = [one["params"]["request"]["url"] for one in events if one["method"] == "Network.requestWillBeSent"]
        requests = [url for url in urls if not url.startswith(("data:", "blob:")) and not url.endswith("/report.html")]
        return requests + [entry["message"] for entry in self.driver.get_log("browser")]


@contextmanager
def browser() -> Iterator[Browser]:
    options = webdriver.ChromeOptions()
    options.binary_location, driver = programs()
    for flag in [*_FLAGS.split(), *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)]:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield Browser(chrome)
