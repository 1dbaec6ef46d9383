from jaxpatankar.mechanisms.parser import parse


def read(text):
    mechanism = parse(text)

    def named(side):
        return {mechanism.species[index]: count for index, count in side.items()}

    return [
        (named(r.reactants), named(r.products), r.constant) for r in mechanism.reactions
    ]
