"""The report in a real browser, with markup in every name that a user or a model can give."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from twinopt.report.pages import notebook_html, write_report

DATA = Path(__file__).parents[1] / "data"
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"),
    *("--virtual-time-budget=20000", "--dump-dom"),
)
MARKUP = "<b>$x$</b></script><img src=x onerror=window.ran=1><script>window.ran=1</script><!--" + "w" * 80
NAMES = {
    "run": ("shortest", "scrap", "the oven jammed", "Traceback", "bakery"),
    "sweep": ("hill-climbing", "de-jong", "crossover", "4n"),
}
PHONE = 360

PROBE = """<script>
const faults = [];
addEventListener("error", (event) => faults.push(event.message ?? "a resource failed"), true);
addEventListener("unhandledrejection", (event) => faults.push(String(event.reason)));
addEventListener("securitypolicyviolation", (event) => faults.push(event.blockedURI));
addEventListener("load", () => setTimeout(() => {
  document.querySelectorAll("details").forEach((details) => details.open = true);
  const all = (selector) => [...document.querySelectorAll(selector)];
  const marks = ".trace .point, .trace .js-line, .trace .box";
  parent.postMessage({
    faults,
    ran: Boolean(window.ran) || all("img").length > 0,
    requests: performance.getEntriesByType("resource").map((entry) => entry.name),
    overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
    width: innerWidth,
    marks: all(".chart").map((chart) => chart.querySelectorAll(marks).length),
    labels: all(".chart text").map((text) => text.textContent),
    text: document.body.innerText,
  }, "*");
}, 2000));
</script>"""
# A frame, because a browser's window cannot be made as narrow as a phone.
FRAME = f"""<pre></pre>
<script>onmessage = (event) => document.querySelector("pre").textContent = JSON.stringify(event.data);</script>
<iframe src="report.html" width="{PHONE}" height="800"></iframe>"""


def with_markup(kind, folder):
    shutil.copytree(DATA / f"{kind}-format-1", folder)
    for file in folder.iterdir():
        text = file.read_text(encoding="utf-8")
        for place, name in enumerate(NAMES[kind]):
            assert name in text or file.suffix == ".csv"
            # A name inside a constraint must stay a name.
            text = re.sub(f"{name}(?! <=)", f"{MARKUP}{place}", text)
        file.write_text(text, encoding="utf-8")
    if kind == "run":
        result = json.loads((folder / "result.json").read_text(encoding="utf-8"))
        scenario = result | {"parameters": {MARKUP: MARKUP}, "failed": 0}
        result |= {"scenarios": {MARKUP: scenario}, "study": result["study"] | {"robust": None, "title": MARKUP}}
        (folder / "result.json").write_text(json.dumps(result), encoding="utf-8")
    return folder


@pytest.mark.skipif(BROWSER is None, reason="there is no Chromium on PATH")
@pytest.mark.parametrize(("kind", "charts"), [("run", 6), ("sweep", 9)])
def test_on_a_phone_every_chart_is_drawn_and_markup_stays_text(kind, charts, tmp_path):
    report = write_report(with_markup(kind, tmp_path / kind))
    report.write_text(report.read_text(encoding="utf-8").replace("<title>", PROBE + "<title>", 1), encoding="utf-8")
    frame = report.with_name("frame.html")
    frame.write_text(FRAME, encoding="utf-8")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [BROWSER, *FLAGS, *as_root, f"--user-data-dir={tmp_path / 'profile'}", frame.as_uri()]
    page = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=200, check=True).stdout
    seen = json.loads(html.unescape(re.search(r"<pre>(.*?)</pre>", page, re.S)[1]))

    assert (seen["faults"], seen["requests"], seen["ran"]) == ([], [], False)
    assert (seen["width"], seen["overflow"]) == (PHONE, 0)
    assert len(seen["marks"]) == charts
    assert all(seen["marks"])
    assert any(label.startswith("<b>$x$</b") for label in seen["labels"])
    assert all(f"{MARKUP}{place}" in seen["text"] for place in range(len(NAMES[kind])))


@pytest.mark.parametrize("kind", NAMES)
def test_the_notebook_display_has_no_script_and_no_text_colour_of_its_own(kind, tmp_path):
    document = json.loads((with_markup(kind, tmp_path / kind) / "result.json").read_text(encoding="utf-8"))
    fragment = notebook_html(kind, document)
    assert set(re.findall(r"<(\w+)", fragment)) <= {"div", "table", "tr", "td", "br"}
    assert html.escape(MARKUP) in fragment
    assert set(re.findall(r"color: *([^;\"]*)", fragment)) == {"inherit"}
