"""What `make compose` asks of Docker, as each installed Compose program reads it. No engine is needed."""

import os
import shlex
import shutil
import subprocess

import pytest
import yaml
from conftest import ROOT

from splitwire.lab.demo.naming import PHOTOS_DRAFT, PHOTOS_MODEL

MAKE = shutil.which("make")
pytestmark = pytest.mark.skipif(MAKE is None, reason="make is not installed")


@pytest.fixture
def project(tmp_path):
    for name in ("Makefile", "docker-compose.yml"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "bin").mkdir()
    return tmp_path


@pytest.fixture(params=["docker-compose", "docker compose"])
def compose(request):
    words = request.param.split()
    if not shutil.which(words[0]) or subprocess.run([*words, "version"], capture_output=True).returncode:
        pytest.skip(f"{request.param} is not installed")
    return request.param


def run(project, *command, path=None):
    """With none of the variables that the caller's shell or make may have set."""
    environment = {"PATH": path or os.environ["PATH"], "HOME": os.environ.get("HOME", str(project))}
    return subprocess.run(command, cwd=project, env=environment, capture_output=True, text=True)


def script(project, name, text):
    path = project / "bin" / name
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


def services(project, compose, *variables):
    """The services that `make compose` would start: the real program gets `config` in place of `up`."""
    printer = script(project, "printer", f'words="$*"; exec {compose} ${{words%%up --build*}} config')
    done = run(project, MAKE, "--silent", "compose", f"COMPOSE={shlex.quote(str(printer))}", *variables)
    assert done.returncode == 0, done.stderr
    return yaml.safe_load(done.stdout)["services"]


def started(project, device):
    """The command that a service's entry point ends in."""
    script(project, "stat", "echo 0")
    script(project, "chown", "true")
    script(project, "setpriv", 'shift 3; printf "%s\\n" "$@"')
    entry = [word.replace("$$", "$") for word in device["entrypoint"]]  # `config` keeps its output escaped
    variables = [f"{name}={value}" for name, value in device["environment"].items() if value is not None]
    path = f"{project / 'bin'}:{os.environ['PATH']}"
    return run(project, "env", *variables, *entry, *device["command"], path=path).stdout.splitlines()


def test_the_file_alone_gives_the_device_a_quarter_of_a_cpu(project, compose):
    done = run(project, *compose.split(), "config")
    assert done.returncode == 0, done.stderr
    device = yaml.safe_load(done.stdout)["services"]["device"]
    assert (device["cpu_quota"], device["cpu_period"]) == (2000, 8000)


def test_without_photos_the_demo_gets_no_inputs(project, compose):
    found = services(project, compose, "COUNT=7", "LINK=fixed:mbps=5", "USES=9")
    assert found["edge"]["command"][1:4] == ["--model=alexnet", "--weights=random", "--uses=9"]
    command = started(project, found["device"])
    assert command[:5] == ["splitwire", "demo", "--edge=edge:50051", "--link=fixed:mbps=5", "--count=7"]
    assert command[-1] == "--out=/out" and started(project, found["edge"])[-1] == "--for-demo"


def test_photos_are_mounted_and_run_through_a_trained_model(project, compose):
    photos = project / "Ann's photos 12:30"
    photos.mkdir()
    found = services(project, compose, f"PHOTOS={photos.name}")
    assert found["edge"]["command"][1:3] == [f"--model={PHOTOS_MODEL}", "--weights=default"]
    for name in ("edge", "device"):
        mounts = {one["target"]: one for one in found[name]["volumes"] if isinstance(one, dict)}
        assert (mounts["/photos"]["source"], mounts["/photos"]["read_only"]) == (str(photos.resolve()), True)
    assert started(project, found["device"])[-3:] == ["--out=/out", "--scripts", "/photos"]
    assert started(project, found["edge"])[-3:] == [
        "--demo-pictures=/photos",
        "--uses=inf",
        f"--demo-draft={PHOTOS_DRAFT}",
    ]
    assert started(project, found["trained-edge"])[-1] == "--for-demo"

    found = services(project, compose, f"PHOTOS={photos.name}", "MODEL=mine")
    assert found["edge"]["command"][1] == "--model=mine" and started(project, found["edge"])[-1] == "--uses=inf"
    found = services(project, compose, f"PHOTOS={photos.name}", "DRAFT=small")
    assert started(project, found["edge"])[-3:] == ["--demo-pictures=/photos", "--uses=inf", "--demo-draft=small"]


def test_the_edges_share_the_hosts_hub_cache(project, compose):
    found = services(project, compose, f"HF_HOME={project / 'models'}")
    assert (project / "models" / "hub").is_dir()
    for name in ("edge", "trained-edge"):
        assert str(project / "models" / "hub") in str(found[name]["volumes"])
        assert found[name]["environment"]["HF_HUB_CACHE"] == "/hub"


def test_cpus_sets_the_limit_anew_each_time(project, compose):
    for variables, limit in [(["CPUS=0.5"], (2000, 4000)), (["CPUS=4"], (4000, 1000)), ([], (2000, 8000))]:
        device = services(project, compose, *variables)["device"]
        assert (device["cpu_quota"], device["cpu_period"]) == limit


def test_an_override_file_is_read(project, compose):
    (project / "docker-compose.override.yml").write_text("services: {edge: {hostname: mine}}")
    assert services(project, compose)["edge"]["hostname"] == "mine"


@pytest.mark.parametrize(
    ("variable", "message"),
    [("PHOTOS=absent", "There is no folder absent."), ("CPUS=0", "not '0'"), ("CPUS=half", "not 'half'")],
)
def test_a_wrong_variable_is_refused_before_anything_starts(project, variable, message):
    done = run(project, MAKE, "--silent", "compose", "COMPOSE=echo", variable)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr


def test_the_plugin_is_chosen_first_and_then_the_older_program(project):
    folder = project / "bin"
    for tool in ("awk", "mkdir"):
        (folder / tool).symlink_to(shutil.which(tool))

    def make():
        return run(project, MAKE, "--silent", "compose", path=str(folder))

    script(project, "docker", "exit 1")
    assert "Docker Compose is not installed" in make().stderr
    script(project, "docker-compose", "echo older")
    assert make().stdout == "older\n"
    script(project, "docker", "echo plugin")
    assert make().stdout == "plugin\n"
