"""An FMI 3 unit with an input, a crude solver of its own, events, unsigned numbers and a structural parameter."""

import math
import re
import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest

import twinopt
from twinopt.models_adapters.protocol import RunError

fmpy = pytest.importorskip("fmpy")
pytestmark = pytest.mark.skipif(not shutil.which("cc") or fmpy.system == "windows", reason="it needs a C compiler")

# x' = u - k x, by Euler's method in co-simulation.
# In model exchange, `count` rises each second and ends the run at `last`.
SOURCE = """
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
enum { TIME, X, RATE, K, U, COUNT, LAST, SIZE, SEED, TOTAL, CONFIGURING, WEIGHTS, END = WEIGHTS + 9 };
typedef double *V;
V fmi3InstantiateCoSimulation() { V v = calloc(END, 8); v[X] = v[K] = 1, v[LAST] = 200, v[SIZE] = 2; return v; }
V fmi3InstantiateModelExchange() { return fmi3InstantiateCoSimulation(); }
int fmi3EnterConfigurationMode(V v) { v[CONFIGURING] = 1; return 0; }
int fmi3ExitConfigurationMode(V v) { v[CONFIGURING] = 0; return 0; }
#define ACCESS(Name, type) \\
    int fmi3Get##Name(V v, uint32_t *r, size_t n, type *to) { \\
        v[TOTAL] = 0; \\
        for (int i = 0; i < v[SIZE]; i++) v[TOTAL] += v[WEIGHTS + i]; \\
        while (n--) to[n] = v[r[n]]; \\
        return 0; } \\
    int fmi3Set##Name(V v, uint32_t *r, size_t n, type *from, size_t values) { \\
        if (*r == SIZE && !v[CONFIGURING]) return 3; \\
        for (size_t i = 0; i < values; i++) v[*r == WEIGHTS ? WEIGHTS + i : r[i]] = from[i]; \\
        return 0; }
ACCESS(Float64, double) ACCESS(UInt8, uint8_t) ACCESS(UInt16, uint16_t) ACCESS(UInt64, uint64_t)
int fmi3DoStep(V v, double time, double step) { v[X] += step * (v[U] - v[K] * v[X]); return 0; }
int fmi3SetTime(V v, double time) { v[TIME] = time; return 0; }
int fmi3GetContinuousStates(V v, double *x) { *x = v[X]; return 0; }
int fmi3SetContinuousStates(V v, double *x) { v[X] = *x; return 0; }
int fmi3GetContinuousStateDerivatives(V v, double *rate) { *rate = v[U] - v[K] * v[X]; return 0; }
int fmi3GetNominalsOfContinuousStates(V v, double *x) { *x = 1; return 0; }
int fmi3UpdateDiscreteStates(V v, bool *again, bool *end, bool *a, bool *b, bool *timed, double *next) {
    v[COUNT] = (int)(v[TIME] + 1e-9), *again = false, *end = v[COUNT] >= v[LAST], *timed = true, *next = v[COUNT] + 1;
    return 0;
}
"""
DESCRIPTION = """<fmiModelDescription fmiVersion="3.0" modelName="lag" instantiationToken="lag">
<ModelExchange modelIdentifier="lag"/>
<CoSimulation modelIdentifier="lag" canHandleVariableCommunicationStepSize="true"/>
<DefaultExperiment stopTime="5"/>
<ModelVariables>
<Float64 name="time" valueReference="0" causality="independent"/>
<Float64 name="x" valueReference="1" causality="output" initial="exact" start="1"/>
<Float64 name="der(x)" valueReference="2" derivative="1"/>
<Float64 name="k" valueReference="3" causality="parameter" start="1"/>
<Float64 name="u" valueReference="4" causality="input" start="0"/>
<UInt8 name="count" valueReference="5" causality="output"/>
<UInt8 name="last" valueReference="6" causality="parameter" start="200" max="200"/>
<UInt64 name="size" valueReference="7" causality="structuralParameter" start="2"/>
<UInt16 name="luck" valueReference="8" causality="parameter" start="1" min="1" max="20000"/>
<Float64 name="total" valueReference="9" causality="output"/>
<Float64 name="weights" valueReference="11" causality="parameter" start="0 0"><Dimension valueReference="7"/></Float64>
</ModelVariables>
<ModelStructure><ContinuousStateDerivative valueReference="2"/></ModelStructure>
</fmiModelDescription>"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, header = tmp_path_factory.mktemp("fmi3"), Path(fmpy.__file__).parent / "c-code" / "fmi3Functions.h"
    written = {*re.findall(r"(fmi3\w+)\(", SOURCE)}
    written |= {f"fmi3{verb}{kind}" for verb in ("Get", "Set") for kind in re.findall(r"ACCESS\((\w+)", SOURCE)}
    idle = set(re.findall(r"#define (fmi3\w+) +fmi3FullName", header.read_text())) - written
    (folder / "lag.c").write_text(SOURCE + "".join(f"int {name}() {{ return 0; }}\n" for name in idle))
    subprocess.run(["cc", "-shared", "-fPIC", "lag.c", "-o", "lag"], cwd=folder, check=True)
    with zipfile.ZipFile(folder / "lag.fmu", "w") as fmu:
        fmu.writestr("modelDescription.xml", DESCRIPTION)
        fmu.write(folder / "lag", f"binaries/{fmpy.platform_tuple}/lag{fmpy.sharedLibraryExtension}")
    return folder


@pytest.fixture
def run(folder, tmp_path):
    def simulate(x, seed=1, signals=None, **keys):
        if signals:
            keys["signals"] = tmp_path / "drive.csv"
            keys["signals"].write_text(signals.replace("|", "\n"))
        variables = {name: [value] for name, value in x.items()}
        study = twinopt.Study({"fmu": "lag.fmu", **keys}, variables, minimise="x", folder=folder)
        with study.adapter.open(folder, tmp_path) as model:
            return model(x, seed)

    return simulate


def test_an_unstable_co_simulation_fails_and_names_the_other_interface(run):
    with pytest.raises(RunError, match=r'unstable.*interface = "model_exchange"'):
        run({"k": 25}, step_size=0.1)
    assert run({"k": 25}, step_size=0.1, interface="model_exchange")["x"] == pytest.approx(0, abs=1e-4)
    assert run({"k": 25}, step_size=0.1, interface="co_simulation")["x"] == pytest.approx(1.5**50)
    assert run({"k": -1}, step_size=0.1)["x"] == pytest.approx(1.1**50)


def test_the_event_that_ends_a_model_exchange_is_recorded(run):
    assert run({"last": 3}, interface="model_exchange", ends_itself=True)["count"] == 3


def test_a_structural_parameter_is_set_in_configuration_mode_and_sizes_its_arrays(run):
    assert run({"k": 1}, parameters={"size": 3, "weights": [1, 2, 4]})["total"] == 7


def test_the_seed_is_kept_within_the_limits_of_its_parameter(run):
    keys = {"seed_parameter": "luck", "outputs": ["x", "luck"]}
    assert [run({"k": 1}, seed, **keys)["luck"] for seed in (7, 60_000, 2**31 - 2)] == [7, 1, 3647]


@pytest.mark.parametrize(
    "signals",
    [
        "time,u|0,0|4,8",
        "Time (min);U (kW);x|0;0;9|0,03;;9|0,0666666667;8;9",
        "date,u|2024-03-01 12:00:00,0|2024-03-01 12:00:04,8",
    ],
)
def test_signals_drive_the_inputs_and_set_the_end(run, signals):
    """With k = 0, x is 1 and the integral of u."""
    assert run({"k": 0}, signals=signals, interface="model_exchange")["x"] == pytest.approx(17, rel=1e-3)


@pytest.mark.parametrize("interface", ["co_simulation", "model_exchange"])
def test_no_step_passes_over_a_short_pulse(run, interface):
    rows = [f"{row / 1000},{1000 * (row == 377)}" for row in range(900)]
    assert run({"k": 0}, signals="|".join(["time,u", *rows]), interface=interface)["x"] == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("x", "keys", "message"),
    [
        ({"last": -1}, {}, "last takes 0 to 200, not -1"),
        ({"last": 201}, {}, "last takes 0 to 200, not 201"),
        ({"size": 3}, {}, "size of an array"),
        ({"u": 1}, {"signals": "time,u|0,0|4,8"}, "driven by a signal"),
        ({"k": 1}, {"signals": "time,power|0,0|4,8"}, "name its columns u"),
        ({"k": 1}, {"signals": "u|0|8"}, "no column of times"),
        ({"k": 1}, {"signals": "time,u|0,0|4,8|2,1"}, "line 4.*must rise"),
        ({"k": 1}, {"signals": "time,u|0,0|1,-9999|4,8"}, "code for a gap"),
    ],
)
def test_a_wrong_study_is_refused_before_any_run(run, x, keys, message):
    with pytest.raises(twinopt.InputError, match=message):
        run(x, **keys)


def test_a_stored_run_without_times_is_not_matched_by_place(folder):
    model = {"fmu": "lag.fmu", "series": "x"}
    outputs = twinopt.Study(model, {"k": [1]}, fit={"time": [0, 2], "x": [1, 0.1]}, folder=folder).problem.outputs
    with pytest.raises(twinopt.InputError, match="--resimulate"):
        outputs.check_runs(outputs.normalise([{f"x_{place}": 1.0 for place in range(11)}]))


def test_a_fit_uses_the_fmus_own_times_and_each_experiments_signals(folder, tmp_path):
    measured = []
    for u in (0, 2):
        level = [u / 0.4 + (1 - u / 0.4) * math.exp(-0.4 * second) for second in range(4)]
        rows = [f"2024-03-01 12:00:0{second},{u},{x if second else ''}" for second, x in enumerate(level)]
        (file := tmp_path / f"{u}.csv").write_text("\n".join(["time,u,x", *rows]))
        measured.append({"file": file, "parameters": {"signals": file}})
    model = {"fmu": "lag.fmu", "signals": file, "interface": "model_exchange", "tolerance": 1e-8}
    keys = {"measured": measured, "folder": folder, "method": "grid", "budget": 6}
    with pytest.raises(twinopt.InputError, match=r'add series = \["x"\]'):
        twinopt.Study(model, {"k": [0.2, 0.4, 0.8]}, **keys)
    result = twinopt.optimise(model | {"series": "x"}, {"k": [0.2, 0.4, 0.8]}, **keys, workers=0, cache=tmp_path / "c")
    assert result.best == {"k": 0.4}
    assert result.objective < 1e-5
