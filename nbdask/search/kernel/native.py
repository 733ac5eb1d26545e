"""LLVM code to a function that this processor runs, by way of the cache on disk."""

import ctypes
import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from nbdask.cache import cached_bytes


@cache
def _host() -> tuple[str, str, str]:
    """This machine's triple, processor and features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some ARM systems do not say; the processor's name implies them.
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def native_lanes() -> int:
    """How many float32 values one of this processor's vector registers holds."""
    features = _host()[2].split(",")
    return 16 if "+avx512f" in features else 8 if "+avx" in features else 4


def _machine(triple: str, processor: str, features: str) -> Any:
    return llvm.Target.from_triple(triple).create_target_machine(processor, features, opt=3, jit=True)


def compile_object(source: str, target: tuple[str, str, str]) -> bytes:
    """Machine code for a triple, a processor and its features."""
    machine, module = _machine(*target), llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    # The code is already vectorised and unrolled as far as pays.
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    return bytes(machine.emit_object(module))


class NativeFunction:
    """A compiled function of C-contiguous arrays. It runs on one thread and releases the GIL."""

    def __init__(self, name: str, write_source: Callable[[], str]) -> None:
        """``write_source`` is called only if the cache holds nothing for this folder's code and this CPU."""
        digest = hashlib.sha256(repr((name, _host(), llvmlite.__version__)).encode())
        for path in sorted(Path(__file__).parent.glob("*.py")):
            digest.update(path.read_bytes())
        code = cached_bytes(
            f"{name}-{digest.hexdigest()[:24]}.o", lambda: compile_object(write_source(), _host())
        )
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(*_host()))
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self._function = ctypes.CFUNCTYPE(None)(self._engine.get_function_address(name))

    def __call__(self, *arrays: np.ndarray) -> None:
        if not all(array.flags.c_contiguous for array in arrays):
            raise ValueError("compiled code needs C-contiguous arrays")
        self._function(*(ctypes.c_void_p(array.ctypes.data) for array in arrays))
