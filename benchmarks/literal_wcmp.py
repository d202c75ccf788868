"""Algorithms 1, 2 and 4 of the WCMP paper, step by step as printed.

It is the baseline for speed, and the reference for `--algorithm wcmp` in the tests.
"""

import math
import time


def oversubscription(group: list[int], reduced: list[int]) -> float:
    total, size = sum(group), sum(reduced)
    return max(y * total / (x * size) for x, y in zip(group, reduced, strict=True))


def choose_port_to_update(group: list[int], reduced: list[int]) -> int:
    total, size = sum(group), sum(reduced)
    least, index = math.inf, -1
    for port in range(len(group)):
        oversub = (reduced[port] + 1) * total / ((size + 1) * group[port])
        if least > oversub:
            least, index = oversub, port
    return index


def reduce_group(group: list[int], limit: float) -> list[int]:
    reduced, total = [1] * len(group), sum(group)
    while oversubscription(group, reduced) > limit:
        reduced[choose_port_to_update(group, reduced)] += 1
        if sum(reduced) >= total:
            return group
    return reduced


def fit_table(groups: list[list[int]], size: int, seconds: float = math.inf) -> list[list[int]]:
    """Raises TimeoutError after `seconds`."""
    deadline = time.monotonic() + seconds
    largest_first = sorted(range(len(groups)), key=lambda index: -sum(groups[index]))
    reduced, used, thousandths = list(groups), sum(map(sum, groups)), 1002
    while used > size:
        for index in largest_first:
            used -= sum(reduced[index])
            reduced[index] = reduce_group(groups[index], thousandths / 1000)
            used += sum(reduced[index])
            if used <= size:
                break
            if time.monotonic() > deadline:
                raise TimeoutError
        thousandths += 1
    return reduced
