"""The gateway as a process, driven by the clients that people have."""

import io
import json
import os
import re
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from http import HTTPStatus

import numpy as np
import pytest
import requests
from deepstack.core import DeepstackException, DeepstackObject
from PIL import Image
from prometheus_client.parser import text_string_to_metric_families
from runtime_cases import free_address, small_input, small_model, until
from yolo_cases import NAMES, SIDE, plain_boxes, scene, yolo

from splitwire.device import Device
from splitwire.device.records import fields_of
from splitwire.edge import EdgeServer
from splitwire.stages.preprocessing import TURNS

KEY = "sésame"


def png(pixels):
    Image.fromarray(pixels).save(file := io.BytesIO(), "PNG")
    return file.getvalue()


def expected(seed, least):
    table = plain_boxes(yolo().module, scene(seed), "yolov5", (SIDE, SIDE))
    sides = ("x_min", "y_min", "x_max", "y_max")
    return [
        {"label": NAMES[int(row[5])], "confidence": pytest.approx(row[4], abs=1e-4)}
        | dict(zip(sides, map(round, row[:4]), strict=True))
        for row in table.tolist()
        if row[4] >= least
    ]


@contextmanager
def gateway(edge, cache, *flags, key=""):
    command = [sys.executable, "-m", "splitwire.cli", "gateway", "--edge", edge, "--engine", "onnx", "--cache", cache]
    environment = os.environ | {"SPLITWIRE_API_KEY": key}
    with subprocess.Popen(
        [*command, "--listen", "127.0.0.1:0", *flags], stdout=-1, stderr=-1, text=True, env=environment
    ) as process:
        try:
            yield process.stdout.readline().split()[-1]
        finally:
            process.send_signal(signal.SIGTERM)
            notes = process.communicate(timeout=60)[1]
    assert process.returncode == 0 and "Traceback" not in notes, notes


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """The gateway's URL, its edge's address, and a gate that holds the edge's answers while it is clear."""
    gate = threading.Event()
    gate.set()
    limits = ["--max-upload-mb", "1", "--max-file-pixels", "100000", "--max-queue", "6", "--placed", "0"]
    with (
        EdgeServer(yolo(), on_result=lambda _: gate.wait(60)) as edge,
        gateway(edge.address, tmp_path_factory.mktemp("cache"), *limits, key=KEY) as url,
    ):
        yield url, edge.address, gate


def detect(url, image, **fields):
    """As Frigate asks."""
    return requests.post(
        f"{url}/v1/vision/detection", data={"api_key": KEY} | fields, files={"image": image}, timeout=90
    )


def test_deepstacks_own_client_gets_a_plain_scripts_boxes(served):
    port = int(served[0].rpartition(":")[2])
    found = DeepstackObject("127.0.0.1", port, api_key=KEY, min_confidence=0.3).detect(png(scene()))
    assert found == expected(0, 0.3) and len(found) > 3
    assert all(type(one["x_min"]) is int for one in found)
    with pytest.raises(DeepstackException, match="401"):
        DeepstackObject("127.0.0.1", port, api_key="guess").detect(png(scene()))


def test_a_picture_from_curl_gets_the_keys_of_the_device_command(served):
    url, edge, _ = served
    headers = {"Authorization": f"Bearer {KEY}".encode(), "Content-Type": "application/x-www-form-urlencoded"}
    whole = requests.post(f"{url}/v1/infer", data=png(scene()), headers=headers, timeout=90).json()
    form = requests.post(f"{url}/v1/infer", files={"image": png(scene())}, data={"api_key": KEY}, timeout=90).json()
    with Device(edge, placed=0) as device:
        own = json.loads(json.dumps(fields_of(device.infer(scene()))))
    assert whole.keys() == own.keys() and whole["detections"] == form["detections"] == own["detections"]
    assert requests.get(f"{url}/v1/health", timeout=90).json() == {"success": True}


