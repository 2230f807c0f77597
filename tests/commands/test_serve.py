"""`mifem serve`, driven by UM-Bridge's own client. Each server takes a free port."""

import json
import re
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Timer

import numpy as np
import psutil
import pytest
import requests
import umbridge
from scipy.special import ndtri

MAIN = "import sys; from mifem_dolfinx.cli.main import main; sys.exit(main())"
# A = exp(100 Φ⁻¹(t₂)) is constant in space, so u is linear. At t₂ = 1 it overflows.
PROBLEM = """mesh.builtin = "square"
random.h = { law = "uniform", range = [1, 3] }
coefficient = { modes = [100], law = "normal", transform = "exp" }
dirichlet = { left = "h", right = 0 }
quantities = { outflow.flux = "right", middle.point = [0.5, 0.5] }
"""


def exact(t):
    h = 1 + 2 * t[0]
    return pytest.approx([h * np.exp(100 * ndtri(t[1])), h / 2], rel=1e-8)


@contextmanager
def serving(folder, ending):
    """Yields the process and the URL of a server, and checks that a signal ends it cleanly."""
    (folder / "flow.toml").write_text(PROBLEM)
    command = [sys.executable, "-c", MAIN, "serve", folder / "flow.toml", "--level=1", "--port=0"]
    with (
        pytest.MonkeyPatch.context() as environment,
        subprocess.Popen(command, stderr=subprocess.PIPE, encoding="utf-8") as process,
    ):
        environment.setenv("no_proxy", "127.0.0.1")
        (watchdog := Timer(240, process.kill)).start()
        try:
            said = ""
            while not (found := re.search(r"listening on (\S+)", said)):
                said += (line := process.stderr.readline())
                assert line, said
            yield process, found[1]
            process.send_signal(ending)
            assert (process.stderr.read(), process.wait()) == ("", 0)
        finally:
            watchdog.cancel()
            process.kill()


def evaluation(point, **more):
    return json.dumps({"name": "forward", "input": [point], **more})


def check_the_client(url):
    assert umbridge.supported_models(url) == ["forward"]
    model = umbridge.HTTPModel(url, "forward")
    assert (model.get_input_sizes(), model.get_output_sizes()) == ([2], [2])
    assert (model.supports_evaluate(), model.supports_gradient()) == (True, False)
    assert model([[1, 0.501]], {"level": 1}) == [exact([1, 0.501])]
    with pytest.raises(Exception, match=r"InvalidInput.*must have 2 numbers, not 1"):
        model([[0.5]])


def check_wrong_requests(url):
    wrong_points = [
        [0.5] * 3,
        0.5,
        *([0.5, x] for x in (np.nan, np.inf, 1.5, 10**400, "0.5", None, True, [0.5])),
    ]
    invalid = [
        *map(evaluation, wrong_points),
        *("", "{", "[]", b"\xff", "[" * 100_000, '{"input": [[0, 0]]}', '{"name": "forward"}'),
        '{"name": "forward", "input": [[0.5, 0.5], [0.5, 0.5]]}',
        evaluation([0.5, 0.5], config=3),
        evaluation([0.5, 0.5], config={"level": 2}),
        evaluation([0.5, 0.5], padding=" " * 20_000_000),
    ]
    cases = [("Evaluate", body, 400, "InvalidInput") for body in invalid] + [
        ("InputSizes", "{}", 400, "InvalidInput"),
        ("Evaluate", '{"name": "backward"}', 400, "ModelNotFound"),
        ("Gradient", evaluation([0.5, 0.5]), 400, "UnsupportedFeature"),
        ("EvaluateShMem", evaluation([0.5, 0.5]), 404, "UnsupportedFeature"),
        ("Evaluate", evaluation([0.5, 1]), 500, "InvalidOutput"),
    ]
    for path, body, status, kind in cases:
        answer = requests.post(f"{url}/{path}", data=body, timeout=60)
        assert (answer.status_code, answer.json()["error"]["type"]) == (status, kind), body[:80]


def check_simultaneous_requests(url):
    points = np.random.default_rng(0).uniform([0, 0.49], [1, 0.51], (64, 2)).tolist()
    for failing in points[::5]:
        failing[1] = 1

    def post(point):
        return requests.post(f"{url}/Evaluate", data=evaluation(point), timeout=60).json()

    with ThreadPoolExecutor(16) as threads:
        for point, answer in zip(points, threads.map(post, points), strict=True):
            if point[1] == 1:
                assert "not positive and finite" in answer["error"]["message"]
            else:
                assert answer["output"] == [exact(point)]


def test_a_server_answers_right_and_wrong_requests_until_sigterm(tmp_path):
    # It is one test, since each of pytest's workers would start a fixture's server again.
    with serving(tmp_path, signal.SIGTERM) as (process, url):
        sockets = psutil.Process(process.pid).net_connections()
        assert [s.laddr.ip for s in sockets if url.endswith(f":{s.laddr.port}")] == ["127.0.0.1"]
        check_the_client(url)
        check_wrong_requests(url)
        check_simultaneous_requests(url)
        check_the_client(url)


@pytest.mark.slow
def test_ctrl_c_ends_it_even_while_a_client_is_connected(tmp_path):
    with socket.socket() as client, serving(tmp_path, signal.SIGINT) as (_, url):
        client.connect(("127.0.0.1", int(url.rpartition(":")[2])))
        client.sendall(b"POST /Evaluate HTTP/1.1\r\nHost: here\r\nContent-Length: 99\r\n\r\n{")
        check_the_client(url)


def test_a_port_in_use_gives_status_2(mifem_command):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        process = mifem_command(f"serve --port {taken.getsockname()[1]}")
    assert process.returncode == 2
    assert re.fullmatch(r"mifem: .*already in use.*--port.*\n", process.stderr)


def test_a_missing_extra_is_named(python):
    process = python(
        "-c", f"import sys; sys.modules['umbridge'] = None; {MAIN}", "serve", "--port=0"
    )
    assert process.returncode == 2
    assert "'.[serve]'" in process.stderr


def test_several_ranks_are_refused(mifem_command):
    process = mifem_command("serve --port 0", ranks=2)
    assert (process.returncode, process.stderr.count("one rank, not 2")) == (2, 1)
