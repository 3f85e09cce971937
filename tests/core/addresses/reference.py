"""The evaluation functions in plain Python, on addresses that are not packed."""

from math import inf

from genroutd.core.addresses import chromosome


def packed(steps):
    """Pack a list of (digit, cost) as a chain of routers would."""
    if steps is None:
        return None
    result = b""
    for digit, cost in steps:
        result = chromosome.extend(result, digit, cost)
    return result


def depth(steps):
    return sum(cost for _, cost in steps)


def tree_distance(first, second):
    if first is None or second is None:
        return inf
    common = 0
    while common < min(len(first), len(second)) and first[common][0] == second[common][0]:
        common += 1
    return depth(first[common:]) + depth(second[common:])


def distance(address, destination):
    return min(map(tree_distance, address, destination))


def depth_differences(address, destination):
    return sum(
        inf if ours is None else abs(depth(ours) - depth(theirs))
        for ours, theirs in zip(address, destination, strict=True)
        if theirs is not None
    )


def similarity(first, second):
    return sum(a == b for a, b in zip(first, second, strict=True))
