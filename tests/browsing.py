"""A real browser, and reading mecfl's pages in it."""

import json
import os
import shutil
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

from selenium import webdriver
from selenium.webdriver.support.select import Select


def chromium():
    binary, driver = (
        shutil.which("chromium") or shutil.which("google-chrome"),
        shutil.which("chromedriver"),
    )
    assert binary and driver, "install Chromium and its driver; on Debian, `make test` does"
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync" + " no-sandbox" * (os.geteuid() == 0)
    for flag in flags.split():
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


def open_page(browser, path):
    """The page's text, once it is known to ask for nothing else and to fit a phone."""
    browser.execute_cdp_cmd(
        "Emulation.setDeviceMetricsOverride",
        {"width": 375, "height": 700, "deviceScaleFactor": 1, "mobile": False},
    )
    browser.get_log("performance")
    browser.get(url := path.absolute().as_uri())
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    asked = {
        e["params"]["request"]["url"] for e in events if e["method"] == "Network.requestWillBeSent"
    }
    assert {one for one in asked if not one.startswith(("data:", "chrome"))} == {url}
    assert browser.get_log("browser") == []
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 375
    assert len(browser.find_elements("css selector", "script:not([type])")) == 1
    ids = browser.execute_script("return [...document.querySelectorAll('[id]')].map(e => e.id)")
    assert len(set(ids)) == len(ids)
    assert all(len(svg.get_attribute("aria-label")) > 30 for svg in charts(browser))
    browser.execute_async_script("ready.then(arguments[0])")
    return browser.find_element("tag name", "body").text


def charts(browser):
    return [
        svg
        for svg in browser.find_elements("css selector", "figure svg")
        if svg.size["height"] > 150
    ]


def pick(browser, name, value):
    Select(browser.find_element("name", name)).select_by_visible_text(str(value))


def table(browser, name, part="tBodies[0]"):
    """Its rows, by heading."""
    heads, *rows = browser.execute_script(
        f"""const table = document.querySelector('[data-name="{name}"]');
        const rows = [...table.tHead.rows, ...table.{part}.rows];
        return rows.map(row => [...row.cells].map(cell => cell.textContent));"""
    )
    return [dict(zip(heads, row, strict=True)) for row in rows]


def sort_by(browser, name, heading):
    button = browser.find_element("xpath", f'//*[@data-name="{name}"]//button[.="{heading}"]')
    button.send_keys(" ")
    return button


def linked_files(browser):
    """Every link of a stored page leads to a file."""
    links = browser.execute_script("return [...document.links].map(link => link.href)")
    files = [Path(url2pathname(urlparse(link).path)) for link in links]
    assert all(file.is_file() for file in files), files
    return files
