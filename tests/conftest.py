import functools
import os

import hypothesis
import pytest

import lqglink

pytest.register_assert_rewrite("support", "peers", "simulated_time", "three_nodes", "link_pairs")

from link_pairs import pairs  # noqa: E402, F401
from support import Nodes, Process  # noqa: E402

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")

# The tests start hundreds of processes, and these two make each start quicker.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


MOST_REALTIME_TESTS = 15


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    if sum(1 for item in items if item.get_closest_marker("realtime")) > MOST_REALTIME_TESTS:
        raise pytest.UsageError("too many tests are marked realtime; use simulated time")


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def pendulum():
    return lqglink.load_problem("pendulum")


@pytest.fixture(scope="session")
def design(pendulum):
    return lqglink.solve(pendulum, cost=23)


@pytest.fixture(scope="session")
def design_file(tmp_path_factory):
    """The path of an example's design, solved once for each set of options."""

    @functools.cache
    def path_of(example="pendulum", **options):
        path = tmp_path_factory.mktemp("design") / "design.json"
        lqglink.save_design(lqglink.solve(lqglink.load_problem(example), **options), path)
        return path

    return path_of


@pytest.fixture(scope="session")
def tolerant_design(tmp_path_factory):
    """The file of a design for real time on a busy machine: a slow, stable plant and much delay."""
    path = tmp_path_factory.mktemp("design") / "design.json"
    problem = lqglink.Problem(0.999, 1, 1, 1, 1, dt=0.02)
    lqglink.save_design(lqglink.solve(problem, cost=30, delay_ms=500), path)
    return path


@pytest.fixture
def spawn():
    processes = []

    def start(command, **options):
        processes.append(Process(command, **options))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()


@pytest.fixture
def nodes(spawn, design_file):
    """Nodes for the spring, which is stable and so outlives any fault."""
    return Nodes(spawn, design_file("spring"))
