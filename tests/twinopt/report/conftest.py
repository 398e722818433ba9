import html
import json
import math
import random
import re
import shutil
from pathlib import Path

import pytest

import twinopt

DATA = Path(__file__).parents[1] / "data"


class Page:
    """A result folder, as its reader sees it."""

    def __init__(self, folder, cli=None, result=None):
        self.folder, self.result, self._cli = folder, result, cli

    @property
    def document(self):
        return json.loads((self.folder / "result.json").read_text(encoding="utf-8"))

    @property
    def markup(self):
        return (self.folder / "report.html").read_text(encoding="utf-8").partition("</main>")[0]

    @property
    def words(self):
        body = re.sub(r"<script>.*?</script>", "", self.markup.partition("<main>")[2], flags=re.S)
        return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())

    @property
    def charts(self):
        return [json.loads(chart) for chart in re.findall(r"charts\.push\((.*)\);</script>", self.markup)]

    def redraw(self, **changes):
        """With other values for some keys of result.json."""
        (self.folder / "result.json").write_text(json.dumps(self.document | changes), encoding="utf-8")
        done = self._cli("report", self.folder)
        assert (done.returncode, done.stdout.strip()) == (0, str(self.folder / "report.html"))
        return self


@pytest.fixture
def page(tmp_path, cli):
    """That of whatever the test saves in `tmp_path`."""
    return Page(tmp_path, cli)


@pytest.fixture
def stored(tmp_path, cli):
    """A copy of the folder that the first release wrote for a "run" or a "sweep"."""
    return lambda kind: Page(Path(shutil.copytree(DATA / f"{kind}-format-1", tmp_path / kind)), cli)


@pytest.fixture
def reported(tmp_path, cli):
    """Runs a study by ask and tell, for `stop` runs at most. The model takes a point and a random generator."""

    def carry_out(model, variables, stop=math.inf, **keys):
        experiment, told = twinopt.Experiment(variables, **{"method": "random", "budget": 60, **keys}), 0
        while told < stop and not experiment.done:
            for run in experiment.ask():
                told += 1
                outputs = model(run.x, random.Random(f"{run.seed}{run.x}"))
                experiment.fail(run) if outputs is None else experiment.tell(run, outputs)
        result = experiment.result()
        result.save(tmp_path)
        return Page(tmp_path, cli, result)

    return carry_out


@pytest.fixture
def trace_of():
    return lambda chart, name: next(trace for trace in chart["data"] if trace.get("name") == name)
