"""The report in a real browser, with markup in every name that a user or a model can give."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from twinopt.report.html import notebook_html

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
needs_browser = pytest.mark.skipif(BROWSER is None, reason="there is no Chromium on PATH")

PROBE = """<script>
const faults = [];
function splitWords(element) {
  const walker = document.createTreeWalker(element, NodeFilter.SHOW_TEXT), range = new Range(), found = [];
  while (walker.nextNode()) {
    for (const word of walker.currentNode.data.matchAll(/(?<!\\S)[-+]?[\\w.]{2,24}(?!\\S)/g)) {
      range.setStart(walker.currentNode, word.index);
      range.setEnd(walker.currentNode, word.index + word[0].length);
      if (range.getClientRects().length > 1) found.push(word[0]);
    }
  }
  return found;
}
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
    split: all("td, th, h1, p").flatMap(splitWords),
    beyond: all(".figure:not(.wide *)").filter((cell) => cell.getBoundingClientRect().right > innerWidth).length,
    collisions: all(".xaxislayer-above").filter((axis) => [...axis.querySelectorAll("text")]
      .filter((text) => text.style.visibility !== "hidden" && !/rotate.-?[1-9]/.test(text.getAttribute("transform")))
      .map((text) => text.getBoundingClientRect()).sort((a, b) => a.left - b.left)
      .some((box, place, boxes) => place && box.left < boxes[place - 1].right)).length,
  }, "*");
}, 2000));
</script>"""
PICKING = """<script>
const pause = () => new Promise((done) => setTimeout(done, 1000));
const ring = () => document.querySelector("#front .chart").data.at(-1);
const shown = () => [...document.querySelectorAll("#front .design")]
  .filter((table) => table.offsetHeight).map((table) => table.innerText.trim().split(/\\s+/).join(" "))
  .concat(`ring ${ring().x} ${ring().y}`);
addEventListener("load", async () => {
  await pause();
  const seen = [shown()], dot = [...document.querySelectorAll("#front .trace:first-child .point")][3];
  dot.scrollIntoView({ block: "center", behavior: "instant" });
  const box = dot.getBoundingClientRect();
  const place = { clientX: box.x + box.width / 2, clientY: box.y + box.height / 2, bubbles: true };
  for (const kind of ["mousemove", "mousedown", "mouseup"]) {
    document.elementFromPoint(place.clientX, place.clientY).dispatchEvent(new MouseEvent(kind, place));
    await pause();
  }
  seen.push(shown());
  const list = document.getElementById("design");
  list.selectedIndex = 0;
  list.dispatchEvent(new Event("change"));
  seen.push(shown());
  // As a browser restores the list after Back, with no event of the list's own.
  list.selectedIndex = 1;
  dispatchEvent(new Event("pageshow"));
  await pause();
  parent.postMessage([...seen, shown()], "*");
});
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


def probed(report, probe, tmp_path):
    """What a script in the report posts to the page around it."""
    report.write_text(report.read_text(encoding="utf-8").replace("<title>", probe + "<title>", 1), encoding="utf-8")
    frame = report.with_name("frame.html")
    frame.write_text(FRAME, encoding="utf-8")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [BROWSER, *FLAGS, *as_root, f"--user-data-dir={tmp_path / 'profile'}", frame.as_uri()]
    page = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=200, check=True).stdout
    return json.loads(html.unescape(re.search(r"<pre>(.*?)</pre>", page, re.S)[1]))


@needs_browser
def test_a_design_is_picked_by_a_click_on_the_front_or_from_the_list(search, tmp_path):
    aims = {"cost": "a", "wait": "wait"}
    result = search(lambda x, seed: {"wait": 60 / x["a"]}, {"a": (1, 5)}, minimise=aims, deterministic=True, budget=5)
    result.save(tmp_path / "out")
    first, clicked, listed, restored = probed(tmp_path / "out" / "report.html", PICKING, tmp_path)
    assert [first, clicked, listed, restored] == [
        [f"Cost {a} Wait {60 // a} Rests on exact a {a}", f"ring {a} {60 // a}"] for a in (result.best["a"], 5, 1, 2)
    ]


@needs_browser
@pytest.mark.parametrize(("kind", "charts"), [("run", 6), ("sweep", 9)])
def test_on_a_phone_every_chart_is_drawn_and_markup_stays_text(kind, charts, tmp_path, cli):
    cli("report", with_markup(kind, tmp_path / kind))
    seen = probed(tmp_path / kind / "report.html", PROBE, tmp_path)
    assert (seen["faults"], seen["requests"], seen["ran"]) == ([], [], False)
    assert (seen["width"], seen["overflow"]) == (PHONE, 0)
    assert (seen["split"], seen["beyond"], seen["collisions"]) == ([], 0, 0)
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
