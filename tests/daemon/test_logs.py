"""No peer can make the log noisy."""

import asyncio
import logging
import os
import re
from types import SimpleNamespace

import pytest

from relayd.daemon import logs
from tests.daemon.rig import ended


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(logs, "time", clock)
    return clock


def logged(limit, texts, level=logging.WARNING, line=1):
    records = [logging.LogRecord("relayd", level, "place.py", line, "%s", (text,), None) for text in texts]
    return [record.getMessage() for record in records if limit.filter(record)]


def test_a_warning_comes_once_a_minute_with_a_count_of_the_rest(clock):
    limit = logs.RateLimit()
    assert logged(limit, ["20% lost"] * 1000) == ["20% lost"]
    clock.now = 59
    assert logged(limit, ["20% lost"]) == []
    clock.now = 61
    assert logged(limit, ["20% lost"] * 2) == ["20% lost (1000 more like this were not logged)"]


@pytest.mark.parametrize("level", [logging.INFO, logging.WARNING, logging.ERROR])
def test_varying_the_text_gets_round_no_limit_and_silences_nothing_else(clock, level):
    limit = logs.RateLimit()
    assert 2 <= len(logged(limit, map(str, range(1000)), level)) <= 20
    assert logged(limit, ["from elsewhere"], level, line=2) == ["from elsewhere"]


@pytest.mark.parametrize("changes", [1, 2, 999, 1000])
async def test_the_last_line_about_a_state_that_flaps_is_its_present_one(changes, monkeypatch, caplog):
    monkeypatch.setattr(logs, "_STATE_GAP", 0.2)
    caplog.handler.addFilter(limit := logs.RateLimit())
    try:
        for count in range(changes):
            logging.getLogger("relayd").warning(("up", "down")[count % 2], extra={"state_of": "link"})
        await asyncio.sleep(0.3)
    finally:
        caplog.handler.removeFilter(limit)
    assert caplog.messages[-1] == ("down", "up")[changes % 2]
    assert len(caplog.messages) < 30


def test_lines_for_the_journal_carry_their_priority(running, tmp_path):
    # systemd names the stream by its device and inode.
    script = 'JOURNAL_STREAM=$(stat -Lc %d:%i /proc/$$/fd/2) exec "$@"'
    journal = running.start("run", tmp_path / "none.toml", prefix=["sh", "-c", script, "sh"])
    other = running.start("run", tmp_path / "none.toml", env=os.environ | {"JOURNAL_STREAM": "1:1"})
    assert ended(journal, 78).stderr.startswith(f"<3>{tmp_path}")
    assert ended(other, 78).stderr.startswith(f"error: {tmp_path}")


def test_elsewhere_they_carry_the_time_and_debug_adds_to_them(running):
    far, near = running.address(), running.address()
    quiet = running.serve("exit", far, "--target", running.address())
    quiet.wait_for("listening on")  # or the link is dead at first, and its mending is no debug line
    chatty = running.serve("entry", near, "--next", far, "--log-level", "debug")
    chatty.wait_for(f"debug: the link to the next node at {far} is good")
    assert "debug" not in quiet.stderr
    for line in (quiet.stderr + chatty.stderr).splitlines():
        assert re.match(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d\.\d{3} ", line)


async def test_many_things_of_one_kind_share_a_limit_and_silence_no_other_kind(clock):
    def said(thing):
        record = logging.makeLogRecord({"msg": thing, "levelno": logging.WARNING, "state_of": thing})
        return limit.filter(record)

    limit = logs.RateLimit()
    assert 8 <= sum(said(f"key {host}") for host in range(10_000)) <= 50
    assert said("next 1")
    assert len(limit._states) <= 2048


def test_the_end_of_a_fault_is_logged_at_any_level_and_a_link_that_was_always_good_is_not(clock):
    def passes(level, thing):
        fields = {"msg": str(level), "levelno": level, "state_of": thing, "is_usual": level == logging.INFO}
        return limit.filter(logging.makeLogRecord(fields))

    limit = logs.RateLimit()
    limit.level = logging.WARNING
    assert [passes(level, "link") for level in (logging.INFO, logging.WARNING) * 2] == [
        False,
        True,
        True,
        True,
    ]
    limit.level = logging.INFO
    assert not passes(logging.INFO, "other")
