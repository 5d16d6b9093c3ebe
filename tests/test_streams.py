"""Live streams, on loopback alone."""

import contextlib
import json
import socket
import threading
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from pyc37.frame import CommandFrame, CommonFrame, ConfigFrame2, DataFrame

import gridkoop as gk
from c37118_frames import configuration, data
from gridkoop.estimation.live import followed
from gridkoop.streams.replay import Replay


@contextlib.contextmanager
def peer(*sessions):
    """A TCP server that gives each connection to the next function."""
    with socket.create_server(("127.0.0.1", 0)) as server, contextlib.ExitStack() as links:

        def serve():
            with contextlib.suppress(OSError):
                for session in sessions:
                    session(links.enter_context(server.accept()[0]))

        threading.Thread(target=serve, daemon=True).start()
        yield f"tcp://127.0.0.1:{server.getsockname()[1]}"


def sending(*frames, close=False):
    def session(link):
        link.recv(18)
        link.sendall(b"".join(frames))
        if close:
            link.shutdown(socket.SHUT_WR)

    return session


@contextlib.contextmanager
def replaying(record, scheme="tcp", speed=50):
    with Replay(gk.read(record), "127.0.0.1", 0) as server:
        thread = threading.Thread(target=server.play, args=(speed,), daemon=True)
        thread.start()
        yield f"{scheme}://127.0.0.1:{server.port}"
        thread.join(20)


def until(stream, last):
    blocks = []
    while not blocks or blocks[-1].x[-1, -1] != last:
        blocks.append(next(stream))
    return np.concatenate([b.t for b in blocks]), np.concatenate([b.x[:, -1] for b in blocks])


def test_every_fault_of_a_link_is_counted_and_survived(monkeypatch):
    monkeypatch.setattr("gridkoop.streams.client._SILENCE", 0.3)
    first = [data([15], k) for k in (0, 1, 1, 3, 2, 4, 5)]
    first[5] = first[5][:-1] + b"?"
    sessions = (
        sending(configuration([15]), *first, close=True),
        sending(configuration([15]), data([15], 6)),  # and then it is silent
        sending(configuration([0, 0]), data([0, 0], 7, status=0x8000), data([0, 0], 8)),
    )
    with peer(*sessions) as address, gk.stream(address) as stream:
        t, numbers = until(stream, 8)
        assert numbers.tolist() == (50 * t).round().tolist() == [0, 1, 3, 5, 6, 7, 8]
        assert stream.counts == {
            "repeated frames": 1, "late frames": 1, "missing frames": 2, "reconnections": 2,
            "frames that failed their checksum": 1, "bytes skipped": 38,
            "changes of configuration": 1, "flagged readings of a PMU": 1,
        }  # fmt: skip


def test_one_stamp_far_ahead_does_not_block_the_frames_after_it():
    frames = [data([15], k) for k in (0, 90_000, *range(1, 60))]
    with peer(sending(configuration([15]), *frames)) as address, gk.stream(address) as stream:
        assert (np.diff(until(stream, 59)[0]) > 0).all()
        assert stream.counts["steps back of the clock"] == 1


def test_a_slow_consumer_loses_the_oldest_frames_and_is_told():
    frames = [data([15], k) for k in range(200)]
    with peer(sending(configuration([15]), *frames)) as a, gk.stream(a, backlog=0.2) as stream:
        numbers = until(stream, 199)[1]
        assert numbers[-10:].tolist() == list(range(190, 200))
        assert stream.counts == {"frames dropped for a slow consumer": 200 - len(numbers)}


def test_a_peer_that_never_answers_is_an_error_and_one_that_stops_a_warning():
    with peer(sending()) as address, pytest.raises(gk.GridkoopError, match="no data frames"):
        next(gk.stream(address, timeout=0.2))
    brief = peer(sending(configuration([0]), data([0], 0)))
    with brief as address, pytest.warns(gk.GridkoopWarning, match="No data from"):
        assert len(list(gk.stream(address, timeout=1))) == 1


