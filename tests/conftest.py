import gc

import pytest
import torch as th
from stable_baselines3.common.logger import TensorBoardOutputFormat

pytest.register_assert_rewrite("helpers")

from helpers import ALGORITHMS  # noqa: E402

# Tests run in parallel processes.
th.set_num_threads(1)


def pytest_collection_finish():
    """Otherwise every full collection of garbage walks through all the libraries that were imported."""
    gc.collect()
    gc.freeze()


@pytest.fixture(params=ALGORITHMS, ids=lambda algorithm: algorithm.__name__)
def algorithm(request):
    return request.param


@pytest.fixture(autouse=True)
def close_tensorboard_writers(monkeypatch):
    """SB3 leaves them open, and their threads would outlive the test's folder."""
    writers, start = [], TensorBoardOutputFormat.__init__

    def start_and_remember(writer, folder):
        start(writer, folder)
        writers.append(writer)

    monkeypatch.setattr(TensorBoardOutputFormat, "__init__", start_and_remember)
    yield
    for writer in writers:
        writer.close()
