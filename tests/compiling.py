"""XLA's settings. With its defaults, it takes a third of the tests' time to compile."""

import jax

# For each option, the value that compiles soonest and then the default. None of them
# touches the library's own machine code.
_OPTIONS = {
    "xla_backend_optimization_level": (0, 3),
    "xla_cpu_parallel_codegen_split_count": (1, 32),
}
if jax.__version_info__ < (0, 11):
    _OPTIONS["xla_cpu_use_fusion_emitters"] = (False, True)

QUICK_FLAGS = " ".join(f"--{k}={x}".lower() for k, (x, _) in _OPTIONS.items())
DEFAULT_OPTIONS = {name: default for name, (_, default) in _OPTIONS.items()}
