import json
import os
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from tests.deploy.stage import Stage, aws_environment


@pytest.fixture
def stage(tmp_path, tmp_path_factory):
    # One kernel cache serves all the tests, also under xdist.
    shared = tmp_path_factory.getbasetemp()
    shared = shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared
    with closing(Stage(tmp_path, shared / "kernels")) as stage:
        yield stage


class MockAws:
    """See mock_aws.py."""

    def __init__(self, stage, *services):
        self._file = stage.folder / "aws.json"
        program = Path(__file__).with_name("mock_aws.py")
        # The program names its own endpoint. The one here is only a loopback fallback.
        self._process = stage.start(
            [sys.executable, program, self._file, *services], aws_environment("http://127.0.0.1:1")
        )
        self._process.wait_for(self._file.exists)
        self.environment = aws_environment(self.state()["endpoint"])

    def state(self):
        """EC2's state, as read after this call began."""
        now = time.monotonic()

        def fresh():
            state = json.loads(self._file.read_text())
            return state if state["time"] > now else None

        return self._process.wait_for(fresh)


@pytest.fixture
def start_aws(stage):
    return lambda *services: MockAws(stage, *services)
