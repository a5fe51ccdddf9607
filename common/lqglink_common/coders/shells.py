"""A bijection from integer vectors to 1, 2, 3, … that respects the infinity norm.

The cube of radius n holds (2n + 1)^r vectors. Those on its surface are numbered after all that
lie inside it, in lexicographic order.
"""

from collections.abc import Sequence


def shell_number(vector: Sequence[int]) -> int:
    radius = max(map(abs, vector), default=0)
    if radius == 0:
        return 1
    number = (2 * radius - 1) ** len(vector) + 1
    on_surface = False
    for place, value in enumerate(vector, start=1):
        after_edge, after_inner = _completions(radius, len(vector) - place, on_surface)
        if value > -radius:
            number += after_edge + (value + radius - 1) * after_inner
        on_surface = on_surface or abs(value) == radius
    return number


def shell_vector(number: int, width: int) -> list[int]:
    if number == 1:
        return [0] * width
    radius = (_integer_root(number - 1, width) + 1) // 2
    offset = number - (2 * radius - 1) ** width - 1
    vector: list[int] = []
    on_surface = False
    for remaining in reversed(range(width)):
        after_edge, after_inner = _completions(radius, remaining, on_surface)
        value = -radius
        if offset >= after_edge:
            offset -= after_edge
            passed = min(offset // after_inner, 2 * radius - 1) if after_inner else 2 * radius - 1
            offset -= passed * after_inner
            value += passed + 1
        vector.append(value)
        on_surface = on_surface or abs(value) == radius
    return vector


def _completions(radius: int, remaining: int, on_surface: bool) -> tuple[int, int]:
    """The ways to finish a surface vector after a value of ±radius, and after any other."""
    everything = (2 * radius + 1) ** remaining
    return everything, everything if on_surface else everything - (2 * radius - 1) ** remaining


def _integer_root(value: int, degree: int) -> int:
    root = 0
    for bit in reversed(range(value.bit_length() // degree + 1)):
        if (root | 1 << bit) ** degree <= value:
            root |= 1 << bit
    return root
