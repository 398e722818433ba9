"""The command line with the Ray that it starts itself."""

import http.server
import ipaddress
import json
import os
import random
import signal
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest

import twinopt

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")

CURIOUS = """
import os, pathlib, time, urllib.request
urllib.request.urlopen("http://127.0.0.1:9/from-the-model").close()

def simulate(x, seed, **parameters):
    pathlib.Path("home").write_text(str(pathlib.Path.home()))
    while not os.path.exists("go"):
        time.sleep(0.05)
    print("chatter")
    return {"cost": x["a"]}
"""


@pytest.fixture
def proxy():
    requests = []

    class Recorder(http.server.BaseHTTPRequestHandler):
        def parse_request(self):
            requests.append(self.raw_requestline.decode().split()[1])
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n")
            return False

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Recorder) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", requests
        server.shutdown()


def is_loopback(address):
    return ipaddress.ip_address(address.ip.removeprefix("::ffff:")).is_loopback


def test_it_stays_on_the_machine_and_leaves_nothing_behind(bench, proxy, tmp_path, until, alive):
    bench.write("model.py", CURIOUS)
    (home := tmp_path / "home").mkdir()
    environment = {name: value for name, value in os.environ.items() if name.lower() != "no_proxy"} | {
        "HOME": str(home)
    }
    environment |= dict.fromkeys(("http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY"), proxy[0])
    command = bench.start("run", bench.study(), "--json", "--workers", 1, env=environment)
    until((bench.folder / "home").exists)
    family = psutil.Process(command.pid).children(recursive=True)
    sockets = [socket for process in family for socket in process.net_connections()]
    server = next(process for process in family if process.name() == "gcs_server").environ()
    assert server["RAY_AUTH_MODE"] == "token"
    assert Path(server["HOME"], "ray_bootstrap_config.yaml").exists()
    bench.write("go", "")
    output, errors = command.communicate(timeout=200)

    assert any(socket.status == "LISTEN" for socket in sockets)
    assert all(is_loopback(address) for socket in sockets for address in (socket.laddr, socket.raddr) if address)
    assert set(proxy[1]) == {"http://127.0.0.1:9/from-the-model"}
    assert ((bench.folder / "home").read_text(), list(home.iterdir())) == (str(home), [])
    assert (alive(family), Path(server["HOME"]).exists()) == ([], False)
    assert (command.returncode, json.loads(output)["simulated"]) == (0, 60)
    assert all(line.startswith(("Note:", "Report:")) or "/60 runs" in line for line in errors.splitlines())
    assert "chatter" in (bench.folder / ".twinopt" / "model.log").read_text()


@pytest.mark.slow
def test_kill_9_and_ctrl_c_lose_only_runs_in_flight_and_leave_no_process(bench, tmp_path, until, alive):
    bench.add_child()
    study, rng = bench.study('method = "de"\nbudget = 120', pause=0.05), random.Random(0)
    for way in (signal.SIGKILL, signal.SIGINT):
        command, objective = bench.start("run", study, "--workers", 2), len(bench.calls()) + 20
        until(lambda: len(bench.calls()) >= objective)  # noqa: B023
        family = psutil.Process(command.pid).children(recursive=True)
        time.sleep(rng.random() / 5)
        command.send_signal(way)
        output, errors = command.communicate(timeout=200)
        until(lambda: not alive(family) and not alive(bench.folder / "pids"), 0 if way == signal.SIGINT else 30)  # noqa: B023
    assert command.returncode == 130
    assert "Best settings so far" in output
    assert "run the same command again" in errors

    resumed = twinopt.run(study, workers=0)
    assert len(set(bench.calls())) == 120
    assert len(bench.calls()) <= 120 + 2 * 2 + resumed.checked
    # The model starts a program that cannot be watched, so one stored run is repeated, and then the winner.
    assert resumed.checked == 2
    calm = twinopt.run(bench.study('method = "de"\nbudget = 120'), workers=0, cache=tmp_path / "calm")
    assert resumed.history == calm.history
