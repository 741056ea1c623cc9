"""Files as each format version wrote them, which every later release must open whole. Add samples; never edit one."""

import json
import shutil

import numpy as np
import pytest
from conftest import ROOT

from splitwire.device.model.cache import StageCache
from splitwire.device.records import AUDIT_LINE, INFERENCE_LINE, PLAN_LINE
from splitwire.lab.report.reading import read_run
from splitwire.models.timing import MACHINE_PROFILE
from splitwire.payloads.calibration import CALIBRATION
from splitwire.payloads.delivery import received_weights
from splitwire.protos.documents import PLAN
from splitwire.protos.offer import OFFER
from splitwire.stages.engines import engine_named

V1 = ROOT / "tests" / "stored" / "v1"
# Written by 27c81d2, for the models of releases/release_models.py and made-up inputs.
V2 = ROOT / "tests" / "stored" / "v2"
KINDS = {kind.name: kind for kind in (PLAN, MACHINE_PROFILE, CALIBRATION, OFFER, PLAN_LINE, INFERENCE_LINE, AUDIT_LINE)}

each_version = pytest.mark.parametrize("folder", [V1, V2], ids=lambda folder: folder.name)


def holds(read, stored):
    """Whether everything that was stored is in what was read. Later releases may add fields."""
    if isinstance(stored, dict):
        return all(key in read and holds(read[key], value) for key, value in stored.items())
    if isinstance(stored, list):
        return len(read) == len(stored) and all(map(holds, read, stored))
    return read == stored


def opens_whole(document):
    stored = json.loads(document)
    kind = KINDS[stored["format"].removeprefix("splitwire.")]
    return holds(json.loads(kind.dumps(kind.loads(document))), stored)


@pytest.mark.parametrize(
    "path",
    [folder / f"{name}.json" for folder in (V1, V2) for name in ("plan", "profile", "calibration")]
    + [V2 / "calibration-boxes.json"],
    ids=lambda path: f"{path.parent.name}/{path.name}",
)
def test_documents(path):
    assert opens_whole(path.read_bytes())


def test_what_version_2_added_to_documents():
    pictures = CALIBRATION.load(V2 / "calibration.json")
    boxes = CALIBRATION.load(V2 / "calibration-boxes.json")
    assert any(ladder.steps[1:] for ladder in pictures.ladders)
    assert (boxes.metric, boxes.has_tail) == ("boxes", True)
    assert MACHINE_PROFILE.load(V2 / "profile.json").has_tail


@each_version
def test_each_line_of_a_run_log(folder):
    lines = (folder / "run.jsonl").read_bytes().splitlines()
    assert len(lines) >= 4 and all(map(opens_whole, lines))


def test_a_run_log_of_a_stream_of_batches_with_audits():
    run = read_run(V2 / "run.jsonl")
    assert [(record.frame, record.top1) for record in run.records] == [(frame, (8, 8)) for frame in range(3)]
    assert [(audit.id, audit.agreement) for audit in run.audits] == [(record.id, 1) for record in run.records]
    assert not run.skipped


def test_a_run_log():
    run = read_run(V1 / "run.jsonl")
    assert [record.top1 for record in run.records] == [3, 0, 3] and not run.skipped


def test_a_run_log_that_follows_the_zeros_of_a_crash(tmp_path):
    (tmp_path / "run.jsonl").write_bytes(bytes(2000) + b"\n" + (V1 / "run.jsonl").read_bytes())
    run = read_run(tmp_path / "run.jsonl")
    assert len(run.records) == 3 and run.skipped == ["line 1 is cut off."]


@each_version
def test_the_records_of_the_stage_cache(folder):
    records = sorted((folder / "cache" / "v1" / "records").iterdir())
    assert [record.name.partition("-")[0] for record in records] == ["offer", "plan", "profile"]
    assert all(opens_whole(record.read_bytes().partition(b"\n")[2]) for record in records)


def run_cached_stages(folder, tmp_path):
    """The cuts that have a basis, and the last stage's outputs for an input of ones."""
    cache = StageCache(shutil.copytree(folder / "cache", tmp_path / "cache"))
    (record,) = (folder / "cache" / "v1" / "records").glob("offer-*")
    offer = OFFER.loads(record.read_bytes().partition(b"\n")[2])
    arrays = [np.ones(spec.shape, spec.dtype) for spec in offer.manifest.cuts[0]]
    fitted_cuts = []
    for index, files in enumerate(offer.files):
        weights, basis = received_weights(cache.read(files.weights), offer.manifest, index)
        arrays = engine_named("torch").load(offer.manifest, index, cache.read(files.program), weights)(arrays)
        if basis is not None:
            fitted_cuts.append(index + 1)
    return fitted_cuts, arrays


def test_the_stage_cache(tmp_path):
    fitted_cuts, (scores,) = run_cached_stages(V1, tmp_path)
    assert fitted_cuts == [1]
    assert scores[0] == pytest.approx([0.072, -0.1353, -0.1117, 0.1175], abs=1e-3)


def test_the_stage_cache_of_a_model_with_a_tail(tmp_path):
    fitted_cuts, arrays = run_cached_stages(V2, tmp_path)
    assert fitted_cuts == [1, 2, 3]
    assert [np.abs(array).mean() for array in arrays] == pytest.approx([0.016177, 1.532e-8], rel=0.01)
