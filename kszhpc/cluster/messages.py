"""Warnings that only some ranks have reason for. The console is the first rank's alone."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from kszhpc.cluster.world import World

log = logging.getLogger("kszhpc")


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: dict[str, None] = {}

    def emit(self, record: logging.LogRecord) -> None:
        self.texts[record.getMessage()] = None


@contextmanager
def warnings_of_all(world: World) -> Iterator[None]:
    """After the block, the first rank repeats the others' warnings that it did not have itself."""
    collector = _Collector()
    log.addHandler(collector)
    try:
        yield
    finally:
        log.removeHandler(collector)
    first, *others = world.gather(collector.texts)
    if world.is_root:
        for text in dict.fromkeys(text for texts in others for text in texts if text not in first):
            log.warning("%s", text)
