"""The page in headless Chromium, in front of the real coordinator and agents."""

import json
import shutil
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest
from selenium import webdriver
from selenium.common.exceptions import (
    NoSuchElementException,
    StaleElementReferenceException,
    TimeoutException,
)
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.wait import WebDriverWait

from coordinator.topology import to_native
from coordinator.topology.generate import field
from tests import needs
from tests.live import PATIENCE_S, Site, diamond

pytestmark = pytest.mark.system

ODD_NAMES = ["<script>alert(1)</script>", "=1+1", "a b$(c)", "<img src=x onerror=alert(1)>"]
ODD_NAMES += ["__proto__", "a&id=gw#\"'"]


@pytest.fixture(scope="module")
def browser():
    needs.command("chromium", "chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in "headless", "no-sandbox", "disable-dev-shm-usage", "window-size=1400,900":
        options.add_argument(f"--{flag}")
    options.add_argument("--no-proxy-server")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as browser:
        yield browser


class Page:
    def __init__(self, browser, site):
        self.browser = browser
        browser.get("about:blank")
        self.errors()
        browser.get(f"http://{site.http}/")

    def errors(self):
        """Exceptions, failed requests and whatever the content security policy refused."""
        return [entry["message"] for entry in self.browser.get_log("browser")]

    def all(self, selector):
        return self.browser.find_elements("css selector", selector)

    def one(self, selector):
        return self.browser.find_element("css selector", selector)

    def node(self, name):
        return self.until(lambda: self.one(f".node[data-id={json.dumps(name)}]"))

    def until(self, condition):
        redrawn = (NoSuchElementException, StaleElementReferenceException)
        return WebDriverWait(self.browser, PATIENCE_S, 0.05, redrawn).until(lambda _: condition())

    def shows(self, selector, text):
        def shown():
            return " ".join(self.one(selector).text.split())

        try:
            self.until(lambda: text in shown())
        except TimeoutException:
            assert text in shown(), self.errors()

    def marks(self, name, mark):
        self.until(lambda: mark in self.node(name).get_attribute("class").split())

    def widths(self, count):
        def drawn():
            lines = self.all("#map .flow")
            return len(lines) == count and [float(x.get_attribute("stroke-width")) for x in lines]

        return self.until(drawn)

    def colour(self, name):
        return self.node(name).find_element("css selector", ".body").get_attribute("fill")


def test_balanced_and_minimum_cost_routing_and_a_click_on_a_node(browser, tmp_path):
    with Site(tmp_path) as site:
        site.coordinator()
        site.agent("a", "b", "c", "gw")
        page = Page(browser, site)
        page.shows("#status", "Optimal")
        page.shows("#figures", "Jain's index 0.889+33.3% 0.667 at minimum cost Delivered 4 of 4")
        (shared,) = set(page.widths(4))
        assert page.colour("a") != page.colour("b") == page.colour("c")

        page.one("#cheapest").click()
        page.shows("#figures", "0.889 when balanced")
        assert min(page.widths(2)) > shared
        assert page.colour("a") == page.colour("b") != page.colour("c")

        page.node("a").click()
        page.shows("#panel", "NEXT HOPS b 50% c 50%")
        page.shows("#panel", "Function 0.5 × load2 At this load 8")  # noqa: RUF001
        page.shows("#panel", "b up 1 2 c up 1 2")
        page.one("#panel button[value=c]").click()
        page.shows("#panel", "NEXT HOPS gw 100%")
        ActionChains(browser).send_keys(Keys.ESCAPE).perform()
        page.shows("#panel", "BUSIEST NODES")
        assert page.errors() == []


def test_it_follows_nodes_that_join_die_and_are_cut_off(browser, tmp_path):
    with Site(tmp_path) as site:
        site.coordinator()
        site.agent("a", "b", "c", hello=0.2)
        page = Page(browser, site)
        page.shows("#status", "Waiting for nodes")
        page.marks("gw", "missing")

        sink = site.agent("gw", hello=0.2)
        page.shows("#reason", "4 of 4 nodes settled")
        page.shows("#figures", "Delivered 4 of 4")

        sink.kill()
        page.marks("gw", "dead")
        page.marks("a", "cut-off")
        page.shows("#panel", "NEEDS ATTENTION gw dead a cut off b cut off c cut off")
        page.shows("#figures", "Delivered 0 of 4")
        assert page.errors() == []


def test_it_says_when_the_coordinator_is_gone_and_picks_up_its_new_topology(browser, tmp_path):
    with Site(tmp_path) as site:
        coordinator = site.coordinator()
        page = Page(browser, site)
        page.node("a")
        coordinator.kill()
        coordinator.wait()
        page.shows("#status", "No coordinator")
        site.write(diamond(a="z"))
        site.coordinator()
        page.node("z")
        assert len(page.all(".node")) == 4


def test_names_stay_text(browser, tmp_path):
    document = {
        "nodes": [*({"id": name} for name in ODD_NAMES), {"id": "gw", "sink": True}],
        "edges": [{"source": name, "target": "gw"} for name in ODD_NAMES],
    }
    with Site(tmp_path, document) as site:
        site.coordinator()
        site.agent(*ODD_NAMES, "gw")
        page = Page(browser, site)
        page.shows("#status", "Optimal")
        for name in ODD_NAMES:
            page.shows("#map", name)
            page.node(name).click()
            page.shows("#panel h2", name)
        page.node("gw").click()
        page.shows("#panel", " ".join(f"{name} up 1 1" for name in ODD_NAMES))
        assert (len(page.all("script")), len(page.all("img"))) == (1, 1)
        assert page.errors() == []


@pytest.mark.parametrize("coordinates", [True, False])
def test_any_of_500_nodes_can_be_found_and_zoomed_to(browser, tmp_path, coordinates):
    document = to_native(field(490, 10))
    for node in () if coordinates else document["nodes"]:
        del node["x"], node["y"]
    with Site(tmp_path, document) as site:
        site.coordinator()
        page = Page(browser, site)
        page.until(lambda: len(page.all(".node[transform]")) == 500)
        clickable = browser.execute_script(
            """return [...document.querySelectorAll(".node")].filter((node) => {
                const { x, y, width, height } = node.getBoundingClientRect();
                return node.contains(document.elementFromPoint(x + width / 2, y + height / 2));
            }).length"""
        )
        assert clickable >= 490  # the switch and the zoom buttons may cover a few

        page.one("#search").send_keys("N321", Keys.ENTER)
        page.shows("#panel h2", "n321")
        node = page.node("n321")
        width = node.rect["width"]
        ActionChains(browser).scroll_from_origin(ScrollOrigin(node, 0, 0), 0, -600).perform()
        page.until(lambda: node.rect["width"] > 2 * width)
        x = node.rect["x"]
        ActionChains(browser).drag_and_drop_by_offset(node, 40, 0).perform()
        page.until(lambda: node.rect["x"] == pytest.approx(x + 40, abs=1))
        page.one("#fit").click()
        page.until(lambda: node.rect["width"] == pytest.approx(width, abs=1))
        assert page.errors() == []


def test_a_mistake_in_the_set_up_is_named(browser, tmp_path):
    with Site(tmp_path) as site:
        site.coordinator()
        site.agent("a", "b", "c", "gw")
        page = Page(browser, site)
        page.shows("#status", "Optimal")
        assert not page.all(".mistake")
        site.agent("b")
        page.shows(".mistake", "b: ")
        said = page.one(".mistake").text.removeprefix("b: ")
        page.one(".mistake button").click()
        page.shows("#panel h2", "b")
        page.shows(".mistake", said)
        assert not page.errors()


@pytest.fixture
def kept(spawn, tmp_path):
    """The diamond under `run --keep`: its address, and the one with the token."""
    file = tmp_path / "diamond.json"
    document = diamond()
    document["edges"][1]["cost"] = 1.5  # so that cost alone prefers b
    file.write_text(json.dumps(document))
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    run = spawn("coordinator", "run", file, "--keep", "--hello=0.5", **pipes)
    url = next(line for line in run.stderr if "#token=" in line).split()[-1]
    http, token = url.removeprefix("http://").split("/#token=")
    return SimpleNamespace(http=http, url=url, token=token)


def press(page, text):
    def pressed():
        page.browser.find_element("xpath", f"//*[@id='panel']//button[.='{text}']").click()
        return True

    page.until(pressed)


def test_a_user_with_the_token_moves_the_load(browser, kept):
    page = Page(browser, kept)
    browser.get(kept.url)
    page.shows("#gap", "at the optimum")
    page.node("b").click()
    for fault, repair in ("Kill", "Start"), ("Drain", "Undrain"), ("Cut", "Heal"):
        press(page, fault)
        page.widths(2)
        page.shows("#status", "Optimal")
        press(page, repair)
        page.widths(4)
        page.shows("#status", "Optimal")

    page.one("#w").send_keys(Keys.HOME)
    page.shows("#tuning", "Weight of load, w 0 ")
    page.widths(2)
    page.one("#alpha").send_keys(Keys.ARROW_RIGHT)
    press(page, "✕")
    page.shows("#panel", "Weight of load, w 0 Exponent of load, alpha 2.1")
    page.shows("#strip", "set alpha=2.1")
    page.shows("#gap", "at the optimum")
    titles = "return [...document.querySelectorAll('#strip title')].map((t) => t.textContent)"
    assert {"kill b", "start b", "set b drained=True", "set w=0"} <= {
        *browser.execute_script(titles)
    }
    page.node("gw").click()
    page.shows("#panel h2", "gw")
    press(page, "Kill")
    page.shows("#gap", "100% of the units have no route")
    assert browser.execute_script("return document.querySelector('.lost').getAttribute('d')")
    assert not page.errors()


def test_no_other_page_can_change_anything(browser, kept):
    page = Page(browser, kept)
    page.shows("#gap", "at the optimum")
    page.node("b").click()
    page.shows("#panel", "NEIGHBOURS")
    assert not page.all(".action") and not page.one("#tuning").is_displayed()
    browser.get(f"{kept.url}x")
    press(page, "Kill")
    page.shows("#refusal", "Not changed: open the address with the token")

    class Blank(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()

    attempts = """
        const [url, token, done] = arguments;
        const post = { method: "POST", body: '{"kill": "b"}' };
        const headers = { Authorization: `Bearer ${token}` };
        const both = ["cors", "no-cors"].map((mode) => fetch(url, { ...post, headers, mode }));
        Promise.allSettled(both).then((ends) => done(ends.map((end) => end.status)));
    """
    step = f"http://{kept.http}/api/v1/testbed/step"
    with ThreadingHTTPServer(("127.0.0.1", 0), Blank) as other:
        threading.Thread(target=other.serve_forever, daemon=True).start()
        try:
            browser.get(f"http://127.0.0.1:{other.server_port}/")
            ends = browser.execute_async_script(attempts, step, kept.token)
        finally:
            other.shutdown()
    assert ends == ["rejected", "fulfilled"]  # the second was sent, but without its header
    page = Page(browser, kept)
    page.shows("#gap", "at the optimum")
    assert not page.all("#strip .event") and page.widths(4)
