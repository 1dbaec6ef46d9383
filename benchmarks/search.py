"""The time and memory of a search over a user's own PWDs, against `search(4, 6)`.

Each has default settings and a fresh process, so its time includes the compiler's.
"""

import resource
import time
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from measure import chosen, in_fresh_process

import jaxpatankar as jp


def rk4(second: Callable, fifth: Callable) -> jp.MPRK:
    """Classical RK4 in seven solves, given two of its PWDs."""
    w = [1 / 6, 0, 0, 1 / 3, 1 / 3, 1 / 6]
    A = [[], [0.25], [0, 0.5], [0.5, 0, 0], [0, 0, 0, 0.5], [0, 0, 0, 0, 1], w]
    return jp.MPRK(A, [*w, 0], [0, second, 2, 2, fifth, 5, 6])


class Tanh(jp.design.Family):
    """Of order 4 at (2, 4, −2)."""

    theta: jax.Array

    def scheme(self) -> jp.MPRK:
        a, b, c = self.theta
        return rk4(
            lambda s, h: s[0] * (1 + jnp.tanh(a * (s[1] / s[0] - 1))),
            lambda s, h: (
                s[0] * (1 + jnp.tanh(b * (s[2] / s[0] - 1) + c * (s[3] / s[0] - 1)))
            ),
        )


class Networks(jp.design.Family):
    """Each of the two PWDs is y times the exponential of a small network."""

    nets: Sequence[eqx.nn.MLP]

    def scheme(self) -> jp.MPRK:
        def pwd(net: eqx.nn.MLP, used: Sequence[int]) -> Callable:
            return lambda s, h: (
                s[0] * jnp.exp(net(jnp.log(jnp.stack([s[k] for k in used]) / s[0])))
            )

        return rk4(*map(pwd, self.nets, ([1], [2, 3])))


def networks() -> Networks:
    """With one hidden layer of eight."""
    return Networks(
        [eqx.nn.MLP(n, "scalar", 8, 1, jnp.tanh, key=jax.random.key(n)) for n in (1, 2)]
    )


FAMILIES = {
    "built-in": lambda: jp.design.FreeWeights(6),
    "tanh": lambda: Tanh(jnp.ones(3)),
    "networks": networks,
}


def measure(name: str) -> tuple[str, float, float, float]:
    """The verdict, the seconds of CPU and on the clock, and the peak memory in GB."""
    cpu, clock = time.process_time(), time.perf_counter()
    found = jp.design.search(4, family=FAMILIES[name](), progress=False)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return str(found), time.process_time() - cpu, time.perf_counter() - clock, memory


def run(only: list[str]) -> None:
    first = None
    for name in chosen(FAMILIES, only):
        verdict, cpu, clock, memory = in_fresh_process(measure, name)
        first = first or (cpu, clock)
        print(
            f"{name}: {cpu:.0f} s of CPU (ratio {cpu / first[0]:.2f}), "
            f"{clock:.0f} s on the clock (ratio {clock / first[1]:.2f}), "
            f"{memory:.2f} GB",
            verdict,
            sep="\n  ",
            flush=True,
        )
