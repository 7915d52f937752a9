from importlib.util import find_spec


def pytest_ignore_collect(collection_path, config):
    """These modules import their libraries. Under `-m extras` a missing one is an error."""
    library, marks = collection_path.stem.removeprefix("test_"), config.getoption("markexpr")
    if library in ("pymc", "numpyro") and marks != "extras":
        return "not extras" in marks or find_spec(library) is None or None
    return None
