"""Make the pictures of the README and of docs/questions.md, by running the commands on that page. It needs Chromium.

python tools/pictures.py [NAME ...]
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import twinopt

ROOT = Path(__file__).resolve().parents[1]
WIDTH = 1000
FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"),
    *("--hide-scrollbars", "--virtual-time-budget=10000"),
)
# Each picture's folder of results, and the sections that it shows below the top of the report, by their first words.
PICTURES = {
    "report": ("clinic/cheapest-results", ["Settings", "Outputs", "What the constraints"]),
    "cheapest": ("clinic/cheapest-results", ["What the constraints", "What drives"]),
    "front": ("ward/front-results", ["The trade-off"]),
    "options": ("clinic/cheapest-evaluation", ["Option", "Mean wait"]),
    "what-if": ("clinic/what-if-results", ["What if"]),
    "sequence": ("paint_shop/order-results", ["Settings", "Outputs"]),
    "fit": ("epidemic/fit-results", ["The model against"]),
    "live": ("live", ["The best", "How the"]),
}
CROP = """<script>
document.querySelectorAll("section, footer").forEach((part) => {
  if (!WANTED.some((words) => part.innerText.trim().startsWith(words))) part.style.display = "none";
});
addEventListener("load", () => (document.title = `height ${document.querySelector("main").offsetHeight}`));
</script></body>"""


def commands() -> list[list[str]]:
    """Those of the walk-throughs that need no cluster, without the word twinopt."""
    lines = re.findall(r"^twinopt (.*)", (ROOT / "docs" / "questions.md").read_text(encoding="utf-8"), re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines if "--address" not in line]


def catch_live(examples: Path) -> None:
    """Keep a copy of the report of a study that is still running."""
    page, kept = examples / "running" / "report.html", examples / "live" / "report.html"
    kept.parent.mkdir()

    def copy(progress: twinopt.Progress) -> bool:
        if progress.seconds > 20 and page.exists():
            kept.write_text(re.sub('<meta http-equiv="refresh"[^>]*>', "", page.read_text("utf-8")), "utf-8")
        return kept.exists()

    study = twinopt.load(examples / "clinic" / "cheapest.toml", parameters={"hours": 2000})
    twinopt.run(study, workers=0, out=page.parent, progress=copy)


def photograph(report: Path, sections: list[str], picture: Path) -> None:
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        sys.exit("There is no Chromium on PATH; install it.")
    page, (before, _, after) = report.with_name("cropped.html"), report.read_text("utf-8").rpartition("</body>")
    page.write_text(before + CROP.replace("WANTED", json.dumps(sections)) + after, encoding="utf-8")
    as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)

    def show(height: int, action: str) -> str:
        own = [f"--user-data-dir={page.parent / 'profile'}", f"--window-size={WIDTH},{height}", action, page.as_uri()]
        return subprocess.run([browser, *FLAGS, *as_root, *own], capture_output=True, check=True).stdout.decode()

    height = int(re.findall(r"<title>height (\d+)", show(800, "--dump-dom"))[0])
    show(height, f"--screenshot={picture}")


def main(names: list[str]) -> None:
    wanted = {name: PICTURES[name] for name in names or PICTURES}
    models = {results.split("/")[0] for results, _ in wanted.values()}
    with tempfile.TemporaryDirectory() as folder:
        examples = Path(shutil.copytree(ROOT / "examples", Path(folder, "examples")))
        for arguments in (each for each in commands() if Path(each[1]).parent.name in models):
            subprocess.run([sys.executable, "-m", "twinopt", *arguments, "--workers", "0"], cwd=folder, check=True)
        if "live" in wanted:
            catch_live(examples)
        for name, (results, sections) in wanted.items():
            photograph(examples / results / "report.html", sections, ROOT / "docs" / "images" / f"{name}.png")


if __name__ == "__main__":
    main(sys.argv[1:])
