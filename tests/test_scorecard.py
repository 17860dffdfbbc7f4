"""The scorecard's machinery. The scorecard itself is too long for the tests."""

import numpy as np
import pytest
import scipy.signal
from scorecard import __main__ as command
from scorecard import card, harm, pid, population, published_loops
from scorecard.process import MIDDLE, Process
from scorecard.rows import ROWS, all_jobs
from scorecard.runs import Case, Job, Run, Scores, carry_out, has_diverged
from scorecard.verdict import reasons_it_is_worse

STORED = card.read(card.STORED)


@pytest.mark.parametrize("page", card.pages(STORED), ids=lambda page: page.name)
def test_a_page_shows_the_stored_figures(page):
    assert page.read_text("utf-8") == card.pages(STORED)[page], "run make scorecard ARGS=--write"


def test_the_stored_runs_are_those_that_the_jobs_play():
    planned = {row: [] for row in ROWS}
    for job in all_jobs():
        for row in job.rows:
            planned[row] += map(str, job.cases)
    assert planned == {row: [run.case for run in runs] for row, runs in STORED.items()}


def test_a_run_with_no_score_survives_the_file(tmp_path):
    written = {"frozen": [Run("a, −2", 0.5), Run("b", 3e9, True), Run.failed(Case("c"))]}
    card.write(written, tmp_path / "card.json")
    assert card.read(tmp_path / "card.json") == written
    assert card.Summary.of(written["frozen"]) == (3e9, np.inf, np.inf, np.inf, 3, 1, 1, "c")


def seeds_as_scores(cases, seed):
    if any(case.plant == "broken" for case in cases):
        raise ValueError("cost must be finite")
    return Scores({"row": seed + np.arange(len(cases))}, *np.zeros((2, len(cases)), bool))


def test_a_run_that_raises_is_a_result_and_the_others_keep_their_seeds():
    cases = [Case(name) for name in ("a", "b", "broken", "c", "d")]
    runs, errors = carry_out(Job(seeds_as_scores, cases, ("row",), 1), 10)
    assert [run.score for run in runs["row"]] == [10, 11, np.inf, 13, 14]
    assert [run.case for run in runs["row"] if run.raised] == ["broken"]
    assert errors == ["broken, seed 12: ValueError('cost must be finite')"]


def test_a_run_does_not_depend_on_its_batch():
    cases = [Case("dx = 2, du = 1")] * 3
    together, alone = harm.first_rounds(cases, 5), harm.first_rounds(cases[2:], 7)
    assert together.by_row["first-rounds"][2] == pytest.approx(
        alone.by_row["first-rounds"][0], 1e-4
    )


def test_divergence_is_a_late_cost_far_above_the_rivals_or_none_at_all():
    paid = np.ones((8, 4))
    paid[0, 1], paid[-1, 2], paid[-1, 3] = 1e9, 1e3, np.nan
    assert has_diverged(paid, np.ones((8, 4))).tolist() == [False, False, True, True]


def draws(seed, factor=1.0, size=40):
    """Cases that differ by far, each with a little luck of its own."""
    luck = np.random.default_rng(seed).lognormal(0, 0.1, size)
    return [Run("case", score) for score in factor * luck * np.geomspace(1, 3, size)]


def test_chance_alone_seldom_fails_a_row():
    verdicts = [reasons_it_is_worse(draws(2 * k), draws(2 * k + 1), False) for k in range(200)]
    assert sum(map(bool, verdicts)) <= 2


@pytest.mark.parametrize(
    ("now", "reasons"),
    [
        (draws(0), []),
        (draws(1, 0.5), []),
        (draws(1, 1.15), ["its scores have risen"]),
        ([Run("case", 50), *draws(1)[1:]], ["its worst run is far worse"]),
        ([Run("case", 1, diverged=True), *draws(1)[1:]], ["more runs diverge or raise"]),
        ([Run.failed(Case("case")), *draws(1)[1:]], ["more runs diverge or raise"]),
        (draws(0)[1:], ["its cases have changed"]),
    ],
)
def test_the_verdict(now, reasons):
    assert reasons_it_is_worse(draws(0), now, False) == reasons


@pytest.mark.parametrize(("flags", "status"), [([], 1), (["--fresh", "3"], 1), (["--write"], 0)])
def test_only_the_flag_lets_a_worse_row_pass(flags, status, tmp_path, monkeypatch, capsys):
    worse, seeds = [run._replace(score=2 * run.score) for run in STORED["frozen"]], []
    monkeypatch.setattr(
        command, "measure", lambda _, seed: seeds.append(seed) or ({"frozen": worse}, [])
    )
    monkeypatch.setattr(card, "STORED", tmp_path / "card.json")
    monkeypatch.setattr(card, "pages", lambda _: {})
    card.write(STORED, card.STORED)
    assert command.main(["--rows", "frozen", *flags]) == status
    assert "frozen is worse" in capsys.readouterr().out and seeds == [3 * ("3" in flags)]
    assert card.read(card.STORED) == STORED | ({} if status else {"frozen": worse})


class Holding:
    def __init__(self, action):
        self.action = action

    def act(self, t, reading):
        return np.full_like(reading, self.action)

    def learn(self, *round):
        pass


def quiet(loop, rounds=120):
    series = {
        name: 0 * getattr(loop, name)[: rounds + 1] for name in ("setpoints", "loads", "noise")
    }
    return loop._replace(**series)


@pytest.mark.parametrize("family", population.FAMILIES)
def test_a_loop_answers_a_step_as_its_transfer_function_does(family):
    loop = quiet(population.build(Case(family, "no quirk"), np.random.default_rng(1)))
    numerator, denominator, delay = loop.elements[0][0]
    levels = Process([loop]).run(Holding(MIDDLE + 1)).levels[delay:, 0, 0]
    expected = scipy.signal.step((numerator, denominator), T=np.arange(len(levels)))[1]
    np.testing.assert_allclose(levels, expected, atol=1e-9)


def test_a_cold_loop_is_at_rest():
    loop = quiet(population.build(Case("three lags", "cold start"), np.random.default_rng(1)))
    np.testing.assert_allclose(Process([loop]).run(Holding(0)).levels, -5)


def test_the_tuned_pid_beats_the_simc_rule():
    """Skogestad's PI for exp(−2 s) / (20 s + 1) has a loop gain of 5 and an integral time of 16."""
    loop = published_loops.build(Case("lag_and_delay", "quadratic"), np.random.default_rng(0))
    process = Process([loop._replace(setpoints=loop.setpoints[:401])])
    rule = pid.Settings(*np.array([5, 16, 0, 0, 1, 4.0]).reshape(-1, 1, 1, 1))
    tuned, ruled = (
        process.run(pid.PID(process, each)).costs.sum() for each in (pid.tune(process), rule)
    )
    assert tuned < ruled < process.run(Holding(MIDDLE)).costs.sum() / 2
