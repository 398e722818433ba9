import json
import os
import pickle
import sys
import tracemalloc

import psutil
import pytest

from twinopt import InputError
from twinopt.models_adapters.command.adapter import CommandSettings, command_adapter
from twinopt.models_adapters.protocol import RunError, WorkerError

PYTHON = [sys.executable, "-S"]
X = {"servers": 3, "rule": "fifo", "buffer": [4, 5], "on": True}
posix = pytest.mark.skipif(os.name != "posix", reason="needs sh")


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "scratch").mkdir()
    (tmp_path / "usine à gaz").mkdir()
    return tmp_path / "usine à gaz"


def adapter_of(folder, script="", arguments=(), parameters=None, files=(), **keys):
    (folder / "sim.py").write_text("import json, os, sys\n" + script, encoding="utf-8")
    settings = CommandSettings.read({"command": [*PYTHON, "sim.py", *arguments], **keys}, "model")
    return pickle.loads(pickle.dumps(command_adapter(settings, parameters or {}, files)))


def opened(adapter, folder):
    adapter.check(folder, X, X)
    return adapter.open(folder, folder.parent / "scratch")


def run(folder, *args, x=X, **keys):
    with opened(adapter_of(folder, *args, **keys), folder) as model:
        return model(x, 7)


def received(capfd):
    return json.loads(capfd.readouterr().err)


ECHO = "json.dump(sys.argv[1:], sys.stderr); print(1)"


def test_placeholders_are_filled_in_the_arguments(folder, capfd):
    arguments = ["{servers}", "-b={buffer}", "{buffer}", "{buffer[1]}", "{seed}", "{days:.1f}", "{on}", 2, "{{seed}}"]
    arguments += ['{"a": {"n": {servers}}}', '{{"n": {servers}}}', "print(f'{total}') # ${HOME}"]
    assert run(folder, ECHO, arguments, {"days": 2}) == {"value": 1}
    assert received(capfd) == [
        *["3", "-b=4,5", "4", "5", "5", "7", "2.0", "true", "2", "{seed}"],
        *['{"a": {"n": 3}}', '{"n": 3}', "print(f'{total}') # ${HOME}"],
    ]


@pytest.mark.parametrize("rule", ["a; rm x", "{seed}", "$(id) `id` *", "", 'say "é"', r"\1 \g<0>", "sim.py"])
def test_a_choice_reaches_the_program_as_one_literal_argument(folder, capfd, rule):
    run(folder, ECHO, ["{rule}"], x={**X, "rule": rule})
    assert received(capfd) == [rule]


def test_standard_input_holds_the_variables_the_parameters_and_the_seed(folder, capfd):
    run(folder, "sys.stderr.write(sys.stdin.read()); print(1)", parameters={"days": 2})
    assert received(capfd) == {**X, "days": 2, "seed": 7}


