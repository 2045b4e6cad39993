"""The errors that the promises allow. Any other is a violation: a hard mount waits instead."""
from .history import CRASH, FULL, LAPSE, TIGHT, Event, History

# Seconds for which news of a full disk, or of a lost write-behind queue, may still be on its way.
AFTERMATH = 6.0

OF_A_DEAD_MOUNT = {"ENOTCONN", "ECONNABORTED", "EIO"}
# Locks, the outcome of requests under way, and files that were unlinked while open.
OF_A_LOST_SESSION = {"EIO", "ESTALE"}
# What a program meets when changes that it took for done are undone.
OF_A_LOST_QUEUE = {"EIO", "ESTALE", "ENOENT", "EEXIST", "ENOTEMPTY"}


def note_full_clusters(history: History) -> None:
    """One full chunkserver excuses nothing, unless a mount did find the whole cluster full."""
    refusals = [event.end for event in history.events if event.error == "ENOSPC"]
    for index, window in enumerate(history.windows):
        if window.excuses == TIGHT and any(window.start <= time <= window.end + AFTERMATH
                                           for time in refusals):
            history.windows[index] = window._replace(excuses=FULL)


def is_excused(event: Event, history: History) -> bool:
    def during(excuse: str, grace: float = 0) -> bool:
        return history.during(excuse, event.mount, event.since - grace, event.end)

    if event.error in OF_A_DEAD_MOUNT and during(CRASH):
        return True
    if event.error == "ENOSPC":
        return event.call != "look" and during(FULL, AFTERMATH)
    if history.writebehind and event.error in OF_A_LOST_QUEUE and event.call != "look":
        return during(LAPSE, AFTERMATH) or during(FULL, AFTERMATH)
    if history.writebehind and event.error == "ESTALE" and during(FULL, AFTERMATH):
        return True
    return event.error in OF_A_LOST_SESSION and during(LAPSE)
