"""The dashboard in a real browser, through a failover."""

import shutil

import pytest
import redis
from selenium import webdriver

from conftest import ROOT
from servers import HOST, wait_until

SCREENSHOTS = ROOT / "target/screenshots"
MARKUP = "<img src=x onerror=\"document.title='run'\">"
FLAGS = "headless no-sandbox disable-gpu disable-quic disable-background-networking disable-component-update"


@pytest.fixture
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in FLAGS.split():
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
        yield browser


def test_the_dashboard_follows_a_failover(loaded_cluster, browser):
    def text(selector):
        return browser.execute_script("return document.querySelector(arguments[0])?.textContent ?? ''", selector)

    def await_text(selector, wanted):
        wait_until(f"{selector} says {wanted}", lambda: wanted in text(selector))

    def photograph(name, scheme, width=1440):
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})
        size = {"width": width, "height": 1060 if width > 1000 else 3000, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
        SCREENSHOTS.mkdir(parents=True, exist_ok=True)
        assert browser.save_screenshot(SCREENSHOTS / f"{name}.png")
        assert browser.execute_script("return document.body.scrollWidth <= innerWidth")
        return browser.execute_script("return getComputedStyle(document.body).backgroundColor")

    def seconds_charted():
        return browser.execute_script(
            "return document.querySelector('#throughput .line')?.getAttribute('d') ?? ''"
        ).count("L")

    _, watched, victim = loaded_cluster.nodes
    browser.set_window_size(1440, 1100)
    browser.get(f"http://{HOST}:{watched.http_port}/#1m")
    await_text("#health", "Healthy · 3 nodes")
    await_text("#hot-keys", "cart:featured")
    await_text("#policies", "shards")
    await_text("#curve", "4×")
    wait_until("the charts have a past", lambda: seconds_charted() > 55)
    assert all(text(f"#{chart} .figure")[0].isdigit() for chart in ["throughput", "hit-ratio", "latency", "memory"])
    assert photograph("healthy-light", "light") != photograph("healthy-dark", "dark")

    loaded_cluster.kill(victim)
    await_text("#health", f"{victim.name} down")
    await_text("#events", "failover")
    assert f"{victim.name}down" in text("#nodes")
    photograph("failover-dark", "dark")
    await_text("#ring", "all in place")
    photograph("healed-light", "light")
    assert seconds_charted() > 40

    loaded_cluster.start(victim)
    await_text("#health", "Healthy · 3 nodes")
    with redis.Redis(HOST, watched.redis_port) as client:
        wait_until("a key that is markup is hot", lambda: client.mget([MARKUP] * 200) and MARKUP in text("#hot-keys"))
    photograph("narrow", "light", width=420)
    assert browser.get_log("browser") == []
    assert browser.title == "ringcache"

    loaded_cluster.kill(watched)
    await_text("#health", f"No answer from {watched.name}")
    assert victim.name in text("#nodes")
    photograph("silent-light", "light")