def test_a_request_may_have_a_deadline_and_the_metrics_count_it(served):
    url, _, gate = served
    key = {"Authorization": f"Bearer {KEY}".encode()}

    def scraped():
        families = text_string_to_metric_families(requests.get(f"{url}/metrics", headers=key, timeout=90).text)
        return {
            (one.name.removeprefix("splitwire_device_"), *one.labels.values()): one.value
            for family in families
            for one in family.samples
        }

    before = scraped()
    answer = requests.post(f"{url}/v1/infer?deadline_s=60", data=png(scene()), headers=key, timeout=90).json()
    gate.clear()
    late = detect(url, png(scene()), deadline_s=0.2)
    gate.set()
    assert answer["provisional"] is False and late.status_code == 504 and "within 0.2 s" in late.json()["error"]
    assert {detect(url, png(scene()), deadline_s=text).status_code for text in ("0", "-1", "nan", "soon")} == {400}
    assert requests.get(f"{url}/metrics", timeout=90).status_code == 401

    after = scraped()
    grown = {name: value - before.get(name, 0) for name, value in after.items()}
    assert (
        grown["answers_total", answer["way"]] == grown["missed_deadlines_total",] == grown["refusals_total", "504"] == 1
    )
    assert grown["sent_bytes_total",] == answer["payload_bytes"]
    assert grown["latency_seconds_sum",] == pytest.approx(answer["latency_s"])
    assert [name[2] for name in after if name[0] == "model"] == [answer["version"]]


def test_of_fifty_at_once_those_beyond_the_queue_are_refused_before_any_is_answered(served):
    url, _, gate = served
    gate.clear()
    with ThreadPoolExecutor(50) as clients:
        asked = {clients.submit(detect, url, png(scene(seed)), min_confidence=0.5): seed for seed in range(50)}
        replies = as_completed(asked)
        refused = [next(replies).result() for _ in range(40)]
        gate.set()
        answered = {asked[future]: future.result() for future in replies}
    assert {(reply.status_code, reply.json()["success"]) for reply in refused} == {(503, False)}
    assert len(answered) == 10
    for seed, reply in answered.items():
        assert reply.json() == {"success": True, "predictions": expected(seed, 0.5)}


def archive():
    np.savez_compressed(file := io.BytesIO(), np.zeros((1, 3, SIDE, SIDE), np.float32))
    return file.getvalue()


@pytest.mark.parametrize(
    ("image", "fields", "status", "words"),
    [
        (b"", {}, 400, "no picture"),
        (b"<script>", {}, 400, "not a picture"),
        (archive(), {}, 400, "not a picture"),
        (png(scene())[:-200], {}, 400, "damaged"),
        (png(scene()), {"min_confidence": "45"}, 400, "from 0 to 1"),
        (png(scene()), {"api_key": ""}, 401, "key"),
        (png(np.zeros((400, 400), np.uint8)), {}, 413, "--max-file-pixels"),
        (bytes(3 << 20), {}, 413, "--max-upload-mb"),
    ],
    ids=["empty", "text", "arrays", "cut short", "percent", "no key", "many pixels", "many bytes"],
)
def test_a_bad_request_is_refused_in_json_and_the_next_is_answered(served, image, fields, status, words):
    reply = detect(served[0], image, **fields)
    assert (reply.status_code, reply.json()["success"]) == (status, False) and words in reply.json()["error"]
    assert detect(served[0], png(scene())).json()["predictions"] == expected(0, 0.4)[:20]


def test_bodies_without_a_length_broken_forms_and_clients_that_leave_hold_no_place(served):
    url = served[0]
    assert requests.post(f"{url}/v1/infer", data=iter([bytes(1 << 19)] * 3), timeout=90).status_code == 413
    for kind in ("multipart/form-data", "multipart/form-data; boundary=b"):
        assert (
            requests.post(f"{url}/v1/infer", data=b"--b\r\nx", headers={"Content-Type": kind}, timeout=90).status_code
            == 400
        )
    assert requests.get(f"{url}/v1/infer", timeout=90).json()["success"] is False
    for _ in range(12):
        with socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2]))) as client:
            client.sendall(b"POST /v1/infer HTTP/1.1\r\nHost: here\r\nContent-Length: 900\r\n\r\nhalf")
    assert until(lambda: detect(url, png(scene())).ok)


def test_stalled_uploads_keep_nobody_out_unless_they_fill_the_memory_and_then_health_says_so(served):
    url = served[0]
    with ExitStack() as clients:

        def stall(count, size_bytes):
            for _ in range(count):
                client = clients.enter_context(socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2]))))
                client.sendall(b"POST /v1/infer HTTP/1.1\r\nHost: here\r\nContent-Length: 1048576\r\n\r\n")
                client.sendall(bytes(size_bytes))

        stall(30, 100)
        assert detect(url, png(scene())).ok and requests.get(f"{url}/v1/health", timeout=90).ok
        stall(11, 1_000_000)
        until(lambda: requests.get(f"{url}/v1/health", timeout=90).status_code == 503)
    until(lambda: requests.get(f"{url}/v1/health", timeout=90).ok)


