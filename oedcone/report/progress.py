"""Progress display, time limits and Ctrl-C for one solve."""

import math
import numbers
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from oedcone.core.arguments import check_count
from oedcone.errors import SpecificationError
from oedcone.report.certificate import percent
from oedcone.solvers.base import Control

QUIET_SECONDS = 2.0


def check_tol(tol: Any) -> float:
    if not isinstance(tol, numbers.Real) or not 0 < float(tol) < 1:
        raise SpecificationError(f"tol must lie between 0 and 1: got {tol!r}.")
    return float(tol)


class _Bar:
    """A status line that appears once a solve has lasted `delay` seconds."""

    def __init__(self, delay: float) -> None:
        self.delay, self.bar = delay, None

    def __call__(self, row: dict[str, Any]) -> None:
        if self.bar is None and row["seconds"] >= self.delay:
            from tqdm import tqdm

            self.bar = tqdm(bar_format="{desc}", leave=False, mininterval=0.2)
        if self.bar is not None:
            status = f"value {row['value']:.7g}, efficiency ≥ {percent(row['efficiency_bound'])}"
            self.bar.set_description_str(f"{row['seconds']:.0f} s: {status}", refresh=False)
            self.bar.update()

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


@contextmanager
def running(tol: Any, time_limit: Any, seed: Any, progress: Any) -> Iterator[Control]:
    """A Run whose solver stops at the first Ctrl-C. A second one raises as usual."""
    check_count("seed", seed)
    if time_limit is not None and not (
        isinstance(time_limit, numbers.Real) and float(time_limit) >= 0
    ):
        raise SpecificationError(f"time_limit must be a number of seconds: got {time_limit!r}.")
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise SpecificationError(f"progress must be True, False or a function: got {progress!r}.")
    deadline = math.inf if time_limit is None else time.perf_counter() + float(time_limit)
    control = Control(check_tol(tol), int(seed), deadline, progress if callable(progress) else None)
    with ExitStack() as stack:
        prediction_regions = "ipykernel" in sys.modules or (
            sys.stderr is not None and sys.stderr.isatty()
        )
        if progress is True or (progress is None and prediction_regions):
            control.report = bar = _Bar(0.0 if progress else QUIET_SECONDS)
            stack.callback(bar.close)
        usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if usual and threading.current_thread() is threading.main_thread():

            def interrupt(*_: object) -> None:
                signal.signal(signal.SIGINT, signal.default_int_handler)
                control.interrupt.set()

            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, interrupt))
        yield control
