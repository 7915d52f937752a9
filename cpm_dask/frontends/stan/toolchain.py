"""Finding CmdStan and a C++ compiler, and running them."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from cpm_dask.errors import ModelError
from cpm_dask.numerics.cancellation import poll

INTERFACE = Path(__file__).with_name("interface.cpp")
_INSTALL = (
    "Install it with `conda install -c conda-forge cmdstan`, or with `pip install cmdstanpy && "
    "install_cmdstan`. If you have it already, set CMDSTAN to its folder."
)
#: No fast math and no instructions of this processor's own, so that all workers round alike.
_FLAGS = (
    "-std=c++17", "-O3", "-w", "-shared", "-fPIC", "-pthread", "-fvisibility=hidden",
    "-fvisibility-inlines-hidden", "-D_REENTRANT", "-DBOOST_DISABLE_ASSERTS",
)  # fmt: skip
_HEADERS = (
    "stan/src", "stan/lib/rapidjson_*", "stan/lib/stan_math", "stan/lib/stan_math/lib/eigen_*",
    "stan/lib/stan_math/lib/boost_*", "stan/lib/stan_math/lib/sundials_*/include",
    "stan/lib/stan_math/lib/sundials_*/src/sundials", "stan/lib/stan_math/lib/tbb_*/include",
)  # fmt: skip

#: Each part of SUNDIALS, with the names of Stan's functions that call it.
_SOLVERS = {
    "cvodes": r"ode_(bdf|adams|adjoint)",
    "idas": r"\bdae(_tol)?\b",
    "kinsol": r"solver?_newton",
}
_FOR_EVERY_SOLVER = (
    "sundials", "nvector/serial", "sunmatrix/band", "sunmatrix/dense", "sunlinsol/band",
    "sunlinsol/dense", "sunnonlinsol/newton", "sunnonlinsol/fixedpoint",
)  # fmt: skip


class Toolchain(NamedTuple):
    """A CmdStan installation, and the command of a C++ compiler."""

    home: Path
    compiler: tuple[str, ...]

    @property
    def version(self) -> str:
        """As stanc prints it."""
        return _run([self.home / "bin/stanc", "--version"]).strip()

    def stanc(self, code: str, name: str, *options: str) -> str:
        """What it prints for a program. Its messages call that by this name."""
        with tempfile.TemporaryDirectory(prefix="cpm-stan-") as folder:
            (path := Path(folder, "model.stan")).write_text(code, encoding="utf-8")
            command = [self.home / "bin/stanc", f"--filename-in-msg={name}", *options, path]
            return _run(command, "Stan does not accept the program")

    def information(self, code: str, name: str, *options: str) -> dict[str, Any]:
        """Its variables by block, with their types; and the files that it includes."""
        found: dict[str, Any] = json.loads(self.stanc(code, name, "--info", *options))
        return found

    def intermediate(self, code: str) -> str:
        """The program's typed syntax tree, with its shorthands written out."""
        return self.stanc(code, "model.stan", "--debug-mir")

    def compile(self, code: str, name: str) -> bytes:
        """A shared library with the functions of `INTERFACE`."""
        with tempfile.TemporaryDirectory(prefix="cpm-stan-") as folder:
            self.stanc(code, name, f"--o={folder}/model.hpp")
            output = Path(folder, "model.so")
            options = self._options() + self._solvers(code, folder)
            command = [*self.compiler, *_FLAGS, f"-I{folder}", INTERFACE, *options, "-o", output]
            _run(command, f"{self.compiler[0]} cannot compile the Stan program")
            return output.read_bytes()

    def _options(self) -> list[str | Path]:
        """Where the headers are, and what to link."""
        headers = [path for pattern in _HEADERS for path in self.home.glob(pattern)]
        options: list[str | Path] = [f"-I{path}" for path in headers]
        if not any(self.home.glob(_HEADERS[-1])):  # conda keeps TBB in a package of its own.
            options += [f"-idirafter{_prefix(self.home)}/include", "-DTBB_INTERFACE_NEW"]
        if sys.platform == "linux":
            options += ["-Wl,--exclude-libs,ALL", "-Wl,-z,defs"]
            # Python has loaded the system's libstdc++, which may be older than this compiler's.
            if Path(_run([*self.compiler, "-print-file-name=libstdc++.a"]).strip()).is_absolute():
                options.append("-static-libstdc++")
        return options

    def _solvers(self, code: str, folder: str) -> list[str | Path]:
        """SUNDIALS, if the program needs it. CmdStan's own build cannot be in a shared library."""
        if not (used := [name for name, words in _SOLVERS.items() if re.search(words, code)]):
            return []
        root = next(self.home.glob("stan/lib/stan_math/lib/sundials_*"))
        patterns = [f"src/{part}/*.c" for part in (*used, *_FOR_EVERY_SOLVER)]
        sources = [p for each in patterns for p in root.glob(each) if "profiler" not in p.name]
        quiet = (
            "-DNO_FPRINTF_OUTPUT",
            "-include",
            root / "include/stan_sundials_printf_override.hpp",
        )
        headers, output = (f"-I{root}/include", f"-I{root}/src/sundials"), Path(folder, "solvers.o")
        flags = "-x", "c", "-O2", "-w", "-fPIC", "-r", "-nostdlib", *quiet, *headers
        _run([*self.compiler, *flags, *sorted(sources), "-o", output], "SUNDIALS does not compile")
        return [output]


