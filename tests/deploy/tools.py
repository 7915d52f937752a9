"""The checkers and schemas that `install-tools` provides."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
DEPLOY = ROOT / "deploy"
_TOOLS = Path(sys.prefix, "share", "cpm-deploy-tools")


def _missing(name):
    message = f"{name} is missing. Run tests/deploy/install-tools {sys.executable}"
    if os.environ.get("CI") == "true":
        pytest.fail(message)
    pytest.skip(message)


def installed(path):
    return _TOOLS / path if (_TOOLS / path).exists() else _missing(path)


def system_program(name):
    return shutil.which(name) or _missing(name)


def output_of(*command, status=0):
    """All that a program prints, which must end with this status. None takes any."""
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
    assert status in (None, done.returncode), done.stdout + done.stderr
    return done.stdout + done.stderr


def read_schema(path):
    return json.loads(installed(path).read_text())


def violations(document, schema):
    """What a JSON schema finds wrong, as one text."""
    try:
        from jsonschema import Draft7Validator, validators
    except ImportError:
        _missing("jsonschema")
    validator = validators.validator_for(schema, default=Draft7Validator)(schema)
    return "\n".join(f"{e.json_path}: {e.message}" for e in validator.iter_errors(document))
