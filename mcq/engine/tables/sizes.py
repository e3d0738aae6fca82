"""The few sizes in which tables come, so that points with different counts share a compile."""


def size_class(count: int, growth: int = 2, smallest: int = 1) -> int:
    """The first of `smallest`, `smallest * growth`, ... that holds `count`."""
    size = smallest
    while size < count:
        size *= growth
    return size
