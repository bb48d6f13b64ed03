"""LLVM, through llvmlite: from a module's text to machine code for this processor, and from that to an address."""

import ctypes
import ctypes.util
import platform
import sys
from functools import cache
from itertools import count
from typing import Any

from jaxnsfd.compiling.constants import LONG_MODULE
from jaxnsfd.compiling.simd.driver import ENTRY

_LIBRARIES = count()


@cache
def _llvm() -> Any:
    """It takes a tenth of a second to import, which only a process that runs kernels should pay."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


def is_supported() -> bool:
    """Whether this is the kind of machine on which the code is tested."""
    return sys.platform == "linux" and platform.machine() == "x86_64"


def version() -> str:
    return str(_llvm().llvm_version_info)


@cache
def _processor() -> tuple[str, str]:
    return _llvm().get_host_cpu_name(), _llvm().get_host_cpu_features().flatten()


def register_lanes() -> int:
    """The float64 numbers in the widest vector register."""
    features = _processor()[1].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


def _target(level: int) -> Any:
    name, features = _processor()
    target = _llvm().Target.from_triple(_llvm().get_process_triple())
    return target.create_target_machine(name, features, opt=level, reloc="pic", codemodel="small")


def object_code(text: str) -> bytes:
    llvm = _llvm()
    target = _target(0 if text.count("\n") > LONG_MODULE else 1)
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = target.triple, str(target.target_data)
        module.verify()
        passes = llvm.create_new_module_pass_manager()
        passes.add_aggressive_dce_pass()
        passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options(0)))
        return bytes(target.emit_object(module))


@cache
def _linker() -> Any:
    ctypes.CDLL("libm.so.6" if platform.libc_ver()[0] == "glibc" else None, ctypes.RTLD_GLOBAL)
    return _llvm().create_lljit_compiler(use_jit_link=True, suppress_errors=True)


def loaded(code: bytes) -> tuple[int, Any]:
    """The address of the kernel in some object code, and an object that keeps it in memory."""
    builder = _llvm().JITLibraryBuilder().add_object_img(code).add_current_process().export_symbol(ENTRY)
    library = builder.link(_linker(), f"kernel{next(_LIBRARIES)}")
    return library[ENTRY], library
