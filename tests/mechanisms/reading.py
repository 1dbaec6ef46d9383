import jax.numpy as jnp

from jaxpatankar.mechanisms.formats.text.parser import parse
from jaxpatankar.model.build import build_model


def read(text):
    mechanism = parse(text)

    def named(side):
        return {mechanism.species[index]: count for index, count in side.items()}

    return [
        (named(r.reactants), named(r.products), r.constant) for r in mechanism.reactions
    ]


def slopes(system, args=None):
    """dy/dt at the start, by species."""
    y, args = system.filled_in(None, args)
    model = build_model(system.describe(y, args))
    found = model.derivative(jnp.zeros(()), model.packing.pack(y))
    return {name: float(x) for name, x in model.packing.unpack(found).items()}
