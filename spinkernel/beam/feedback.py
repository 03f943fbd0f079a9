"""The controller of a fill's feedback, which may be a function of the user's."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.arrays import Floats
from ..model.instruments import PhaseLock, Reading
from ..model.numbers import as_record, checked_array

Controller = Callable[[Reading], Any]


def checked_feedback(feedback: Any) -> Controller | None:
    """A mapping stands for a ``PhaseLock``, and False for none."""
    if isinstance(feedback, Mapping):
        return as_record("feedback", PhaseLock, feedback)
    if feedback is None or feedback is False:
        return None
    if isinstance(feedback, type) or not callable(feedback):
        raise InputError(f"feedback must be PhaseLock(), a function or None, not {feedback!r}")
    return feedback


def for_all_fills(controller: Controller | None, count: int) -> Controller | None:
    """The controller as a function of arrays. A user's own gets one fill's floats at a time."""
    if controller is None or type(controller) is PhaseLock:
        return controller
    memories: list[dict[str, Any]] = [{} for _ in range(count)]

    def one_by_one(reading: Reading) -> Floats:
        changes = np.zeros((2, count))
        for index, memory in enumerate(memories):
            time, phase, error, interval = (float(values[index]) for values in reading[:4])
            answer = controller(Reading(time, phase, error, interval, memory))
            if answer is not None:
                pair = checked_array("the feedback's answer", answer)
                if pair.shape != (2,):
                    raise InputError(
                        "the feedback must return None or two numbers, the changes of frequency "
                        f"(Hz) and phase (rad), not {answer!r}"
                    )
                changes[:, index] = pair
        return changes

    return one_by_one
