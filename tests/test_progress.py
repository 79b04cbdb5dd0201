"""One line from the call to the result, on a screen and in a log."""

import re
import time

import pytest
from helpers import run, two_modes

import pymc_restore as pmr
from pymc_restore import progress

STAGES = ["compiling", "looking for modes", "learning their shape", "sampling"]


@pytest.fixture
def terminal(monkeypatch):
    for name, value in dict(FORCE_COLOR="1", TERM="xterm", COLUMNS="80").items():
        monkeypatch.setenv(name, value)


def test_a_log_gets_each_stage_and_the_result(bimodal, capsys):
    idata = run(bimodal, progressbar=True)
    *lines, last = capsys.readouterr().err.splitlines()
    assert list(dict.fromkeys(re.search("% ([a-z ]+[a-z])", x)[1] for x in lines)) == STAGES
    assert last == f"Restore: 2 modes, {pmr.evidence(idata)}, no problems in its draws"


def test_a_screen_only_moves_forwards_in_plain_words(terminal, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_TICK", 0.002)
    run(two_modes(black_box=True), 600, cores=1, progressbar=True)
    shown = capsys.readouterr().err
    shares = [int(x) for x in re.findall(r"(\d+)% ", shown)]
    assert shares == sorted(shares) and len(set(shares)) > 4
    assert shown.count("\n") == 1 and max(map(len, re.split("[\r\n]", shown))) < 80
    assert re.search(r"\(2 found; [\d,]+ calls, \S+ left\)", shown)
    assert not re.search(r"\b(mu|rungs?|divergence)\b", shown)


@pytest.mark.parametrize("on_screen", [False, True])
def test_it_ticks_while_the_caller_is_held_up(on_screen, request, capsys, monkeypatch):
    if on_screen:
        request.getfixturevalue("terminal")
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0.01)
    shown, deadline = "", time.monotonic() + 60
    with progress.Progress(True):
        while shown.count("compiling") < 3 and time.monotonic() < deadline:
            time.sleep(0.1)
            shown += capsys.readouterr().err
    assert shown.count("compiling") >= 3


def test_a_step_says_what_tuning_found(bimodal, capsys):
    step = pmr.RestoreStep(model=bimodal)
    last = capsys.readouterr().err.splitlines()[-1]
    assert last == "Restore: 2 modes, log evidence about -2.0, no problems in tuning"
    assert repr(step) == "RestoreStep(2 modes, no problems)"
    assert re.search(r"Modes: +2, with masses of about (69|70|71)\.\d%", repr(step.plan))


def test_a_problem_is_the_last_word(bimodal, capsys):
    with pytest.warns(pmr.RestoreWarning):
        run(bimodal, tuning_seconds=1e-6, progressbar=True)
    assert re.search(r"evidence in doubt, \d problems?: see `diagnose`\n$", capsys.readouterr().err)


def test_it_can_be_silenced(bimodal, terminal, capsys):
    run(bimodal, plan=pmr.RestoreStep(model=bimodal, progressbar=False).plan)
    assert capsys.readouterr() == ("", "")


def test_output_records_the_version_and_all_of_the_time(bimodal, bimodal_draws, monkeypatch):
    tune = pmr.prepare.make_plan
    monkeypatch.setattr(pmr.prepare, "make_plan", lambda *x: time.sleep(1.0) or tune(*x))
    attrs = run(bimodal, 100)["posterior"].attrs
    assert attrs["sampling_time"] > 1.0 and attrs["inference_library_version"] == pmr.__version__
    number = int(bimodal_draws["sample_stats"]["restore_version"][0, 0])
    assert f"{number // 10_000}.{number // 100 % 100}.{number % 100}" == pmr.__version__
