import math

import pytest

from twinopt.models_adapters.command.readings import Reader
from twinopt.models_adapters.protocol import RunError

BOTH = {"cost": 1234.5, "wait": -0.25}
INPUTS = {"servers": 3, "seed": 7, "buffer": [1, 2]}
BEFORE = (
    "Simulator v2.1, build 7\nLoading model: 3 machines\nservers = 3\nstarting with seed=7 and n=12\n"
    '{"level": "info", "msg": "go", "ts": 17}\n{not json\n12:00:01 progress: 50%\n'
)
AFTER = "Elapsed time: 0.3 s\nDone, goodbye\n"


def read(text, saved_as="utf-8", **options):
    reader = Reader(**options)
    return reader.read(reader.text(text.encode(saved_as)), INPUTS)


@pytest.mark.parametrize("saved_as", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(("before", "after"), [("", ""), (BEFORE, AFTER)])
@pytest.mark.parametrize(
    ("text", "outputs"),
    [
        ('{"cost": 1234.5, "wait": -0.25, "status": "ok", "seed": 7, "error": null}', BOTH),
        ('{\r\n  "cost": 1234.5,\r\n  "wait": "-0.25"\r\n}', BOTH),
        ('{"progress": 0.5}\n{"cost": 1}\nRESULT {"cost": 1234.5, "wait": -0.25}', BOTH),
        ("{'cost': np.float64(1234.5), 'wait': -0.25}", BOTH),
        ('{"line": {"cost": 2}, "use": [3, 4], "buffer": [1, 2]}', {"line_cost": 2, "use_0": 3, "use_1": 4}),
        ("cost = 1\ncost = 1234.5\nwait=-0.25", BOTH),
        ("cost: 1,234.5 EUR\n\x1b[32mwait: -2.5D-01\x1b[0m", BOTH),
        ("cost = 1.234,5\rwait = -0,25", BOTH),
        ("cost = 1 234,5\nwait = -0,25 min", BOTH),
        ("[INFO] cost=1234.5, wait=-0.25", BOTH),
        ("Result: cost=1234.5 wait=-0.25", BOTH),
        ("Mean wait (min): 4", {"Mean_wait_min": 4}),
        ("servers,rule,cost,wait\n3,fifo,1,2\n3,fifo,1234.5,-0.25", BOTH),
        ("sep=;\nResults;\ncost ; wait\n;\n1234,5;-0,25", BOTH),
        ("cost\twait\n1234,5\t-0,25", BOTH),
        ('"cost","wait"\n"1,234.5","-0.25"', BOTH),
        ("cost,wait\nEUR,min\n$1234.5,-0.25", BOTH),
        ('{"cost": 1234.5, "wait": -0.25,}', BOTH),
        ("metric,value\ncost,1234.5\nwait,-0.25", BOTH),
        ("cost;1234,5\nwait;-0,25", BOTH),
        ("1.234", {"value": 1.234}),
        ("  12,5  ", {"value": 12.5}),
    ],
)
def test_every_form_is_found_among_log_lines(text, outputs, before, after, saved_as):
    assert read(f"{before}{text}\n{after}", saved_as) == outputs


def test_a_stray_byte_in_the_log_leaves_the_names_alone():
    reader = Reader()
    assert reader.read(reader.text(b"\xe9\x00\x81 noise\n" + "durée = 2\n".encode()), {}) == {"durée": 2}
    assert read("durée = 2", "cp1252") == {"durée": 2}
    assert read("počet = 2", "cp1250", encoding="cp1250") == {"počet": 2}


def test_a_doubtful_line_is_kept_beside_the_number_and_not_in_its_place():
    assert read("warmup = 10\n42\n") == {"warmup": 10, "value": 42}
    assert read("warmup = 10\n42\n", format="number") == {"value": 42}


def test_a_final_value_that_is_no_number_is_not_replaced_by_an_earlier_one():
    assert math.isnan(read('{"cost": 1}\n{"cost": null}')["cost"])
    assert math.isnan(read("cost = 1\ncost = -nan")["cost"])
    assert read("cost = 1\nwait = 2\ncost = *****") == {"wait": 2}
    assert read("cost,wait\n1,2\n,3") == {"wait": 3}


def test_an_ambiguous_number_needs_the_decimal_mark():
    with pytest.raises(RunError, match=r"cost is 1,234, which is ambiguous.*model.decimal"):
        read("cost = 1,234")
    assert [read("cost = 1,234", decimal=mark)["cost"] for mark in ",."] == [1.234, 1234]
    assert read("cost = 1,234\nwait = 0,5")["cost"] == 1.234


def test_a_pattern_takes_its_last_match():
    text = "spent 1 euros\nspent 2,5 euros in 3 days"
    assert read(text, patterns={"cost": r"spent (\S+)"}) == {"cost": 2.5}
    assert read(text, patterns={"value": r"(?P<cost>\S+) euros in (?P<days>\d+)"}) == {"cost": 2.5, "days": 3}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("all done", {}, "no outputs"),
        ("cost = 1", {"format": "json"}, "no JSON object"),
        ('{"cost": 0}\n{"error": "no licence"}', {}, "reported an error: no licence"),
        ("cost = 1", {"patterns": {"wait": r"wait (\d+)"}}, "nothing that matches"),
        ("wait long", {"patterns": {"wait": r"wait (\w+)"}}, "found 'long'"),
        ('{"a":' * 100_000, {}, "no outputs"),
        ('{"a\n' * 20_000, {}, "no outputs"),
        ("a " * 60_000 + "=", {}, "no outputs"),
    ],
    ids=range(8),
)
def test_output_without_a_result_fails_with_the_reason(text, options, message):
    with pytest.raises(RunError, match=message):
        read(text, **options)


def test_a_long_trace_hides_neither_an_early_output_nor_the_last_of_its_own():
    trace = "".join(f"queue = {i}\nuse_{i % 600} = {i}\n" for i in range(1200))
    assert read("cost = 5\n" + trace) == {"cost": 5, "queue": 1199} | {f"use_{i}": 600 + i for i in range(600)}


def test_a_word_of_the_log_may_still_name_a_result_among_its_like():
    assert read("finished = 120\ncost = 3") == {"finished": 120, "cost": 3}
    assert read('{"cost": 3}\nwall time: 0.2 s') == {"cost": 3}
    assert read("progress = 1\ncost = 3", format="pairs") == {"progress": 1, "cost": 3}


def test_a_log_alone_is_no_result():
    with pytest.raises(RunError, match="no outputs"):
        read('progress = 50\n{"level": "info", "ts": 17}\nElapsed: 3 s')