def test_the_client_understands_another_librarys_frames_and_that_library_its_commands():
    form, heard = (True, True, True, True), []
    settings = ConfigFrame2(
        7,
        1_000_000,
        1,
        "North",
        7,
        form,
        1,
        1,
        0,
        ["VA", "P"],
        [(0, "v")],
        [(1, "pow")],
        [],
        60,
        1,
        30,
    )
    status = ("ok", True, "timestamp", False, False, False, 0, "<10", 0)

    def session(link):
        while "start" not in heard:
            heard.append(CommandFrame.convert2frame(link.recv(18)).get_command())
            link.sendall(settings.convert2bytes() * (heard[-1] == "cfg2"))
        link.sendall(
            DataFrame(7, status, [(230.5, 0.5)], 0.25, 0, [12.5], [], settings).convert2bytes()
        )

    with peer(session) as address, gk.stream(address + "?id=7") as stream:
        block = next(stream)
    assert block.names[0] == "North VA voltage magnitude (V)"
    assert block.x[0, [0, 1, 4]].tolist() == [230.5, 0.5, 12.5]


def test_another_library_reads_what_replay_sends():
    record = gk.Trajectory(np.arange(3) / 30, [[1.5, 2], [3, 4], [5, 6]], ["a", "b"])
    with replaying(record) as address, socket.socket() as link:
        link.connect(("127.0.0.1", int(address.split(":")[2])))
        link.sendall(CommandFrame(1, "cfg2").convert2bytes())
        settings = CommonFrame.convert2frame(link.recv(999))
        link.sendall(CommandFrame(1, "start").convert2bytes())
        first = CommonFrame.convert2frame(link.recv(34, socket.MSG_WAITALL), settings)
    assert (settings.get_data_rate(), first.get_analog()) == (30, [1.5, 2])


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
def test_replay_keeps_long_names_values_and_gaps(scheme):
    names = [f"Überlandleitung {'x' * 200} {k} (MW)" for k in range(300)]  # two frames of names
    record = gk.Trajectory(np.array([0, 1, 2, 5]) / 30, np.arange(1200).reshape(4, -1), names)
    with replaying(record, scheme) as address, gk.stream(address) as stream:
        first = next(stream)
        assert list(first.names) == names
        t, values = (first.t, first.x[:, -1]) if len(first.t) == 4 else until(stream, 1199)
    assert (t[-1], values[-1]) == (pytest.approx(5 / 30), 1199)


@pytest.fixture(scope="module")
def swing(case):
    model = case("kundur-detailed")
    run = gk.simulate(model, 7, 1 / 60, fault=gk.Fault(7, 2.5, 0.1))
    record = gk.read(gk.measure(model, run, noise=1e-3, dropouts=0.02))
    return model, run, replace(record, x=record.x.astype(np.float32))  # as a frame holds them


def angles(frames):
    frames = list(frames)
    rotors = [k for k, name in enumerate(frames[0].names) if name.startswith("delta")]
    return np.array([f.t for f in frames]), np.array([f.x[rotors] for f in frames]), frames


def test_the_live_filter_follows_a_swing_however_its_frames_are_grouped(swing):
    model, run, record = swing
    t, x, _ = angles(followed(model, [record]))
    assert np.abs(x - run.x[-len(t) :, :4])[t > 3].max() < 0.02
    assert np.abs(x - gk.estimate(model, record).x[-len(t) :, :4])[t > 3].max() < 0.02
    cuts = pairwise([0, 1, 100, 121, 122, 300, 999])
    blocks = [replace(record, t=record.t[a:b], x=record.x[a:b]) for a, b in cuts]
    assert (angles(followed(model, blocks))[1] == x).all()


