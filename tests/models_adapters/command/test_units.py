import json
import sys

import pytest

import twinopt
from twinopt.engine.problem.metadata import MetadataChecker
from twinopt.models_adapters.command.readings import Reader
from twinopt.models_adapters.outputs import outputs_of
from twinopt.models_adapters.protocol import RunError

PATTERN = {"patterns": {"wait": r"took (\d+)"}}


def compared(*texts, used=("wait",), **options):
    """The outputs of runs that printed these texts, as an objective gets them."""
    return MetadataChecker(used, sole=not used).apply([outputs_of(Reader(**options).read(text, {})) for text in texts])


CHANGES = [
    ("wait = 400 ms", "wait = 2 s", {}),
    ("wait: 400ms", "wait: 2 [seconds]", {}),
    ("n=1 wait=400 ms", "n=1 wait=2 s", {}),
    ('{"wait": 400, "unit": "ms"}', '{"wait": 2, "unit": "s"}', {}),
    ('{"wait": 400, "wait_unit": "ms"}', '{"wait": 2, "wait_unit": "s"}', {}),
    ("wait,cost\nms,EUR\n400,1", "wait,cost\ns,EUR\n2,1", {}),
    ("it took 400 ms", "it took 2 s", PATTERN),
]


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [*CHANGES, ("wait = 950", "wait = 1.2 k", {}), ("wait = 3 boxes", "wait = 1 pallet", {})],
)
def test_an_output_whose_unit_changes_is_refused(first, second, options):
    with pytest.raises(twinopt.ModelError, match=r"the output wait is in .* in one run and .* units = "):
        compared(first, second, **options)


def test_so_is_an_only_output_whose_unit_is_in_its_name():
    with pytest.raises(twinopt.ModelError, match="in s in one run and in ms"):
        compared("wait (ms) = 400", "wait (s) = 2", used=())


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [*CHANGES, ('{"wait": "400 ms"}', '{"wait": "2s"}', {}), ("wait (ms) = 400", "wait_s = 2", {})],
)
def test_an_output_is_converted_to_the_unit_that_the_study_names(first, second, options):
    assert [run["wait"] for run in compared(first, second, units={"wait": "ms"}, **options)] == [400, 2000]


@pytest.mark.parametrize(
    ("texts", "values"),
    [
        (["wait = 2 min", "wait = 1 minute", "wait = 3 Minutes"], [2, 1, 3]),
        (["wait = 1 box", "wait = 2 boxes"], [1, 2]),
        (["wait = 0", "wait = 0 s", "wait = 5 ms"], [0, 0, 5]),
        (["wait = 2", "wait = 3 (best)", "wait = 4 approx"], [2, 3, 4]),
        (["wait = 1 min 30 s", "wait = 2 min"], [1.5, 2]),
    ],
)
def test_a_steady_unit_leaves_the_numbers_as_they_were_printed(texts, values):
    assert compared(*texts) == [{"wait": value} for value in values]


def test_a_duration_in_parts_is_read_among_other_outputs():
    assert compared("cost = 1\nwait = 1h 2m 30s", units={"wait": "min"})[0] == pytest.approx({"cost": 1, "wait": 62.5})


def test_an_unused_output_whose_unit_changes_is_left_out():
    assert compared("wait = 1\nheap = 900 MB", "wait = 2\nheap = 1.1 GB")[-1] == {"wait": 2}


def test_rates_convert_and_other_quantities_do_not():
    assert compared("wait = 2 parts/min", units={"wait": "parts/h"}) == [{"wait": 120}]
    with pytest.raises(RunError, match="wait is in kg, which cannot be converted to s"):
        compared("wait = 2 kg", units={"wait": "s"})
    with pytest.raises(RunError, match="names 'wiat', which is no output; did you mean 'wait'"):
        compared("wait = 2 s", units={"wiat": "s"})


def study_of(bench, printed, **keys):
    command = [sys.executable, "-S", "-c", f"import sys; a = int(sys.argv[1]); print({printed})", "{a}"]
    model = {"command": command, "deterministic": True, **keys}
    return twinopt.Study(model, {"a": (0, 5)}, minimise="wait", method="grid", folder=bench.folder)


def test_a_study_never_takes_one_second_for_less_than_400_ms(bench):
    printed = "'wait = 400 ms' if a == 3 else 'wait = 1 s'"
    # The second time, the runs come from the cache.
    for _ in range(2):
        with pytest.raises(twinopt.ModelError, match="cannot be compared"):
            twinopt.run(study_of(bench, printed), workers=0)
    result = twinopt.run(study_of(bench, printed, units={"wait": "s"}), workers=0)
    assert (result.best, result.objective) == ({"a": 3}, 0.4)


def test_not_available_fails_the_run_and_not_the_study(bench):
    result = twinopt.run(study_of(bench, "'cost = 1\\nwait =', a if a > 3 else 'N/A'"), workers=0)
    assert (result.best, result.failed) == ({"a": 4}, 4)


@pytest.mark.parametrize(
    "text", ["cost = 1\nwait = not available", "cost=1 wait=N/A", '{"cost": 1, "wait": "-"}', "cost,wait\n1,#N/A"]
)
def test_a_gap_is_known_by_its_name_in_every_format(text):
    assert repr(compared(text)) == "[{'cost': 1.0, 'wait': nan}]"


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize(
    "given", [{"待ち時間": 2, "能": 1}, {"wait": 2, "status": "実行可能"}, {"wait": 2, "by": "表"}]
)
def test_json_in_the_japanese_code_page_is_read(given, indent):
    data, reader = json.dumps(given, ensure_ascii=False, indent=indent).encode("cp932"), Reader()
    expected = {name: value for name, value in given.items() if isinstance(value, int)}
    assert reader.read(reader.text(data), {}) == reader.read(reader.file_text(data), {}) == expected


def test_other_code_pages_are_not_taken_for_it_and_the_message_names_the_key():
    reader = Reader()
    assert reader.read(reader.text("“événement”\névénement = 2".encode("cp1252")), {}) == {"événement": 2}
    assert reader.read(reader.text('{"by": "成功", "wait": 2}'.encode("cp950")), {}) == {"wait": 2}
    with pytest.raises(RunError, match=r"model\.encoding"):
        reader.read(reader.text("等待时间为五".encode("gbk")), {})


@pytest.mark.parametrize(("name", "page"), [("待ち時間", "euc-jp"), ("等待", "gbk"), ("ожидание", "cp1251")])
def test_a_name_that_was_read_in_the_wrong_code_page_asks_for_the_encoding(name, page):
    text = Reader().text(f'{{"{name}": 2}}'.encode(page))
    with pytest.raises(twinopt.InputError, match=f"model.encoding: there is no output {name}"):
        compared(text, used=[name])
    assert compared(f'{{"{name}": 2, "größe": 1}}', used=[name]) == [{name: 2, "größe": 1}]
