"""Which expressions are state-space models, and their terms as src/lanes.h describes them."""

from collections.abc import Sequence
from typing import Any

from ._values import Code

_MOST_STATES = 24  # as in src/lanes.h
_STATES: dict[int, int] = {Code.MATERN12: 1, Code.MATERN32: 2, Code.MATERN52: 3}
_ALLOWED = {*_STATES, Code.LINEAR, Code.CONSTANT, Code.AMPLITUDE, Code.NOISE_CURVE}

Terms = tuple[list[tuple[int, int, int, int]], list[int]]


def may_have_states(leaves: Sequence[Any]) -> bool:
    """A quick test on a kernel's leaves, which most other kernels fail."""
    return all(leaf._code in _ALLOWED or leaf._code == Code.WARP for leaf in leaves)


def state_space_terms(nodes: Sequence[Sequence[int]]) -> Terms:
    """The terms of an expression on one input, and their factors; none if it is no such model."""
    products: list[list[list[int]]] = []  # for each node, its terms' primitives
    for place, (code, left, right, *_) in enumerate(nodes):
        if code == Code.SUM:
            products.append(products[left] + products[right])
        elif code == Code.PRODUCT:
            products.append([a + b for a in products[left] for b in products[right]])
        elif code in _ALLOWED:
            products.append([] if code == Code.NOISE_CURVE else [[place]])
        if len(products) == place or len(products[-1]) > _MOST_STATES:
            return [], []
    terms, factors = [], list[int]()
    for product in products[-1] if products else []:
        codes = [nodes[place][0] for place in product]
        matern, *others = [place for place in product if nodes[place][0] in _STATES] or [-1]
        if others or codes.count(Code.LINEAR) > 1:
            return [], []
        n_states = 1 if matern < 0 else _STATES[nodes[matern][0]]
        terms.append((n_states, matern, len(factors), len(product)))
        factors += product
    return (terms, factors) if sum(term[0] for term in terms) <= _MOST_STATES else ([], [])