@pytest.mark.parametrize("current", ["polar", "power"])
def test_the_live_filter_takes_a_pmus_own_units(swing, current):
    model, _, record = swing
    v, i = (record.columns([f"{x}r_1", f"{x}i_1"]) @ [1, 1j] for x in "vi")
    columns = {"voltage magnitude (V)": abs(v) * 230e3 / 3**0.5, "voltage angle (rad)": np.angle(v)}
    if current == "polar":
        columns["current magnitude (A)"] = abs(i) * 100e6 / 230e3 / 3**0.5
        columns["current angle (deg)"] = np.angle(i, deg=True)
    else:
        columns |= {"P (kW)": 1e5 * (v * i.conj()).real, "Q (Mvar)": 100 * (v * i.conj()).imag}
    own = gk.Trajectory(
        record.t, np.transpose([*columns.values()]), [f"GEN 1 {c}" for c in columns]
    )
    ours, theirs = (angles(followed(model, [r]))[1][:, 0] for r in (gk.read(own), record))
    assert np.abs(ours - theirs).max() < 1e-6


def test_a_client_can_listen_for_a_pmu_that_sends_unasked():
    with (
        socket.socket(type=socket.SOCK_DGRAM) as sender,
        socket.socket(type=socket.SOCK_DGRAM) as free,
    ):
        free.bind(("127.0.0.1", 0))
        place, done = free.getsockname(), threading.Event()
        free.close()

        def send():
            while not done.wait(0.02):
                sender.sendto(configuration([0]) + data([0], 9), place)

        (thread := threading.Thread(target=send, daemon=True)).start()
        with gk.stream(f"udp://127.0.0.1:{place[1]}?listen") as stream:
            assert next(stream).x[0, -1] == 9
        done.set()
        thread.join()


def test_a_plant_whose_pmu_fails_is_lost_and_then_found_again(swing):
    model, run, record = swing
    x = record.x.copy()
    x[np.ix_((record.t > 3) & (record.t < 4.3), [n.endswith("_2") for n in record.names])] = np.nan
    t, found, frames = angles(followed(model, [replace(record, x=x)]))
    assert frames[int(np.searchsorted(t, 3.5))].lost.tolist() == [False, True, False, False]
    assert not frames[-1].lost.any()
    assert np.abs(found[-1] - run.x[-1, :4]).max() < 0.05


def test_a_stream_gives_the_estimates_of_its_file(swing, cli):
    swing[2].to_frame().to_csv("pmu.csv", float_format="%.17g")
    lines = cli("estimate kundur-detailed pmu.csv --live --duration 4").out.splitlines()
    with replaying("pmu.csv") as address:
        live = cli(f"estimate kundur-detailed {address} --duration 4").out.splitlines()
    ours, theirs = ([list(json.loads(x)["states"].values()) for x in y] for y in (live, lines))
    assert len(ours) == 120
    assert np.allclose(ours, theirs, rtol=0, atol=1e-8)


def test_assess_raises_an_alarm_on_a_stream(cli):
    t = np.arange(900) / 30
    ringing = np.exp(-0.04 * t) * np.sin(4 * t) + np.random.default_rng(0).normal(0, 1e-3, 900)
    with replaying(gk.Trajectory(t, 100 + 9 * ringing, ["P (MW)"]), speed=100) as address:
        result = cli(f"assess {address} --fail-on poor-damping")
    line = json.loads(result.out.splitlines()[-1])
    assert (result.status, line["modes"][0]["damping_pct"]) == (1, pytest.approx(1, abs=0.1))
    assert "0.637 Hz has 1.0 % damping" in line["alarms"][-1]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("assess tcp://127.0.0.1:99999", "is not like"),
        ("assess tcp://127.0.0.1:1 -o a.html", "--output is for whole files"),
        ("replay a.csv --speed 0", "--speed must be"),
    ],
)
def test_bad_requests_are_refused_before_any_connection(cli, command, message):
    assert message in cli(command).error