@pytest.mark.parametrize("saved_as", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_template_is_filled_and_keeps_its_encoding_and_line_ends(folder, capfd, saved_as):
    (folder / "line.ini.template").write_bytes("durée={servers}\r\n{ x }".encode(saved_as))
    script = "json.dump(open('line.ini', 'rb').read().hex(), sys.stderr); open('out.csv', 'w').write('cost\\n2,5')"
    assert run(folder, script, template="line.ini.template", output_file="out.csv") == {"cost": 2.5}
    assert bytes.fromhex(received(capfd)) == "durée=3\r\n{ x }".encode(saved_as)


def test_each_run_has_a_fresh_folder_with_copies_of_the_files(folder):
    (folder / "data").mkdir()
    for name in ("named.txt", "data/listed.txt", "../above.txt"):
        (folder / name).write_text("1")
    script = """
print('seen =', len(os.listdir()))
for name in ('named.txt', 'data/listed.txt', '../above.txt', 'left.txt'):
    open(name, 'a').write('1')
print('total =', sum(int(open(name).read()) for name in ('named.txt', 'data/listed.txt', '../above.txt')))"""
    adapter = adapter_of(folder, script, ["--input=named.txt"], files=["data/*.txt", "../above.txt"])
    with opened(adapter, folder) as model:
        assert model(X, 1) == model(X, 2) == {"seen": 2, "total": 33}
    assert (folder / "named.txt").read_text() == "1"
    assert not os.listdir(folder.parent / "scratch")


def test_an_old_output_file_never_passes_for_a_result(folder):
    (folder / "out.json").write_text('{"cost": 1}')
    with pytest.raises(RunError, match=r"wrote no out\.json"):
        run(folder, "", ["out.json"], files=["*.json"], output_file="out.json")


def test_the_identity_covers_the_script_its_imports_and_the_files_it_names(folder):
    for name in ("rules.py", "a.txt", "b.txt", "c.txt", "in.tmpl", "out.csv", "unrelated.txt"):
        (folder / name).write_text("")
    arguments = ["--net=a.txt,b.txt", "{demand}", "out.csv", "."]
    adapter = adapter_of(
        folder, "import rules", arguments, {"demand": "c.txt"}, template="in.tmpl", output_file="out.csv"
    )
    sources = adapter.sources(folder)
    assert {file.name for file in sources.files} == {"sim.py", "rules.py", "a.txt", "b.txt", "c.txt", "in.tmpl"}
    assert str(folder) not in str(sources.facts)
    assert adapter_of(folder, pattern="a").sources(folder).facts != adapter_of(folder).sources(folder).facts


def test_a_module_in_the_study_folder_can_be_run_with_dash_m(folder):
    adapter = adapter_of(folder, "print(5)", command=[*PYTHON, "-m", "sim"])
    assert list(adapter.sources(folder).files) == [folder / "sim.py"]
    with opened(adapter, folder) as model:
        assert model(X, 1) == {"value": 5}


@posix
def test_a_program_beside_the_study_is_found_and_must_be_executable(folder):
    (folder / "sim").write_text('#!/bin/sh\necho "cost = $1"\n')
    with pytest.raises(InputError, match=r"chmod \+x"):
        run(folder, command=["./sim"])
    (folder / "sim").chmod(0o755)
    assert run(folder, command=["./sim", "{servers}"]) == {"cost": 3}
    assert list(adapter_of(folder, command=["./sim"]).sources(folder).files) == [folder / "sim"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"arguments": ["{server}"]}, r"model.command: unknown placeholder \{server\}; did you mean 'servers'"),
        ({"arguments": ["print({servrs} + 1)"]}, "did you mean 'servers'"),
        ({"arguments": ["{buffer[2]}"]}, "index from 0 to 1"),
        ({"arguments": ["{servers[0]}"]}, "not a list"),
        ({"arguments": ["{rule:.2f}"]}, "cannot format"),
        ({"arguments": ["${servers}"]}, "ambiguous"),
        ({"command": ["./none"]}, "was not found"),
        ({"command": ["python", "none.py"]}, "no script 'none.py'"),
        ({"command": "./sim --seed 1"}, "as a list"),
        ({"template": "none.txt"}, "model.template: .*no such file"),
        ({"output_file": "../out.csv"}, "outside the run's own folder"),
        ({"pattern": "("}, "no regular expression"),
        ({"encoding": "klingon"}, "unknown encoding"),
        ({"parameters": {"seed": 1}}, "rename"),
        ({"parameters": {"servers": 1}}, "also a variable"),
        ({"persistent": True, "arguments": ["{seed}"]}, "starts once"),
        ({"persistent": True, "output_file": "a"}, "remove output_file"),
    ],
)
def test_a_wrong_command_is_refused_before_anything_runs(folder, keys, message):
    with pytest.raises(InputError, match=message):
        adapter_of(folder, **keys).check(folder, X, X)


@pytest.mark.parametrize(
    ("script", "reason"),
    [
        ("print(1); sys.exit(3)", "exit code 3"),
        pytest.param("os.kill(os.getpid(), 9)", "killed by SIGKILL", marks=posix),
        ("print('hello there')", "printed no outputs"),
    ],
)
def test_a_failed_run_gives_its_reason(folder, script, reason):
    with pytest.raises(RunError, match=reason):
        run(folder, script)


@pytest.mark.parametrize("persistent", [False, True])
def test_a_flood_of_output_does_not_fill_the_memory(folder, persistent):
    script = "for _ in range(200): sys.stdout.write('x' * 1_000_000)\nprint('\\n{\"cost\": 2}')"
    saved = os.dup(1)
    with open(os.devnull, "wb") as void:
        os.dup2(void.fileno(), 1)
    tracemalloc.start()
    try:
        assert run(folder, "input()\n" + script, persistent=persistent) == {"cost": 2}
        assert tracemalloc.get_traced_memory()[1] < 50_000_000
    finally:
        tracemalloc.stop()
        os.dup2(saved, 1)
        os.close(saved)


