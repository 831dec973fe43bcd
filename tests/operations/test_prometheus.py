"""A real Prometheus, the alerts and the Grafana dashboard."""

import contextlib
import json
import re
from urllib.parse import urlencode
from urllib.request import urlopen

import yaml

from conftest import ROOT
from servers import HOST, PATIENCE_S, free_ports, run, serving, wait_until

ALERTS = ROOT / "deploy/prometheus/alerts.yaml"
RULES = yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]


def promtool(*args, **options):
    done = run("promtool", *args, **options)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()


def test_each_alert_is_valid_tested_and_explained():
    tests = ALERTS.with_name("alerts_test.yaml")
    promtool("check", "rules", ALERTS)
    promtool("test", "rules", tests)
    for text in [tests.read_text(), (ROOT / "docs/operations.md").read_text()]:
        assert [rule["alert"] for rule in RULES if rule["alert"] not in text] == []


@contextlib.contextmanager
def prometheus(cluster):
    """Yields a function that gives the values of a query."""
    address, config = f"{HOST}:{free_ports(1)[0]}", cluster.directory / "prometheus.yaml"
    job = {"job_name": "cache", "static_configs": [{"targets": [f"{HOST}:{it.http_port}" for it in cluster.nodes]}]}
    every_second = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config.write_text(yaml.dump({"global": every_second, "rule_files": [str(ALERTS)], "scrape_configs": [job]}))

    def query(expression):
        with (
            contextlib.suppress(OSError),
            urlopen(f"http://{address}/api/v1/query?{urlencode({'query': expression})}") as answer,
        ):
            return [series["value"][1] for series in json.load(answer)["data"]["result"]]
        return []

    flags = [f"--config.file={config}", f"--web.listen-address={address}", f"--storage.tsdb.path={config.parent}/tsdb"]
    with serving(["prometheus", *flags], cluster.directory / "prometheus.log"):
        yield query


def test_prometheus_scrapes_a_cluster_and_every_panel_has_data(loaded_cluster):
    panels = json.loads((ROOT / "deploy/grafana/dashboard.json").read_text())["panels"]
    expressions = [target["expr"] for panel in panels for target in panel.get("targets", [])]
    expressions = [it.replace("$job", "cache").replace("$__rate_interval", "10s") for it in expressions]
    assert len(expressions) > 25
    with prometheus(loaded_cluster) as query:
        wait_until("three nodes are scraped", lambda: query("sum(up)") == ["3"])
        wait_until("they evict", lambda: query("min(rate(ringcache_evictions_total[10s])) > 0"))
        assert [it for it in expressions if not set(query(it)) - {"NaN"}] == []

        manual = (ROOT / "docs/monitoring.md").read_text()
        for node in loaded_cluster.nodes:
            with urlopen(f"http://{HOST}:{node.http_port}/metrics", timeout=PATIENCE_S) as answer:
                page = answer.read().decode()
            promtool("check", "metrics", input=page.encode())
            assert [name for name in re.findall(r"TYPE ringcache_(\w+)", page) if f"`{name}" not in manual] == []
        for name in {name for rule in RULES for name in re.findall(r"ringcache_\w+", rule["expr"])}:
            assert query(name), name

        assert query('ALERTS{severity="critical"}') == []
        for node in loaded_cluster.nodes[1:]:
            loaded_cluster.kill(node)
        wait_until("the alert is raised", lambda: query('ALERTS{alertname="RingcacheNoLeader"}'))
