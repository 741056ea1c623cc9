"""Verify every torchvision model, and a member of many timm families, at every cut.

    python benchmarks/model_sweep.py runs/sweep.jsonl

Each model runs in a process of its own, on one thread, with seeded random weights at its own input size. A result
is appended as soon as it is known, and models that have passed are skipped, so the command resumes where it stopped.
"""

import argparse
import json
import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

from splitwire.base.errors import SplitwireError
from splitwire.models import load_model

TIMM_MODELS = """
    dm_nfnet_f0 nf_resnet50 deit_tiny_patch16_224 deit_tiny_distilled_patch16_224 vit_small_patch16_224.dino
    vit_small_patch14_dinov2 beit_base_patch16_224 eva02_tiny_patch14_224 cait_xxs24_224 xcit_nano_12_p16_224
    pit_ti_224 levit_128s swinv2_tiny_window8_256 pvt_v2_b0 coatnet_nano_rw_224 mobilevit_xxs efficientformer_l1
    fastvit_t8 edgenext_xx_small convnextv2_atto poolformer_s12 mixer_s32_224 resmlp_12_224 resnest14d res2net50_26w_4s
    seresnet18 dla34 hrnet_w18_small ghostnet_100 mobilenetv4_conv_small repvgg_a0 tf_efficientnet_lite0
"""
QUICK_MODELS = ("squeezenet1_1", "timm:deit_tiny_patch16_224")
Result = dict[str, Any]


def all_models() -> list[str]:
    """Every name in the sweep."""
    from splitwire.models.zoo.torchvision_models import torchvision_names

    return [*torchvision_names(), *(f"timm:{name}" for name in TIMM_MODELS.split())]


def check(name: str) -> Result:
    """Split one model and verify it."""
    from splitwire.stages.verification import verify

    try:
        loaded = load_model(name, "random")
        model = loaded.split()
        found = verify(loaded.module, model)
    except SplitwireError as error:
        return {"model": name, "failure": str(error)}
    failure = None if found.passed else "the output differs"
    if not found.depends_on_input:
        failure = "the output does not depend on the input"
    if found.box_count == 0:
        failure = "the output holds no box"
    return {
        "model": name,
        "failure": failure,
        "tail_after": model.manifest.tail and model.manifest.tail.after,
        "boxes": found.box_count,
        "stages": model.manifest.stage_count,
        "most_tensors": max(map(len, model.manifest.cuts)),
        "max_error": found.max_error,
        "unfused_error": found.unfused_error,
        "input_effect": found.input_effect,
        "output_scale": found.output_scale,
    }


def isolated(function: Callable[..., Any], *arguments: str) -> Any:
    """Call a function in a fresh process, so that a crash or a leak ends with it."""
    context = multiprocessing.get_context("spawn" if os.name == "nt" else "forkserver")
    context.set_forkserver_preload(["torchvision", "splitwire.stages.splitting"])  # they take longer than a small model
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def read_results(path: Path) -> dict[str, Result]:
    """The latest result for each model. A line that an interruption cut short is ignored."""
    lines = path.read_text().splitlines() if path.exists() else []
    return {result["model"]: result for result in (json.loads(line) for line in lines if line.endswith("}"))}


def print_table(results: list[Result]) -> None:
    """One Markdown row for each model, then the counts."""
    print("| model | stages | most tensors | largest error | input's effect | result |\n|---|--:|--:|--:|--:|---|")
    for result in results:
        figures = [f"{result[key]:.3g}" if key in result else "" for key in _COLUMNS]
        verdict = result["failure"] or ("bit-equal but for fused attention" if result["max_error"] else "bit-equal")
        verdict += f"; {result['boxes']} boxes from a tail after {result['tail_after']}" if result.get("boxes") else ""
        print(f"| {result['model']} | {' | '.join(figures)} | {verdict} |")
    passed = [result for result in results if not result["failure"]]
    exact = sum(not result["max_error"] for result in passed)
    print(f"\n{len(passed)} of {len(results)} pass: {exact} bit-equal, {len(passed) - exact} but for fused attention.")


_COLUMNS = ("stages", "most_tensors", "max_error", "input_effect")


def main() -> int:
    """Run what is left of the sweep, and print all of it."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("results", type=Path, nargs="?", default=Path("runs/sweep.jsonl"), help="a JSON-lines file")
    parser.add_argument("--models", nargs="+", help="only these")
    parser.add_argument("--quick", action="store_true", help="only two small models")
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    names = options.models or (QUICK_MODELS if options.quick else isolated(all_models))
    results = read_results(options.results)
    options.results.parent.mkdir(parents=True, exist_ok=True)
    for name in names:
        if name in results and not results[name]["failure"]:
            continue
        try:
            results[name] = isolated(check, name)
        except BrokenProcessPool:
            results[name] = {"model": name, "failure": "the process died, perhaps for lack of memory"}
        except Exception as error:
            results[name] = {"model": name, "failure": f"crashed: {error!r:.200}"}
        with options.results.open("a") as file:
            file.write(f"\n{json.dumps(results[name])}")
    print_table([results[name] for name in names])
    return any(results[name]["failure"] and not name.startswith("quantized_") for name in names)  # those are refused


if __name__ == "__main__":
    raise SystemExit(main())
