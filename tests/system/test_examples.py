"""The example configs are valid, and what their comments say is true."""

import re
import shutil
from pathlib import Path

import pytest
import yaml

from relayd.daemon import config, keyfile
from relayd.daemon.options import SERVICES

CONFIG = Path(__file__).parents[2] / "config"


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(CONFIG, tmp_path, dirs_exist_ok=True)
    for name in ("link.key", "next.key"):
        keyfile.create(str(tmp_path / name))
    return tmp_path


@pytest.mark.parametrize("role", SERVICES)
def test_an_example_passes_check(running, folder, role):
    check = running.start("check", folder / f"{role}.toml")
    assert check.popen.wait(60) == 0, check.stderr
    assert f": ok: {role} from " in check.stdout


@pytest.mark.parametrize("role", SERVICES)
def test_a_line_that_is_commented_out_is_the_default_or_a_valid_example(folder, role):
    file = folder / f"{role}.toml"
    text, defaults = file.read_text(), config.load(str(file)).values
    settings = re.findall(r"(for example:\n)?^#(\w.*)", text, re.MULTILINE)
    assert settings
    for is_example, line in settings:
        file.write_text(f"{text}{line}\n")
        assert (config.load(str(file)).values != defaults) == bool(is_example), line


def test_the_examples_can_share_a_host_and_prometheus_scrapes_each(folder):
    nodes = [config.load(str(folder / f"{role}.toml")) for role in SERVICES]
    (job,) = yaml.safe_load((CONFIG / "prometheus.yml").read_text())["scrape_configs"]
    assert job["static_configs"][0]["targets"] == [str(node["metrics"]) for node in nodes]
    for name in ("listen", "metrics"):
        assert len({node[name].port for node in nodes}) == len(nodes)
