"""LLVM code to a function that this processor runs, by way of the cache on disk."""

import ctypes
import hashlib
import os
import threading
from collections.abc import Callable
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from nbdask.cache import cached_bytes
from nbdask.errors import InputError

#: The environment variable that, if it is ``avx2``, holds the kernel to those instructions.
_INSTRUCTIONS = "NBDASK_INSTRUCTIONS"
#: LLVM's name for a generic processor with AVX2, and the features that the kernel takes from it.
_AVX2_PROCESSOR, _AVX2_FEATURES = "x86-64-v3", ("+avx", "+avx2", "+fma")


@cache
def _host() -> tuple[str, str, str]:
    """The triple, processor and features to compile for: this machine's, unless it is held to AVX2."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some ARM systems do not say; the processor's name implies them.
        features = ""
    wanted = os.environ.get(_INSTRUCTIONS, "").strip()
    if not wanted:
        return llvm.get_process_triple(), llvm.get_host_cpu_name(), features
    if wanted.lower() != "avx2":
        raise InputError(f"{_INSTRUCTIONS} is {wanted!r}. Set it to avx2, or unset it.")
    if not set(_AVX2_FEATURES) <= set(features.split(",")):
        raise InputError(f"{_INSTRUCTIONS} is {wanted!r}, but this processor has no AVX2. Unset it.")
    return llvm.get_process_triple(), _AVX2_PROCESSOR, ",".join(_AVX2_FEATURES)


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


_compiling = threading.Lock()
_functions: dict[str, NativeFunction] = {}


def run_native(name: str, write_source: Callable[[], str], *records: Any) -> None:
    """Call the function ``name`` with the fields of these dataclasses. It is compiled on its first use."""
    with _compiling:
        if name not in _functions:
            _functions[name] = NativeFunction(name, write_source)
    _functions[name](*(getattr(record, field.name) for record in records for field in fields(record)))
