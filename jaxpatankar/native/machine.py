"""The CPU of this process, and turning LLVM's text into code that runs on it."""

import functools
import threading
from typing import NamedTuple

from llvmlite import binding as llvm

_lock = threading.Lock()


class Processor(NamedTuple):
    """A CPU, in LLVM's terms."""

    triple: str
    name: str
    features: str

    @property
    def vector_bits(self) -> int:
        """The width of its vector registers. LLVM splits a vector that is too wide."""
        features = self.features.split(",")
        return 512 if "+avx512f" in features else 256 if "+avx" in features else 128


@functools.cache
def host() -> Processor:
    """The CPU that this process runs on."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some systems do not tell; the CPU's name then implies them.
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def object_code(text: str, processor: Processor) -> bytes:
    """Compile a module."""
    machine = _target_machine(processor)
    # A context of its own lets the module's types and constants go with it.
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = processor.triple, str(machine.target_data)
        module.verify()
        passes = llvm.create_new_module_pass_manager()
        passes.add_sccp_pass()
        passes.add_aggressive_dce_pass()
        options = llvm.create_pipeline_tuning_options(speed_level=0)
        passes.run(module, llvm.create_pass_builder(machine, options))
        return machine.emit_object(module)


def _target_machine(processor: Processor) -> llvm.TargetMachine:
    return llvm.Target.from_triple(processor.triple).create_target_machine(
        processor.name, processor.features, opt=1, jit=True
    )


class Library:
    """Object code in this process, for as long as this object lives."""

    def __init__(self, code: bytes) -> None:
        with _lock:
            empty = llvm.parse_assembly("")
            self._engine = llvm.create_mcjit_compiler(empty, _target_machine(host()))
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        """Where a function or a global is."""
        return self._engine.get_global_value_address(name)
