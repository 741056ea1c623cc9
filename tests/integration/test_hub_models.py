"""Checkpoints of transformers and timm answer as their own pipelines do, or are refused."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
import timm
import torch
import transformers as tf
from matplotlib.cbook import get_sample_data
from PIL import Image
from safetensors.torch import load_file, save_file

from splitwire.base.errors import InputError
from splitwire.device import Device
from splitwire.edge import EdgeServer
from splitwire.models import load_model

# Odd sides, so that a crop's margin is no whole number of pixels.
PHOTO = Image.open(get_sample_data("grace_hopper.jpg")).crop((0, 0, 447, 600))
NAMES = {0: "fire", 1: "smoke", 2: "person"}
TINY = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 32, "patch_size": 8}
SIDE = {"height": 32, "width": 32}
TINY_RESNET = {"embedding_size": 8, "hidden_sizes": [8, 8, 16, 16], "depths": [1, 1, 1, 1]}


def answers(loaded, engine="torch", **options):
    """The photograph's result at the first, a middle and the last cut."""
    how = {"engine": engine, "threads": 1}
    with EdgeServer(loaded, **how) as edge, Device(edge.address, placed="all", **how, **options) as device:
        return [device.infer(PHOTO, cut=cut) for cut in (0, edge.stage_count // 2, edge.stage_count)]


def saved(folder, network, config, processor):
    torch.manual_seed(0)
    network(config).save_pretrained(folder)
    if processor:
        processor.save_pretrained(folder)
    return str(folder)


def tiny_vit(folder, network=tf.ViTForImageClassification, processor=None, **settings):
    config = tf.ViTConfig(**{**TINY, "image_size": 32, "id2label": NAMES, "initializer_range": 0.2, **settings})
    return saved(folder, network, config, tf.ViTImageProcessor(size=SIDE) if processor is None else processor)


def edited(folder, name="config.json", **changes):
    path = folder / name
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def own_pipeline(task, name, **options):
    return tf.pipeline(task, name, model_kwargs={"use_kernels": False}, **options)(PHOTO)


def assert_same_classes(result, own):
    assert [one.label for one in result.top(len(own))] == [one["label"] for one in own]
    assert [one.score for one in result.top(len(own))] == pytest.approx([one["score"] for one in own], abs=0.005)


def assert_same_boxes(result, network, processor, count):
    with torch.no_grad():
        outputs = network.eval()(**processor(PHOTO, return_tensors="pt"))
    (own,) = processor.post_process_object_detection(outputs, 0.0, [PHOTO.size[::-1]])
    for place in own["scores"].argsort(descending=True)[:count]:
        box, name = (
            own["boxes"][place].numpy().clip(0, 2 * PHOTO.size),
            network.config.id2label[int(own["labels"][place])],
        )
        near = [one for one in result.detections if one.label == name and np.abs(one.box - box).max() < 1]
        assert any(one.score == pytest.approx(float(own["scores"][place]), abs=0.01) for one in near)


def cosine(one, other):
    return one @ other / np.linalg.norm(one) / np.linalg.norm(other)


@pytest.mark.parametrize("engine", ["torch", "onnx"])
def test_a_trained_classifier_gives_its_pipelines_best_five(hub, engine):
    own = own_pipeline("image-classification", "timm/resnet18.a1_in1k")
    for result in answers(load_model("timm/resnet18.a1_in1k"), engine, reply="classes:5"):
        assert_same_classes(result, own)


def test_a_trained_backbone_gives_its_embedding_and_nothing_else(hub):
    (own,) = np.array(own_pipeline("image-feature-extraction", "facebook/dinov2-small", pool=True))
    for result in answers(load_model("hf:facebook/dinov2-small@main"), "onnx"):
        assert cosine(result.embedding, own) > 0.9999
        assert (result.top1, result.top(), list(result.output)) == (None, (), ["pooler_output"])


def test_a_trained_detector_gives_its_own_boxes(hub, caplog):
    name = "facebook/detr-resnet-50"
    assert load_model(name).example_input.shape == (1, 3, 800, 1066) and "aspect ratio" in caplog.text
    network = tf.DetrForObjectDetection.from_pretrained(name, use_kernels=False)
    processor = tf.AutoImageProcessor.from_pretrained(name, size={"height": 320, "width": 256}, backend="pil")
    for result in answers(load_model(name, input_shape=(1, 3, 320, 256)), "onnx"):
        assert {one.label for one in result.detections[:2]} == {"person", "tie"}
        assert_same_boxes(result, network, processor, 2)


def test_a_cached_model_loads_offline_and_another_is_refused(hub):
    program = (
        "from splitwire.models.zoo.hub import Checkpoint\n"
        "print(len(Checkpoint('timm/resnet18.a1_in1k').weights_files()))\n"
        "Checkpoint('timm/not-in-the-cache')"
    )
    offline = os.environ | {"HF_HUB_OFFLINE": "1"}
    done = subprocess.run([sys.executable, "-P", "-c", program], env=offline, capture_output=True, text=True)
    assert done.stdout == "1\n" and "Cannot get timm/not-in-the-cache" in done.stderr


def test_a_revision_that_does_not_exist_is_refused(hub):
    with pytest.raises(InputError, match="Check the name and the revision"):
        load_model("hf:timm/resnet18.a1_in1k@no-such-branch")


@pytest.mark.parametrize(
    ("settings", "kind"),
    [
        ({}, "classes"),
        ({"problem_type": "multi_label_classification"}, "labels"),
        ({"id2label": {0: "defect"}}, "labels"),
    ],
)
def test_a_classifier_scores_as_its_config_says(tmp_path, settings, kind):
    folder = tiny_vit(tmp_path, **settings)
    loaded = load_model(f"hf:{folder}")
    assert loaded.answer == kind and loaded.name == tmp_path.name
    for result in answers(loaded):
        assert_same_classes(result, own_pipeline("image-classification", folder))


@pytest.mark.parametrize(
    "processor",
    [
        tf.ConvNextImageProcessor(size={"shortest_edge": 32}, crop_pct=0.9),
        tf.DeiTImageProcessor(size={"height": 39, "width": 39}, crop_size=SIDE),
        tf.MobileViTImageProcessor(size={"shortest_edge": 36}, crop_size=SIDE),  # blue first, and no mean
        tf.BitImageProcessor(size={"shortest_edge": 37}, crop_size=SIDE, do_rescale=False, do_normalize=False),
    ],
    ids=lambda processor: type(processor).__name__,
)
def test_a_processor_is_reproduced_to_a_grey_level(tmp_path, processor):
    recipe = load_model(tiny_vit(tmp_path, processor=processor)).preprocessing
    for picture in (PHOTO, PHOTO.rotate(90, expand=True), PHOTO.crop((0, 0, 411, 333))):
        own = processor(picture, return_tensors="np")["pixel_values"]
        assert np.abs(recipe.normalise(recipe.pixels(picture)) - own).max() * 255 * max(recipe.std) < 2.1


def test_a_processor_that_cannot_be_reproduced_is_refused_with_a_cure_that_works(tmp_path):
    folder = tiny_vit(tmp_path, processor=tf.BitImageProcessor(size={"shortest_edge": 32}, do_center_crop=False))
    with pytest.raises(InputError, match=r"cannot be reproduced.*--input-shape, --mean and --std.*0\.48145,"):
        load_model(folder)
    assert load_model(folder, input_shape=(1, 3, 32, 32), mean=0.5, std=0.5).preprocessing.mean == (0.5,) * 3


def test_a_segmenter_gives_its_map_with_names(tmp_path):
    sizes = {"hidden_sizes": [8] * 4, "depths": [1] * 4, "num_attention_heads": [1] * 4, "decoder_hidden_size": 8}
    processor = tf.SegformerImageProcessor(size={"height": 64, "width": 64})
    config = tf.SegformerConfig(id2label=NAMES, initializer_range=0.5, **sizes)
    loaded = load_model(saved(tmp_path, tf.SegformerForSemanticSegmentation, config, processor))
    with torch.no_grad():
        (own,) = processor.post_process_semantic_segmentation(loaded.module(**processor(PHOTO, return_tensors="pt")))
    assert loaded.labels == ("fire", "smoke", "person") and len(own.unique()) > 1
    for result in answers(loaded, reply="map"):
        assert (result.output["map"] == own).float().mean() > 0.98


@pytest.mark.parametrize("engine", ["torch", "onnx"])
@pytest.mark.parametrize("family", ["ConditionalDetr", "RTDetr"])
def test_a_detector_with_sigmoids_gives_its_own_boxes(tmp_path, family, engine):
    settings = {"d_model": 32, "encoder_layers": 1, "decoder_layers": 1, "num_queries": 10, "id2label": NAMES}
    settings |= {"encoder_ffn_dim": 32, "decoder_ffn_dim": 32, "init_std": 0.3, "initializer_range": 0.3}  # or all tie
    if family == "RTDetr":
        settings |= {"encoder_in_channels": [8, 16, 16], "encoder_hidden_dim": 32, "decoder_in_channels": [32] * 3}
        settings["backbone_config"] = tf.RTDetrResNetConfig(**TINY_RESNET, out_indices=[2, 3, 4])
    else:
        settings["backbone_config"] = tf.ResNetConfig(**TINY_RESNET, out_indices=[4])
    network = getattr(tf, f"{family}ForObjectDetection")
    processor = getattr(tf, f"{family}ImageProcessorPil")(size={"height": 64, "width": 96})
    folder = saved(tmp_path, network, getattr(tf, f"{family}Config")(**settings), processor)
    for result in answers(load_model(folder), engine):
        assert_same_boxes(result, network.from_pretrained(folder, use_kernels=False), processor, 3)


def test_a_classifier_that_is_asked_for_an_embedding_gives_what_its_last_layer_reads(tmp_path):
    folder = tiny_vit(tmp_path / "vit")
    network = tf.ViTForImageClassification.from_pretrained(folder, use_kernels=False)
    vector = torch.tensor(answers(load_model(folder, answer="embedding"))[1].embedding)
    assert torch.allclose(network.classifier(vector), answers(load_model(folder))[1].output.logits[0], atol=1e-4)

    assert answers(load_model("timm:test_resnet", "random", answer="embedding"))[1].embedding.shape == (96,)


def test_clip_gives_a_pictures_embedding(tmp_path):
    config = tf.CLIPConfig(vision_config={**TINY, "image_size": 32}, text_config=TINY, projection_dim=8)
    processor = tf.CLIPImageProcessorPil(size={"shortest_edge": 32}, crop_size=SIDE)
    folder = saved(tmp_path, tf.CLIPModel, config, processor)
    network = tf.CLIPModel.from_pretrained(folder, use_kernels=False)
    own = network(input_ids=torch.ones(1, 4, dtype=torch.long), **processor(PHOTO, return_tensors="pt")).image_embeds
    assert cosine(answers(load_model(folder))[1].embedding, own[0].detach().numpy()) > 0.9999


@pytest.mark.parametrize("given", ["hf:{}", "{}", "timm:resnet18 {}", "timm:resnet18 {}/model.safetensors"])
def test_a_folder_that_timm_saved_keeps_its_size_mean_and_names(tmp_path, given):
    own = {"mean": (0.5,) * 3, "std": (0.25,) * 3, "input_size": (3, 64, 64)}
    network = timm.create_model("resnet18", num_classes=3, pretrained_cfg_overlay=own).eval()
    timm.models.save_for_hf(network, tmp_path, {"label_names": ["ok", "dent", "crack"]}, safe_serialization=True)
    edited(tmp_path, num_classes=3.0)  # as some programs write it
    loaded = load_model(*given.format(tmp_path).split())
    transform = timm.data.create_transform(**timm.data.resolve_data_config(model=network))
    (tensor,) = map(torch.tensor, loaded.preprocessing.model_input(loaded.preprocessing.pixels(PHOTO)))
    assert torch.equal(loaded.module(tensor), network(transform(PHOTO)[None]))
    assert loaded.labels == ("ok", "dent", "crack")


def test_tuned_weights_bring_their_own_names_and_use_the_base_models_processor(tmp_path):
    tuned = tiny_vit(tmp_path / "tuned", processor=False, id2label={0: "a", 1: "b", 2: "c"})
    loaded = load_model(tiny_vit(tmp_path / "base"), tuned)
    assert loaded.labels == ("a", "b", "c") and loaded.preprocessing.height == 32


def test_shards_and_half_precision_load_as_one_float32_file(tmp_path):
    folder = tiny_vit(tmp_path / "whole")
    network = tf.ViTForImageClassification.from_pretrained(folder, use_kernels=False).half()
    network.save_pretrained(tmp_path / "shards", max_shard_size="5KB")
    state = load_model(f"hf:{tmp_path / 'shards'}", input_shape=(1, 3, 32, 32)).module.state_dict()
    assert all(torch.equal(state[key], value.float()) for key, value in network.state_dict().items())


def test_no_code_that_a_checkpoint_names_is_run(tmp_path):
    folder = tiny_vit(tmp_path)
    (tmp_path / "mine.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    edited(tmp_path, auto_map={"AutoModelForImageClassification": "mine.Net"}, _attn_implementation="some/kernel")
    assert load_model(folder).module.config._attn_implementation in ("sdpa", "eager")

    edited(tmp_path, "preprocessor_config.json", image_processor_type="Mine", auto_map={"AutoImageProcessor": "mine.P"})
    with pytest.raises(InputError, match=r"processor of .* is code from the hub"):
        load_model(folder)
    edited(tmp_path, architectures=["Net"])
    with pytest.raises(InputError, match="needs code from the hub, which is never run"):
        load_model(folder)
    assert not (tmp_path / "ran").exists()


def test_only_safetensors_are_read(tmp_path):
    folder = tiny_vit(tmp_path)
    weights = tmp_path / "model.safetensors"
    torch.save(load_file(weights), tmp_path / "pytorch_model.bin")
    weights.unlink()
    with pytest.raises(InputError, match=r"has no model\.safetensors"):
        load_model(folder)
    (tmp_path / "pytorch_model.bin").rename(weights)
    with pytest.raises(InputError, match="no whole safetensors file"):
        load_model(folder)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"id2label": {"0": "a", "1": "b"}}, "nothing that fits classifier"),
        ({"num_hidden_layers": 1}, "to spare"),
        ({"architectures": ["ViTForMaskedImageModeling"]}, "give a factory"),
        ({"model_type": "from-the-future"}, "Upgrade it"),
        ({"quantization_config": {"bits": 4}}, "is quantised"),
        ({"architecture": "resnet18", "model_args": {"checkpoint_path": "x"}}, "could load other files"),
        ({"architecture": "hf-hub:some/where"}, "this timm does not have"),
        ({"architecture": "resnet18", "crop_pct": float("inf")}, "crop_pct is inf"),
    ],
)
def test_a_config_that_cannot_be_served_is_refused(tmp_path, changes, message):
    folder = tiny_vit(tmp_path)
    edited(tmp_path, **changes)
    with pytest.raises(InputError, match=message):
        load_model(folder)


def test_a_missing_head_is_not_filled_with_random_weights(tmp_path):
    folder = tiny_vit(tmp_path)
    state = load_file(tmp_path / "model.safetensors")
    save_file({key: value.clone() for key, value in state.items() if "classifier" not in key}, tmp_path / "other")
    (tmp_path / "other").replace(tmp_path / "model.safetensors")
    with pytest.raises(InputError, match=r"nothing that fits classifier\.bias"):
        load_model(folder)


def test_a_factorys_transformers_model_gets_its_names_and_a_warning_about_another_preprocessing(tmp_path, caplog):
    folder = tiny_vit(tmp_path)
    (tmp_path / "net.py").write_text(
        "import transformers\n"
        f"build = lambda: transformers.ViTForImageClassification.from_pretrained({folder!r}, use_kernels=False)\n"
    )
    loaded = load_model(f"{tmp_path}/net.py:build", input_shape=(1, 3, 32, 32), preprocess="imagenet")
    assert f"--model hf:{folder} uses its own" in caplog.text
    assert loaded.split().manifest.labels == ("fire", "smoke", "person")


def test_an_onnx_file_is_no_model():
    with pytest.raises(InputError, match="ONNX file, and those are not supported"):
        load_model("models/best.onnx")
