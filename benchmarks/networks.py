"""Generated mechanisms and stiff grids. They use only what the first release had."""

import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxpatankar as jp

DAY = 86_400.0

_RADICALS = """
NO2 -> NO + O : 1e-2
O -> O3 : 7e4
O3 + NO -> NO2 : 2e-14
O3 -> 2 OH : 1e-5
NO + HO2 -> NO2 + OH : 8e-12
NO2 + OH -> HNO3 : 9e-12
2 HO2 -> H2O2 : 5e-12
H2O2 -> 2 OH : 8e-6
NO(0) = 2e12
NO2(0) = 1e12
"""


def smog(compounds: int = 17) -> str:
    """Hydrocarbons oxidised by a few radicals, with made-up constants of real size."""
    random, lines = np.random.default_rng(0), [_RADICALS]
    for j in range(compounds):
        a, b = random.integers(0, j + 1, 2)
        for reaction, size in (
            (f"V{j} + OH -> R{j}", 1e-11),
            (f"V{j} + O3 -> 0.6 C{j} + 0.4 C{a} + 0.3 OH + 0.2 HO2", 1e-17),
            (f"R{j} + NO -> 0.9 NO2 + 0.9 HO2 + 0.6 C{j} + 0.3 C{b}", 9e-12),
            (f"R{j} + HO2 -> H{j}", 1e-11),
            (f"R{j} + R{a} -> C{j} + C{a} + 1.2 HO2", 1e-13),
            (f"R{j} + NO2 -> N{j}", 8e-12),
            (f"N{j} -> R{j} + NO2", 1e-1),
            (f"H{j} -> C{j} + OH + HO2", 5e-6),
            (f"H{j} + OH -> 0.7 R{j} + 0.3 C{j}", 1e-11),
            (f"C{j} + OH -> 0.5 R{b} + 0.5 HO2 + CO", 1e-11),
            (f"C{j} -> 0.4 R{a} + HO2 + CO", 1e-5),
        ):
            lines.append(f"{reaction} : {size * random.lognormal(0, 0.7):.3g}")
        lines.append(f"V{j}(0) = {random.uniform(1e10, 5e11):.3g}")
    return "\n".join(lines)


def mechanism(path: Path | None) -> jp.Reactions:
    """One-way reactions from a file, or else `smog`, with every constant named."""
    values: list[str] = []

    def named(match: re.Match[str]) -> str:
        values.append(f"k{len(values)} = {match[1]}")
        return f": k{len(values) - 1}"

    text = smog() if path is None else path.read_text("utf-8")
    text = re.sub(r":\s*([\d.][\d.eE+-]*)", named, text)
    return jp.Reactions("\n".join([text, *values]))


def chain(species: int, reactions: int | None = None) -> jp.Reactions:
    """Stiff steps both ways along a chain, and jumps of second order."""
    random, lines = np.random.default_rng(0), []
    for j in range(1, species):
        lines += [f"A{j - 1} -> A{j}", f"A{j} -> A{j - 1}"]
        lines += [f"A{j - 2} + A{j - 1} -> 2 A{j}"] * (j > 1)
    constants = 10 ** random.uniform(-1, 5, len(lines))
    lines = [f"{x} : {k:.3g}" for x, k in zip(lines, constants)][:reactions]
    return jp.Reactions("\n".join(lines))


def _neighbours(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs both ways along every axis but the first."""
    along = [np.moveaxis(index, axis, 0) for axis in range(1, index.ndim)]
    one = np.concatenate([x[1:].ravel() for x in along])
    other = np.concatenate([x[:-1].ravel() for x in along])
    return np.r_[one, other], np.r_[other, one]


def enzyme_column(cells: int, xp=jnp) -> tuple[jp.SparsePDS, np.ndarray]:
    """Enzyme, substrate, their complex (counted twice) and product, all diffusing."""
    index = np.arange(4 * cells).reshape(4, cells)
    e, s, c, p = index
    near, far = _neighbours(index)

    def rates(t, y, args):
        bind, free, turn = 1e6 * y[0] * y[1], 5000 * y[2], 2.5 * y[2]
        spread = 0.01 * cells**2 * y.ravel()[near]
        return xp.concatenate([bind, bind, free, free, turn, turn, spread])

    x = (np.arange(cells) + 0.5) / cells
    y0 = np.zeros(index.shape)
    y0[:2] = 0.05 * (1 + np.cos(np.pi * x)) + 0.01, np.exp(-20 * (x - 0.7) ** 2)
    src, dst = np.r_[e, s, c, c, c, c, near], np.r_[c, c, e, s, e, p, far]
    return jp.SparsePDS(src, dst, rates), y0


def robertson_plate(side: int) -> tuple[jp.SparsePDS, np.ndarray]:
    """Robertson's three species, diffusing over a square from a patch of the first."""
    index = np.arange(3 * side**2).reshape(3, side, side)
    a, b, c = index.reshape(3, -1)
    near, far = _neighbours(index)

    def rates(t, y, args):
        first, second, third = y.reshape(3, -1)
        reactions = 0.04 * first, 1e4 * second * third, 3e7 * second**2
        return jnp.concatenate([*reactions, 1e-3 * side**2 * y.ravel()[near]])

    x = (np.arange(side) + 0.5) / side
    y0 = np.zeros(index.shape)
    y0[0] = np.exp(-20 * ((x[:, None] - 0.3) ** 2 + (x - 0.6) ** 2))
    return jp.SparsePDS(np.r_[a, b, b, near], np.r_[b, a, c, far], rates), y0
