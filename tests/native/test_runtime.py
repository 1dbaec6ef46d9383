"""What happens around a kernel: threads, memory, caches, signals and fallbacks."""

import gc
import pickle
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import serialize_executable
from llvmlite import binding as llvm

import jaxpatankar as jp
from jaxpatankar._jit import compiled as _compiled
from jaxpatankar.native import compiler, ffi, in_kernel, machine, modules, primitive

from ..models import DECAY
from .programs import inputs, program
from .running import assert_same, natively, plainly

EULER = {"scheme": jp.MPE(), "dt": 1.0}
CHANGED = "jaxlib's foreign function interface changed. Update native/ffi.py."


def fields(structure):
    text = re.sub(r"//.*", "", ffi.header())
    (body,) = re.findall(rf"struct XLA_FFI_{structure} \{{(.*?)\}}", text, re.DOTALL)
    return [name.removeprefix("XLA_FFI_") for name in re.findall(r"(\w+)\)?;", body)]


@pytest.mark.parametrize(
    ("structure", "names"),
    [
        ("CallFrame", "api ctx stage args rets attrs future"),
        ("Args", "size types args"),
        ("Rets", "size types rets"),
        ("Attrs", "size types names attrs"),
        ("Buffer", "dtype data rank dims"),
        ("Error_Create_Args", "message errc"),
        ("State_Set_Args", "ctx stage type_id state"),
        ("State_Get_Args", "ctx stage type_id state"),
        ("Future_SetError_Args", "future error"),
        ("ThreadPool_Schedule_Args", "ctx task data"),
        ("ThreadPool_NumThreads_Args", "ctx num_threads"),
    ],
)
def test_the_structures_are_those_of_jaxlibs_header(structure, names):
    assert fields(structure) == ["struct_size", "extension_start", *names.split()], (
        CHANGED
    )


def test_xlas_functions_are_where_the_runtime_looks():
    functions = fields("Api")[4:]
    calls = re.findall(r"@xla\(ptr %api, i32 (\d+),.*; (\w+)", ffi.RUNTIME.read_text())
    assert len(calls) == 10
    for place, name in calls:
        assert functions[int(place)] == name, CHANGED


@pytest.mark.parametrize(
    ("target", "name", "value", "reason"),
    [
        (ffi, "KNOWN_VERSIONS", (), "foreign function interface, version 0"),
        (ffi, "header", lambda: "", "version unknown"),
        (ffi, "C_FUNCTIONS", ["no_such_function"], "C library has no"),
        (sys, "byteorder", "big", "little-endian"),
    ],
)
def test_an_unknown_platform_gets_plain_jax_and_one_warning(
    target, name, value, reason, monkeypatch, recwarn
):
    system = jp.Flows(lambda t, y, k: {(0, 1): k * y[0]})
    monkeypatch.setattr(target, name, value)
    refusal = ffi._start.__wrapped__()
    monkeypatch.undo()
    monkeypatch.setattr(ffi, "_start", lambda: refusal)
    how = jp.explain(system, [1, 0], [0, 1], 3.0, **EULER)
    assert how.path == "jax"
    assert reason in how.reason
    ffi._warn_once.cache_clear()
    jp.solve(system, [1, 0], [0, 1], 3.0, backend="jax", **EULER)
    assert not recwarn.list
    for ts in ([0, 1], [0, 1, 2]):
        assert jp.solve(system, [1, 0], ts, 3.0, **EULER).ys[1, 0] == 0.25
    (warning,) = recwarn.list
    assert reason in str(warning.message)


def exp_and_program(a, b, i):
    return jnp.round(jnp.log1p(jnp.exp(a))), program(3)(a, b, i)


def test_the_plainest_cpu_of_this_kind_gets_the_same_results(monkeypatch):
    plainest = machine.Processor(machine.host().triple, "", "")
    for module in (machine, modules, primitive):
        monkeypatch.setattr(module, "host", lambda: plainest)
    operands = inputs(3, 11, float)
    expected = plainly(
        lambda *xs: jax.lax.map(lambda x: exp_and_program(*x), xs), *operands
    )
    assert_same(natively(exp_and_program, *operands, in_axes=0), expected)


@pytest.mark.parametrize("triple", ["aarch64-unknown-linux-musl", "arm64-apple-darwin"])
def test_the_code_compiles_for_arm(triple):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    member = [x[0] for x in inputs(3, 1, float)]
    jaxpr = jax.make_jaxpr(exp_and_program)(*member)
    kernel = compiler.translate(jaxpr, [True] * 3, 100, 128).text
    arm = machine.Processor(triple, "", "+neon")
    assert b"kernel" in machine.object_code(kernel, arm)
    assert b"handle" in machine.object_code(ffi.RUNTIME.read_text(), arm)


def test_batches_from_many_threads_do_not_mix():
    def ends(k):
        ks = k + np.arange(500.0)
        sols = jp.solve_batch(DECAY, [1, 0], [0, 1], ks, in_axes=(None, 0), **EULER)
        return np.allclose(sols.ys[:, 1, 0], 1 / (1 + ks), rtol=1e-14)

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(ends, range(200)))


def loaded_kernels():
    gc.collect()
    ffi.runtime().forget_released()
    return set(ffi.runtime().kernels)


def test_a_kernel_lives_exactly_as_long_as_its_executable():
    before = loaded_kernels()
    call = jax.jit(lambda x: in_kernel(lambda x: x * 1.234567, x)).lower(1.0).compile()
    executable = call.runtime_executable()
    (new,) = loaded_kernels() - before
    assert call(2.0) == 2.469134
    del call
    jax.clear_caches()
    assert new in loaded_kernels()
    del executable
    assert new not in loaded_kernels()


