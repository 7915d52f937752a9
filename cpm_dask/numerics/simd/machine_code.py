"""A tape, compiled for this processor. The arithmetic is strict, and a call releases the GIL."""

import ctypes
import threading
from typing import NamedTuple

import llvmlite.binding as llvm
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from cpm_dask.numerics.arrays import Floats, Integers
from cpm_dask.numerics.simd.functions import scipy_addresses
from cpm_dask.numerics.simd.loops import Written, write
from cpm_dask.numerics.simd.tape import Tape
from cpm_dask.numerics.simd.vector import LANES

#: Each thread has one workspace, which all code shares.
_thread = threading.local()


class ObjectCode(NamedTuple):
    """Plain data, which can be kept on disk."""

    content: bytes
    written: Written
    #: The sizes of the inputs, and of a row of output.
    sizes: tuple[int, ...]
    width: int

    def load(self) -> "MachineCode":
        """With no compiling."""
        return MachineCode(self)


def _target_machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=llvm.get_host_cpu_features().flatten(), jit=True
    )


def compile_tape(tape: Tape, output: Integers) -> ObjectCode:
    """The code that gives these slots."""
    written = write(tape, output)
    with global_compiler_lock:  # LLVM is numba's too.
        machine, module = _target_machine(), llvm.parse_assembly(written.source)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
        passes = llvm.create_pass_builder(machine, options)
        passes.getModulePassManager().run(module, passes)
        content = machine.emit_object(module)
    sizes = tuple(slots.numbers.size for slots in tape.inputs)
    return ObjectCode(content, written._replace(source=""), sizes, output.size)


class MachineCode:
    """Object code, loaded into this process."""

    def __init__(self, code: ObjectCode) -> None:
        with global_compiler_lock:
            for name, address in scipy_addresses().items():
                llvm.add_symbol(name, address)
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code.content))
            self._engine.finalize_object()
            address = self._engine.get_function_address("run")
        pointers = [ctypes.c_void_p] * (4 + len(code.sizes))
        self._run, self._code = ctypes.CFUNCTYPE(None, ctypes.c_int64, *pointers)(address), code
        self._pools = code.written.constants.ctypes.data, code.written.tables.ctypes.data

    def __call__(self, points: Floats, *shared: Floats) -> Floats:
        """A row of output for each point."""
        code, inputs = self._code, [np.ascontiguousarray(a, np.float64) for a in (points, *shared)]
        if (points.shape[1:], *(a.size for a in shared)) != (code.sizes[:1], *code.sizes[1:]):
            raise ValueError(f"The code takes inputs of sizes {code.sizes}.")
        output, workspace = np.empty((len(points), code.width)), _workspace(code.written.slots)
        addresses = [array.ctypes.data for array in inputs]
        self._run(len(points), output.ctypes.data, workspace, *self._pools, *addresses)
        return output


def _workspace(slots: int) -> int:
    """Its address, which is a multiple of a vector's size."""
    if getattr(_thread, "slots", -1) < slots:
        _thread.memory, _thread.slots = np.empty((slots + 1, LANES)), slots
        _thread.address = -(-_thread.memory.ctypes.data // (8 * LANES)) * 8 * LANES
    return int(_thread.address)