def test_a_background_process_that_holds_the_pipe_does_not_hold_up_the_run(folder):
    script = "import subprocess\nprint(subprocess.Popen([sys.executable, '-c', 'import time; time.sleep(999)']).pid)"
    left = psutil.Process(int(run(folder, script)["value"]))
    assert left.status() != psutil.STATUS_ZOMBIE
    left.kill()


SERVER = """
print('Licence checked out, 3 left'); print('{"status": "ready"}')
for count, line in enumerate(sys.stdin, 1):
    x = json.loads(line)
    print('{"progress": 0.5}'); print('{"level": "info", "ts": 1}'); print('1 of 2 done')
    if x['rule'] == 'crash': sys.exit(4)
    if x['rule'] == 'twice': print(json.dumps({'cost': 0, 'seed': x['seed']}))
    answer = {'cost': x['servers'] * x['seed'], 'count': count, 'pid_': os.getpid(), 'seed': x['seed']}
    print(json.dumps({'error': 'jammed'} if x['rule'] == 'jam' else answer))
"""


def test_a_persistent_program_starts_once_survives_a_failed_run_and_is_ended(folder):
    with opened(adapter_of(folder, SERVER, persistent=True), folder) as model:
        first = model(X, 2)
        with pytest.raises(RunError, match="jammed") as failure:
            model({**X, "rule": "jam"}, 3)
        assert not isinstance(failure.value, WorkerError)
        assert (first["cost"], model(X, 5)) == (6, {"cost": 15, "count": 3, "pid_": first["pid_"]})
    assert not psutil.pid_exists(int(first["pid_"]))


def test_a_persistent_program_that_dies_asks_for_a_restart(folder):
    with pytest.raises(WorkerError, match="exit code 4 before it answered"):
        run(folder, SERVER, persistent=True, x={**X, "rule": "crash"})


def test_an_extra_answer_is_not_taken_for_the_next_run(folder):
    with opened(adapter_of(folder, SERVER, persistent=True), folder) as model:
        model({**X, "rule": "twice"}, 1)
        with pytest.raises(WorkerError, match="out of step"):
            model(X, 2)


@pytest.mark.parametrize("answer", ["{}", '{"status": "infeasible"}', '{"cost": "none"}'])
def test_an_answer_without_a_number_fails_its_run_instead_of_being_waited_for(folder, answer):
    with pytest.raises(RunError, match="holds no output"):
        run(folder, f"for _ in sys.stdin: print({answer!r})", persistent=True)


def test_several_templates_are_filled_and_several_files_are_read(folder):
    (folder / "a.tpl").write_text("cost,wait\n{servers},1\n")
    (folder / "b.tpl").write_text("cost,load\n{seed},2\n")
    keys = {"template": ["a.tpl", "b.tpl"], "input_file": ["one.csv", "two.csv"], "output_file": ["one.csv", "two.csv"]}
    assert run(folder, **keys) == {"one_cost": 3, "two_cost": 7, "wait": 1, "load": 2}
    with pytest.raises(InputError, match="give an input_file for each template"):
        run(folder, **keys | {"input_file": "one.csv"})


@pytest.mark.parametrize(
    ("text", "name", "times"),
    [
        ("time,x|0,1|0.5,2|2,4", "x", [0, 0.5, 2]),
        ("Zeit;x|s;m|0;1,0|0,5;2,0|2;4,0", "x", [0, 0.5, 2]),
        ("# time  x|0.0  1|0.5  2|2.0  4", "x", [0, 0.5, 2]),
        ("date,x|2024-03-01,1|2024-03-02,2|2024-03-05,4", "x", [0, 1, 4]),
        ("hour,Zone 1:Air [C](Hourly)|1,1|2,2|3,4", "Zone_1_Air_C_Hourly", [1, 2, 3]),
    ],
)
def test_a_table_gives_its_last_row_and_its_columns_as_series(folder, text, name, times):
    found = run(folder, f"open('out.csv', 'w').write({text!r}.replace('|', chr(10)))", output_file="out.csv")
    series = found.series[name]
    assert (found[name], series.values.tolist(), series.times.numbers.tolist()) == (4, [1, 2, 4], times)
