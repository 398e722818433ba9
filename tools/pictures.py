"""Make the pictures of the manual, by running the commands on the pages that show them. It needs Chromium.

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
    "report": ("cafe-results", []),
    "limit": ("cafe-results", ["What the constraints"]),
    "cheapest": ("clinic/cheapest-results", ["What the constraints", "What drives"]),
    "front": ("ward/front-results", ["The trade-off"]),
    "options": ("clinic/cheapest-evaluation", ["Option", "Mean wait"]),
    "what-if": ("clinic/what-if-results", ["What if"]),
    "uncertain": ("clinic/uncertain-results", ["Uncertain inputs"]),
    "sequence": ("paint/order-results", ["Outputs"]),
    "roster": ("roster/week-results", ["Agents", "Mean wait"]),
    "fit": ("epidemic/fit-results", ["The model against"]),
    "live": ("live", ["The best", "How the"]),
}
CROP = """<script>
document.querySelectorAll("section, footer").forEach((part) => {
  if (!WANTED.some((words) => part.innerText.trim().startsWith(words))) part.style.display = "none";
});
addEventListener("load", () => (document.title = `height ${document.querySelector("main").offsetHeight}`));
</script></body>"""


def commands(page: Path) -> list[list[str]]:
    """Those that a page of the manual tells its reader to type, without the word twinopt."""
    blocks = re.findall(r"```sh\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    return [shlex.split(line, comments=True) for line in re.findall(r"^twinopt (.*)", "".join(blocks), re.MULTILINE)]


def follow(page: Path, folder: Path) -> None:
    """Do as the page says, with one cache for all pages."""
    folder.mkdir()
    if page.name == "tutorial.md":
        shutil.copytree(ROOT / "examples" / "cafe", folder, dirs_exist_ok=True)
    for arguments in commands(page):
        shared = ["--workers", "0", "--cache", folder.parent / "cache"] * (arguments[0] in ("run", "evaluate"))
        subprocess.run([sys.executable, "-m", "twinopt", *arguments, *shared], cwd=folder, check=True)


def catch_live(examples: Path) -> None:
    """Keep a copy of the report of a study that is still running."""
    shutil.copytree(ROOT / "examples", examples)
    page, kept = examples / "running" / "report.html", examples / "live" / "report.html"
    kept.parent.mkdir()

    def copy(progress: twinopt.Progress) -> bool:
        if progress.seconds > 10 and page.exists():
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
    with tempfile.TemporaryDirectory() as scratch:
        for name in names or PICTURES:
            page = next(page for page in (ROOT / "docs").rglob("*.md") if f"/{name}.png" in page.read_text("utf-8"))
            folder, (results, sections) = Path(scratch, page.stem), PICTURES[name]
            if name == "live":
                catch_live(folder)
            elif not folder.exists():
                follow(page, folder)
            photograph(folder / results / "report.html", sections, ROOT / "docs" / "images" / f"{name}.png")


if __name__ == "__main__":
    main(sys.argv[1:])
