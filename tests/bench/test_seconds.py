import pytest
import torch

from rbds import targets
from rbds.bench import courses, seconds, truth

SCHOOLS = targets.get("eight_schools")
BATCHES = 4  # the truth then has 200,000 draws, which is ample beside a sampler's 10,000


def quick_truth(target):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(truth, "_EXACT_BATCHES", BATCHES)
        patch.setattr(truth, "_WEIGHTED_BATCHES", BATCHES)
        return truth.truth(target)


@pytest.fixture(scope="module")
def true():
    return quick_truth(SCHOOLS)


@pytest.mark.parametrize("contender", ["rbds.sample", "prior draws"])
def test_a_run_is_worth_about_its_goal(true, contender):
    run = seconds.timed_run(contender, "eight_schools", true, 0, 600)
    assert run["setup"] < run["seconds"]
    assert 4000 < seconds.judged([run], true)["effective"] < 40_000


def test_a_run_that_meets_the_cap_leaves_no_time(true):
    assert seconds.timed_run("rbds.sample", "eight_schools", true, 0, 0.001) == {}


def test_draws_are_worth_their_real_error_however_many_copies_there_are(true):
    runs = []
    for seed in range(30):
        x = SCHOOLS.sample(500, seed).repeat(20, 1)
        errors = true.errors(x, x.new_zeros(len(x))).tolist()
        runs.append({"errors": errors, "seconds": 5.0, "setup": 4.0})
    verdict = seconds.judged(runs, true)
    assert verdict["effective"] == pytest.approx(500, rel=0.2)
    assert verdict["to_goal"][0] == pytest.approx(4 + 10_000 / verdict["effective"])


def test_the_weighted_truth_agrees_with_exact_draws():
    target = targets.get("skewed_4")
    found = quick_truth(targets.Target("with no exact sampler", 4, target.log_prob))
    x = target.sample(200_000, seed=0)
    errors = found.errors(x, x.new_zeros(len(x)))
    assert errors.abs().max() < 4.5 * (1 / found.effective + 1 / len(x)) ** 0.5


@pytest.mark.parametrize("name", courses.NAMES)
def test_each_twin_is_its_target(name):
    twins = pytest.importorskip("rbds.bench.twins", reason="JAX is in the bench extra")
    course = courses.target(name)
    x = torch.randn(100, course.dim, generator=torch.Generator().manual_seed(0)).double() / 2
    twins.check(course, x)
    shifted = targets.Target(course.name, course.dim, lambda x: course.log_prob(x) + 0.1)
    with pytest.raises(AssertionError):
        twins.check(shifted, x)