def find_toolchain() -> Toolchain:
    """CmdStan from `CMDSTAN`, a conda environment or cmdstanpy's folder, in that order."""
    if (named := os.environ.get("CMDSTAN")) and not _is_cmdstan(Path(named)):
        raise ModelError(f"CMDSTAN is {named}, which has no bin/stanc. {_INSTALL}")
    home = Path(named) if named else next(filter(_is_cmdstan, _usual_homes()), None)
    if home is None:
        raise ModelError(f"A Stan model needs CmdStan, and this machine has none. {_INSTALL}")
    home = home.resolve()
    commands = [shlex.split(os.environ["CXX"])] if os.environ.get("CXX") else []
    commands += [[str(path)] for path in sorted(_prefix(home).glob("bin/*-conda-*-c++"))]
    for command in [*commands, ["c++"], ["g++"], ["clang++"]]:
        if shutil.which(command[0]):
            return Toolchain(home, tuple(command))
    raise ModelError(
        "A Stan model needs a C++ compiler, and this machine has none. Install one, as with "
        "`apt-get install g++`, or set CXX. conda-forge's cmdstan brings its own."
    )


def _usual_homes() -> Iterator[Path]:
    for prefix in filter(None, (os.environ.get("CONDA_PREFIX"), sys.prefix)):
        yield Path(prefix, "bin/cmdstan")
    releases = Path("~/.cmdstan").expanduser().glob("cmdstan-*")
    yield from sorted(releases, key=lambda path: [-int(n) for n in re.findall(r"\d+", path.name)])


def _is_cmdstan(home: Path) -> bool:
    return (home / "bin/stanc").is_file()


def _prefix(home: Path) -> Path:
    """The conda environment, if CmdStan is in one."""
    return home.parent.parent


def _run(command: list[Any], failure: str = "Stan's tools do not run") -> str:
    """Its standard output. If the wait is cancelled, the command and its children are ended."""
    try:
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.PIPE,
            encoding="utf-8", errors="replace", start_new_session=True,
        )  # fmt: skip
    except OSError as error:
        raise ModelError(f"{failure}: {error}") from None
    with process:
        try:
            while process.returncode is None:
                poll()
                with suppress(subprocess.TimeoutExpired):
                    output, errors = process.communicate(timeout=0.2)
        except BaseException:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            raise
    if process.returncode:
        raise ModelError(f"{failure}:\n{(errors or output).strip()[:4000]}")
    return output
