"""Multiplying out a traced function, so that each entry is a sum of terms.

The idea is that of Fages, Gay and Soliman (Theor. Comput. Sci. 599, 2015). Here a whole
array is expanded at once. Wherever no rule applies, or a sum would get too long, the
function's own result becomes an atom, so the sums always equal what it gives.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, dtypes
from jax.typing import ArrayLike

from ... import _backend
from ..._backend import JaxprEqn, ShapedArray, Tracer, Var
from ..._cache.digest import digest_of
from ..passes import folding
from ..passes.driver import Pass
from ..passes.primitives import Trait, has
from ..passes.tracked import Sign
from . import products
from .products import Value
from .sums import Sums
from .terms import ONE, Terms, atoms, identities, key_of_text, looked_up, mixed

_SIGNS = {"add": (1, 1), "add_any": (1, 1), "sub": (1, -1), "neg": (-1,)}
_SIGNS_OF_UPDATES = {"scatter": 1, "scatter-add": 1, "scatter-sub": -1}


def _is_real(dtype: np.dtype) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.floating))


class Expansion(Pass[Value]):
    """Evaluates a flat jaxpr, and with it the products that its `terms` need."""

    def __init__(self, dtype: np.dtype) -> None:
        self.terms, self._count = Terms(dtype), 0
        self._computed: list[Value] = []
        self._calls: dict[bytes, list[tuple[JaxprEqn, np.ndarray]]] = {}

    def input(
        self,
        array: ArrayLike,
        sign: Sign | np.ndarray,
        varies: bool = True,
        factors: np.ndarray | int = 0,
    ) -> Value:
        """An array whose entries are like no others. The rest is as in `TERM`."""
        found = atoms(self._new_keys(np.size(array)), sign, varies)
        found["factors"] = factors
        return Value(array, self.terms.add(array, found))

    def _new_keys(self, count: int) -> np.ndarray:
        self._count += count
        return mixed(np.arange(self._count - count, self._count))

    def constant(self, array: ArrayLike, aval: ShapedArray) -> Value:
        kinds = jnp.floating, jnp.integer, bool
        is_number = any(jnp.issubdtype(aval.dtype, kind) for kind in kinds)
        if isinstance(array, Tracer) or not is_number:
            return self.input(array, Sign.FIXED, varies=False)
        known = np.asarray(array, aval.dtype)
        if not np.isfinite(flat := known.astype(float).ravel()).all():
            keys = mixed(key_of_text("number"), flat.view(np.uint64))
            return Value(known, self.terms.add(known, atoms(keys, Sign.ANY, False)))
        return Value(known, Sums.single(np.full(len(flat), ONE), flat), known)

    def within(self, eqn: JaxprEqn) -> None:
        return None

    def apply(self, eqn: JaxprEqn, operands: list[Value]) -> list[Value]:
        avals = list(map(_backend.shaped, eqn.outvars))
        known = [x.known for x in operands if x.known is not None]
        has_keys = any(jnp.issubdtype(x.dtype, dtypes.extended) for x in avals)
        if len(known) == len(operands) and not (eqn.effects or has_keys):
            return list(map(self.constant, folding.fold(eqn, known), avals))
        arrays = _backend.bind(eqn, [x.array for x in operands])
        found = self._moved(eqn, operands)
        has_entries = all(_backend.shaped(x).size for x in (*eqn.invars, *eqn.outvars))
        if found is None and len(arrays) == 1 and has_entries:
            (out,) = arrays
            sums = self._arithmetic(eqn, operands, out) if _is_real(out.dtype) else None
            if sums is None and has(eqn, Trait.ENTRYWISE):
                sums = self._function(eqn, operands, out)
            found = sums and [sums]
        results = list(map(Value, arrays, found or self._opaque(eqn, operands, arrays)))
        if not has(eqn, Trait.MOVES):
            self._computed += (x for x in results if x.sums.counts.max(initial=0) > 1)
        return results

    def as_computed(self, sums: Sums) -> Sums:
        """The same sums, with one term for each that the function itself works out.

        That has the rounding which its author meant, as where 1 - f is exactly zero.
        """
        if not (missing := sums.counts > 1).any():
            return sums
        wanted, parts, rows = self.terms.wholes(sums), [sums], np.arange(len(missing))
        for x in self._computed:
            if not np.isin(x.sums.counts, sums.counts[missing]).any():
                continue
            own = self.terms.wholes(x.sums)
            places, is_there = looked_up(wanted["key"], own["key"])
            if (hits := missing & is_there).any():
                added, places = self.terms.add(x.array, own), places[hits]
                ratios = wanted["scale"][hits] / own["scale"][places]
                rows[hits] = sum(len(x.counts) for x in parts) + np.arange(hits.sum())
                parts.append(added.picked(places)._replace(coefficients=ratios))
                missing &= ~hits
        return Sums.stacked(parts).picked(rows)

    def _moved(self, eqn: JaxprEqn, operands: list[Value]) -> list[Sums] | None:
        count = folding.moved_operands(eqn)
        data, known = operands[:count], (x.known for x in operands[count:])
        indices = [x for x in known if x is not None]
        if not count or count + len(indices) < len(operands):
            return None
        folding.require_in_bounds(eqn, data[0].shape, indices)
        places = folding.origins(eqn, [x.shape for x in data], indices)
        if any((x < 0).any() for x in places):
            return None
        return [products.picked(self.terms, data, x.ravel()) for x in places]

    def _arithmetic(
        self, eqn: JaxprEqn, operands: list[Value], out: Array
    ) -> Sums | None:
        terms, (x, *rest) = self.terms, operands
        match name := _backend.name_of(eqn):
            case "add" | "add_any" | "sub" | "neg":
                parts = (
                    products.picked(terms, [x], x.stretched(out.shape))
                    for x in operands
                )
                return Sums.added(list(parts), _SIGNS[name])
            case "mul":
                places = [x.stretched(out.shape) for x in operands]
                return products.multiplied(terms, operands, places, out)
            case "div":
                return products.divided(terms, x, rest[0], out)
            case "square" | "integer_pow":
                return products.raised(terms, x, eqn.params.get("y", 2), out)
            case "pow" if (exponents := rest[0].known) is not None:
                return products.raised(terms, x, exponents, out)
            case "reduce_prod":
                return products.multiplied_along(terms, x, eqn.params["axes"], out)
            case "dot_general":
                return products.dot(terms, eqn, operands, out.size)
            case "select_n":
                return self._selected(x, rest, out)
            case "convert_element_type":
                if (dtype := _backend.shaped(eqn.invars[0]).dtype) == jnp.bool_:
                    return terms.add(out, products.gates(terms, x, True))
                is_exact = _is_real(dtype) and dtype.itemsize <= out.dtype.itemsize
                return x.sums if is_exact else None
            case "reduce_sum":
                own = np.arange(out.size).reshape(out.shape)
                rows = np.broadcast_to(np.expand_dims(own, eqn.params["axes"]), x.shape)
                return x.sums.mapped(out.size, rows.ravel(), x.places.ravel())
            case "cumsum":
                return _accumulated(x, eqn.params["axis"], eqn.params["reverse"])
        return _scattered(eqn, *operands) if name in _SIGNS_OF_UPDATES else None

    def _selected(self, which: Value, cases: list[Value], out: Array) -> Sums | None:
        if which.known is not None:
            chosen = which.known.ravel()[which.stretched(out.shape)].astype(int)
            first = out.size * chosen.clip(0, len(cases) - 1)
            return products.picked(self.terms, cases, first + np.arange(out.size))
        if jnp.result_type(which.array) != jnp.bool_ or len(cases) != 2:
            return None
        pairs = zip((False, True), cases)
        no, yes = (products.gated(self.terms, which, *pair) for pair in pairs)
        return no and yes and Sums.added([no, yes], (1, 1))

    def _function(self, eqn: JaxprEqn, operands: list[Value], out: Array) -> Sums:
        """Atoms that are equal wherever one function has equal operands."""
        name, hints = _backend.name_of(eqn), ("weak_type", "sharding")
        params = {key: x for key, x in eqn.params.items() if key not in hints}
        given = [self.terms.wholes(x.sums)[x.stretched(out.shape)] for x in operands]
        keys = mixed(key_of_text(f"{name}{params}{out.dtype}"), *map(identities, given))
        varies = np.any([x["varies"] for x in given], 0)
        given = given[:1] if name == "pow" else given
        signs = np.array([x["sign"] * (x["scale"] >= 0) for x in given])
        sign = np.where(varies, Sign.ANY, Sign.FIXED)
        if has(eqn, Trait.NON_NEGATIVE):
            sign = Sign.NON_NEGATIVE
        elif name == "max":
            sign = np.maximum(sign, signs.max(0))
        elif has(eqn, Trait.SIGN_OF_FIRST | Trait.KEEPS_SIGN | Trait.SIGMOID):
            sign = signs.min(0)
        found = atoms(keys, sign, varies)
        if has(eqn, Trait.KEEPS_ZERO) and eqn.params.get("y", 1) > 0:
            # Zero has every factor, so max(y, 0) has those of y.
            join = np.bitwise_or if name == "min" else np.bitwise_and
            found["factors"] = join.reduce([x["factors"] for x in given])
        return self.terms.add(out, found)

    def _opaque(
        self, eqn: JaxprEqn, operands: list[Value], arrays: list[Array]
    ) -> list[Sums]:
        """Likewise for any other equation, whose operands must be equal as a whole."""
        given = [self.terms.wholes(x.sums) for x in operands]
        label = b"".join(identities(x).tobytes() for x in given)
        calls = self._calls.setdefault(_backend.name_of(eqn).encode() + label, [])
        key = next((key for other, key in calls if _are_alike(eqn, other)), None)
        if key is None:
            calls.append((eqn, key := self._new_keys(1)))
        varies = any(x["varies"].any() for x in given)
        sign = Sign.ANY if varies else Sign.FIXED
        keys = (
            mixed(key, np.array([k]), np.arange(x.size)) for k, x in enumerate(arrays)
        )
        return [
            self.terms.add(x, atoms(own, sign, varies)) for x, own in zip(arrays, keys)
        ]


def _accumulated(x: Value, axis: int, reverse: bool) -> Sums | None:
    lines = np.moveaxis(x.places, axis, -1)
    if not products.fits(len(x.sums.terms) * lines.shape[-1] // 2, lines.size):
        return None
    rows, columns = (np.triu_indices if reverse else np.tril_indices)(lines.shape[-1])
    return x.sums.mapped(
        lines.size, lines[..., rows].ravel(), lines[..., columns].ravel()
    )


def _scattered(eqn: JaxprEqn, x: Value, indices: Value, updates: Value) -> Sums | None:
    name, every = _backend.name_of(eqn), x.places.ravel()
    if indices.known is None or (name == "scatter" and eqn.params["update_jaxpr"]):
        return None
    places = folding.targets(eqn, x.shape, indices.known, updates.shape)
    hits = np.flatnonzero(places >= 0)
    if name == "scatter":
        every[places[hits]] = len(every) + hits
        return Sums.stacked([x.sums, updates.sums]).picked(every)
    added = updates.sums.mapped(len(every), places[hits], hits)
    return Sums.added([x.sums, added], (1, _SIGNS_OF_UPDATES[name]))


def _are_alike(a: JaxprEqn, b: JaxprEqn) -> bool:
    def digest(eqn: JaxprEqn) -> bytes | None:
        inputs = [Var(x.aval) for x in eqn.invars]
        own = eqn.replace(invars=[*inputs])
        return digest_of(_backend.assembled({}, inputs, [own], own.outvars))

    return (found := digest(a)) is not None and found == digest(b)
