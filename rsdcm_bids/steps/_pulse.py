"""Signs of life from long work."""

import logging
import time

PULSE_SECONDS = 15.0
"""Long work reports this often: enough to show life, little enough for a cluster's log."""

logger = logging.getLogger(__name__)


class Pulse:
    """Says now and then how far the work has come."""

    def __init__(self, label: str) -> None:
        self.label, self.last = label, time.monotonic()
        self.is_long = False

    def __call__(self, progress: str) -> None:
        if time.monotonic() - self.last >= PULSE_SECONDS:
            logger.info("  %s: %s", self.label, progress)
            self.last, self.is_long = time.monotonic(), True
