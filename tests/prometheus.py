"""Asks a Prometheus server what Grafana would ask it."""

import json
from urllib.parse import urlencode

from pecmp_lab.observing.metrics import fetch
from tests.support import ROOT

DASHBOARD = json.loads((ROOT / "deploy/grafana/dashboards/pecmp.json").read_text())
PANELS = {
    panel["title"]: [target["expr"] for target in panel["targets"]]
    for panel in DASHBOARD["panels"]
    if panel["type"] != "row"
}
ANNOTATIONS = {one["name"]: one["expr"] for one in DASHBOARD["annotations"]["list"]}


class Prometheus:
    def __init__(self, url, fabric, window="1h"):
        """`window` stands for the time shown and for that of each rate."""
        self.url = url
        self._variables = {"$fabric": fabric, "$__range": window, "$__rate_interval": window}

    def api(self, path, **parameters):
        return json.loads(fetch(f"{self.url}/api/v1/{path}?{urlencode(parameters)}"))["data"]

    def series(self, expression, **parameters):
        """The labels and the value of each series, now or at `time`."""
        for name, value in self._variables.items():
            expression = expression.replace(name, value)
        result = self.api("query", query=expression, **parameters)["result"]
        return [(series["metric"], float(series["value"][1])) for series in result]

    def value(self, expression, **parameters):
        """Of the one series, or None if there is none."""
        found = self.series(expression, **parameters)
        assert len(found) <= 1, found
        return found[0][1] if found else None

    def number(self, title, **parameters):
        return self.value(*PANELS[title], **parameters)

    def where(self):
        return {(row["what"], row["where"]) for row, _ in self.series(*PANELS["Where"])}

    def empty_queries(self):
        """The panels and annotations with a query that returns nothing."""
        queries = PANELS | {name: [expression] for name, expression in ANNOTATIONS.items()}
        return [title for title, each in queries.items() if not all(map(self.series, each))]

    def firing(self):
        alerts = self.series('ALERTS{fabric="$fabric", alertstate="firing"}')
        return {row["alertname"] for row, _ in alerts}