def test_models_that_come_and_go_leave_nothing_behind():
    before, kept = loaded_kernels(), set(_compiled._kept)
    for k in range(2, 10):
        system = jp.Flows(lambda t, y, _, k=k: {(0, 1): k * y[0]})
        assert jp.solve(system, [1, 0], [0, 1], **EULER).ys[1, 0] == 1 / (1 + k)
    assert len(set(_compiled._kept) - kept) <= 2
    assert len(loaded_kernels() - before) <= 2


def test_only_so_many_compiled_calls_are_kept(monkeypatch):
    monkeypatch.setattr(_compiled, "_kept", type(_compiled._kept)())
    monkeypatch.setattr(_compiled, "_MOST_KEPT", 2)
    for k in (1, 3, 7, 1):
        system = jp.Reactions(f"A -> B : {k}")
        assert jp.solve(system, {"A": 1}, [0, 1], **EULER).ys["A"][1] == 1 / (1 + k)
    assert len(_compiled._kept) == 2


def test_the_persistent_cache_binds_each_executable_to_its_own_kernel(tmp_path):
    script = """
import sys, jax, jaxpatankar as jp
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda event, **_: print(event))
for k in map(int, sys.argv[2:]):
    system = jp.Flows(lambda t, y, _: {(0, 1): k * y[0]})
    sol = jp.solve(system, [1, 0], [0, 1], scheme=jp.MPE(), dt=1)
    assert sol.ys[1, 0] == 1 / (1 + k)
"""
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", script, tmp_path, *ks], text=True
        )
        for ks in ("13", "31")
    )
    assert "cache_hits" not in first
    assert "cache_hits" in second
    assert "cache_misses" not in second


def test_storing_an_executable_says_what_works():
    def compiled(**options):
        def end(k):
            return jp.solve(DECAY, [1, 0], [0, 1], k, **EULER, **options).ys[1, 0]

        return jax.jit(end).lower(3.0).compile()

    for throw in (True, False):
        with pytest.raises(pickle.PicklingError, match=r"throw=False.*backend='jax'"):
            serialize_executable.serialize(compiled(throw=throw))
    stored = serialize_executable.serialize(compiled(throw=False, backend="jax"))
    assert serialize_executable.deserialize_and_load(*stored)(3.0) == 0.25


def test_an_executable_whose_kernel_is_gone_is_refused():
    def call(x):
        return ffi.Kernel(bytes(32), 1, 0)([x], [jax.typeof(x)], 1)

    ffi.runtime()
    with pytest.raises(RuntimeError, match="that another process made"):
        jax.jit(call)(1.0)


def test_ctrl_c_while_xla_compiles_and_when_c_code_has_taken_the_signal():
    script = """
import ctypes, os, signal, sys, jax, pytest, jaxpatankar as jp
from jaxpatankar.native import in_kernel
signal.signal(signal.SIGINT, signal.default_int_handler)

# Python raises at its next line, so none of ours may run while XLA compiles.
lowered = jax.jit(lambda x: in_kernel(jax.numpy.exp, x)).lower(0.0)
files = set()
sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
compiled = lowered.compile()
sys.setprofile(None)
assert compiled(0.0) == 1
assert not [x for x in files if x.startswith(os.path.dirname(jp.__file__))]

def rates(t, y, _):
    os.kill(os.getpid(), signal.SIGINT)
    return {(0, 1): y[0]}

def solve():
    system = jp.Flows(lambda *xs: rates(*xs))
    return jp.solve(system, [1, 0], [0, 1], scheme=jp.MPE(), dt=1).ys[1, 0]

with pytest.raises(KeyboardInterrupt):
    solve()
ctypes.CDLL(None).signal(signal.SIGINT, ctypes.c_void_p(signal.SIG_IGN.value))
assert solve() == 0.5
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)


@pytest.mark.parametrize("members", [1, 64])
def test_ctrl_c_stops_a_direct_call_and_the_next_one_works(members):
    script = f"""
import signal, numpy as np, jaxpatankar as jp
signal.signal(signal.SIGINT, signal.default_int_handler)
swap = jp.Flows(lambda t, y, _: {{(0, 1): y[0], (1, 0): y[1]}})
def solve(dt):
    y0 = np.ones(({members}, 2))
    return jp.solve_batch(swap, y0, [0.0, 1.0], dt=dt, scheme=jp.MPDeC(5))
solve(0.5)
try:
    print("started", flush=True)
    solve(1e-9)
except KeyboardInterrupt:
    print("stopped", solve(0.5).ok.all())
"""
    options = {"stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **options) as child:
        try:
            assert child.stdout.readline() == "started\n"
            time.sleep(0.5)
            child.send_signal(signal.SIGINT)
            # Left alone, the solve would take minutes.
            assert child.communicate(timeout=30)[0] == "stopped True\n"
        finally:
            child.kill()
    assert child.returncode == 0


def test_an_optional_result_is_left_out_if_nothing_reads_it(cache):
    def three(x):
        return {"sum": x + 1, "costly": jnp.tanh(x), "product": 2 * x}

    def read(*names):
        def call(x):
            found = in_kernel(three, x, optional=lambda found: found["costly"])
            return [found[name] for name in names]

        lowered = jax.jit(jax.vmap(call)).lower(xs)
        assert_same(lowered.compile()(xs), [three(xs)[name] for name in names], 1e-14)
        (line,) = re.findall(r"@jaxpatankar_kernel.*", lowered.as_text())
        return line.split("->")[-1].count("f64")

    xs = jnp.linspace(0.1, 2, 5)
    assert [read("sum"), read("costly"), read("product", "sum")] == [2, 3, 2]