def test_viserons_route_for_a_custom_model_is_answered_alike(served):
    port = int(served[0].rpartition(":")[2])
    client = DeepstackObject("127.0.0.1", port, api_key=KEY, min_confidence=0.3, custom_model="ipcam-general")
    assert client.detect(png(scene())) == expected(0, 0.3)


@pytest.mark.parametrize("orientation", range(2, 9))
def test_boxes_are_for_the_picture_as_it_is_stored(served, orientation):
    """Each box is marked on the upright picture, which is then turned back as its file stores it."""
    upright = scene()[:, : SIDE * 3 // 4]
    back = TURNS[{6: 8, 8: 6}.get(orientation, orientation)]
    (exif := Image.Exif())[0x112] = orientation
    Image.fromarray(upright).transpose(back).save(file := io.BytesIO(), "PNG", exif=exif)

    plain, turned = (detect(served[0], one).json()["predictions"] for one in (png(upright), file.getvalue()))
    assert len(plain) == len(turned) > 0
    for one, other in zip(plain, turned, strict=True):
        mark = Image.new("1", upright.shape[1::-1])
        mark.paste(1, sides := tuple(one[side] for side in ("x_min", "y_min", "x_max", "y_max")))
        found = tuple(other[side] for side in ("x_min", "y_min", "x_max", "y_max"))
        assert found == pytest.approx(mark.transpose(back).getbbox() or found, abs=1), sides


def test_frigate_finds_every_name_in_the_label_map_that_the_gateway_gives(served):
    url = served[0]
    assert requests.get(f"{url}/v1/labels", timeout=90).status_code == 401
    text = requests.get(f"{url}/v1/labels", headers={"Authorization": f"Bearer {KEY}".encode()}, timeout=90).text
    label_map = dict(line.split(maxsplit=1) for line in text.splitlines())
    assert label_map == {str(index): name.lower() for index, name in enumerate(NAMES)}
    assert {one["label"].lower() for one in detect(url, png(scene())).json()["predictions"]} <= set(label_map.values())


def test_refusals_are_logged_with_their_cure_at_a_limited_rate(caplog):
    from splitwire.device.gateway.refusals import RefusalLog

    times_s = iter([*range(20), 20, 61])
    log = RefusalLog(lambda: next(times_s))
    for status in (*[HTTPStatus.UNAUTHORIZED] * 20, HTTPStatus.NOT_FOUND, HTTPStatus.UNAUTHORIZED):
        log.note(status, "127.0.0.1", "/v1/\x1b[2J", "The cure.")
    assert [re.sub(r"/v1/.*2J ", "", line) for line in caplog.messages] == [
        "Refused from 127.0.0.1 with 401. The cure.",
        "Refused from 127.0.0.1 with 404. The cure.",
        "Refused from 127.0.0.1 with 401, and 19 more since the last such line. The cure.",
    ]
    assert "\x1b" not in caplog.text


def test_frigate_gets_no_more_boxes_than_it_has_rows_for():
    from splitwire.device import Detection
    from splitwire.device.gateway.deepstack import predictions

    crowd = [Detection((0.4, 0.6, 5.0, 5.0), 0.9, 7, None)] * 30
    assert [len(predictions(crowd, stated)) for stated in (None, 0.4)] == [20, 30]
    assert predictions(crowd, None)[0] == {
        "label": "class 7",
        "confidence": 0.9,
        "x_min": 0,
        "y_min": 1,
        "x_max": 5,
        "y_max": 5,
    }


def test_a_model_without_boxes_and_an_edge_that_is_away_are_said(tmp_path):
    with (
        EdgeServer(small_model(), small_input()) as edge,
        gateway(edge.address, tmp_path, "--placed", "0", "--timeout", "0.5") as url,
    ):
        assert "gives no boxes" in detect(url, png(scene())).json()["error"]
        edge.close()
        assert until(lambda: requests.get(f"{url}/v1/health", timeout=90).status_code == 503)


def test_it_listens_beyond_loopback_only_with_a_key_or_when_told(splitwire):
    done = splitwire("gateway", "--edge", free_address(), "--listen", "0.0.0.0:0", ok=False)
    assert "--api-key-file" in done.stderr and "--insecure" in done.stderr
