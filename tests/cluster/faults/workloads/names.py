"""Small trees in which one writer creates, links, renames and removes, and sets attributes.

A state maps each path to a text. The first letter of a name is its type: file, directory or
symlink. No text is used twice, so a change that is lost or made twice shows.
"""
import contextlib
import errno
import os
import stat
from typing import Any, Callable, Iterator, Optional, Sequence

from ..actor import AUDITOR, Actor, write_all
from ..history import CLOSED, Event, History, Violation
from ..timeline import Timeline, discarded_at, looks
from .base import Role, Workload

FOLDERS = ("dx", "dy")
ANCHOR = "anchor"  # a file whose attributes change, and whose fsync covers the whole tree
XATTR = "user.note"
DIRECTORY = "directory"

State = dict[str, str]
Change = dict[str, Optional[str]]  # None removes the path


def after(state: State, change: Change) -> State:
    return {path: text for path, text in {**state, **change}.items() if text is not None}


def list_folder(actor: Actor, path: str) -> Optional[list[str]]:
    try:
        fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY, dir_fd=actor.root)
    except FileNotFoundError:
        return None
    try:
        return os.listdir(fd)
    finally:
        os.close(fd)


def remove(actor: Actor, path: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        try:
            os.unlink(path, dir_fd=actor.root)
        except IsADirectoryError:
            for name in list_folder(actor, path) or []:
                remove(actor, f"{path}/{name}")
            os.rmdir(path, dir_fd=actor.root)


class Tree:
    """The writer of one subject."""

    def __init__(self, actor: Actor, subject: str) -> None:
        self.actor = actor
        self.subject = subject
        self.state: State = {}

    def grow(self) -> None:
        actor = self.actor
        for folder in ".", *FOLDERS:
            self.mkdir(folder)
        with actor.opened(self.subject, self.path(ANCHOR), os.O_RDWR | os.O_CREAT,
                          {"mode": "644"}) as anchor:
            for _ in range(actor.random.randrange(10, 60)):
                if not actor.rest(0.015):
                    break
                self.step(anchor)
            actor.fsync(self.subject, anchor)

    def step(self, anchor: int) -> None:
        random, root = self.actor.random, self.actor.root
        kind = random.choice("ffffds")
        old, new = (f"{random.choice(FOLDERS)}/{kind}{random.randrange(3)}" for _ in range(2))
        text, roll = self.actor.unique(), random.random()
        both = {"src_dir_fd": root, "dst_dir_fd": root}
        if roll < 0.05:
            self.actor.fsync(self.subject, anchor)
        elif roll < 0.10:
            mode = random.randrange(0o1000)
            self.do("fchmod", lambda: os.fchmod(anchor, mode), {"mode": f"{mode:o}"})
        elif roll < 0.15:
            self.do("setxattr", lambda: os.setxattr(anchor, XATTR, text.encode()), {"xattr": text})
        elif old not in self.state:
            self.create(old, kind, text)
        elif roll < 0.3 or old == new or (kind != "d" and self.state[old] == self.state.get(new)):
            unlink = os.rmdir if kind == "d" else os.unlink
            self.do("remove", lambda: unlink(self.path(old), dir_fd=root), {old: None})
        elif roll < 0.45 and kind == "f" and new not in self.state:
            self.do("link", lambda: os.link(self.path(old), self.path(new), **both),
                    {new: self.state[old]})
        else:
            self.do("rename", lambda: os.rename(self.path(old), self.path(new), **both),
                    {old: None, new: self.state[old]})

    def create(self, name: str, kind: str, text: str) -> None:
        actor = self.actor
        if kind == "d":
            self.mkdir(name)
        elif kind == "s":
            self.do("symlink", lambda: os.symlink(text, self.path(name), dir_fd=actor.root),
                    {name: text})
        else:
            with actor.opened(self.subject, self.path(name), os.O_WRONLY | os.O_CREAT | os.O_EXCL,
                              {name: ""}) as fd:
                self.do("write", lambda: write_all(fd, text.encode(), 0), {name: text}, promise="")

    def mkdir(self, name: str) -> None:
        self.do("mkdir", lambda: os.mkdir(self.path(name), dir_fd=self.actor.root),
                {name: DIRECTORY})

    def do(self, call: str, action: Callable[[], Any], change: Change,
           promise: str = CLOSED) -> None:
        self.actor.call(self.subject, call, action, change, promise)
        self.state = after(self.state, change)

    def path(self, name: str) -> str:
        return os.path.normpath(f"{self.subject}/{name}")


class Names(Workload):
    name = "names"
    reads_own_mount = False  # there, a write shows before it is closed, and may yet be lost

    def roles(self) -> dict[str, Role]:
        return {"renamer": lambda actor: Tree(actor, self.begin_subject(actor, remove)).grow(),
                "tree-reader": self.reader}

    def observe(self, actor: Actor, subject: str) -> Any:
        seen: Change = {}
        for folder in ".", *FOLDERS:
            names = list_folder(actor, f"{subject}/{folder}")
            seen[folder] = None if names is None else DIRECTORY
            for name in set(names or []) - {ANCHOR, *FOLDERS}:
                seen[f"{folder}/{name}"] = self.text_of(actor, f"{subject}/{folder}/{name}")
        with contextlib.suppress(FileNotFoundError), contextlib.ExitStack() as stack:
            fd = os.open(f"{subject}/{ANCHOR}", os.O_RDONLY, dir_fd=actor.root)
            stack.callback(os.close, fd)
            seen["mode"] = f"{stat.S_IMODE(os.fstat(fd).st_mode):o}"
            try:
                seen["xattr"] = os.getxattr(fd, XATTR).decode(errors="replace")
            except OSError as error:
                if error.errno != errno.ENODATA:
                    raise
        return after({}, seen)

    def text_of(self, actor: Actor, path: str) -> Optional[str]:
        kind = os.path.basename(path)[0]
        with contextlib.suppress(FileNotFoundError):
            if kind == "s":
                return os.readlink(path, dir_fd=actor.root)
            if kind == "d":
                return DIRECTORY if stat.S_ISDIR(os.stat(path, dir_fd=actor.root).st_mode) else "?"
            if (data := actor.read(path)) is not None:
                return data.decode(errors="replace")
        return None

    def check(self, events: Sequence[Event], history: History) -> Iterator[Violation]:
        timeline = Timeline(events, history)
        states: list[State] = [{}]
        for event in timeline.changes:
            states.append(after(states[-1], event.change))
        doubtful = timeline.changes[timeline.synced:] if timeline.may_have_gaps else []
        unknown = {path for event in doubtful for path in event.change}
        discarded = discarded_at(events)
        for look in looks(events):
            allowed = [states[k] for k in timeline.states_for(look)]
            if look.result in allowed:
                continue
            allowed += [{}] if look.end > discarded else []
            for path in sorted(set(look.result).union(*allowed) - unknown):
                text, texts = look.result.get(path), {state.get(path) for state in allowed}
                if text not in texts:
                    yield Violation(f"{path} is {text!r}, not one of {texts}", look)
                    break
            else:
                if look.actor.startswith(AUDITOR) and not doubtful and look.end < discarded:
                    yield Violation("the tree is not what any prefix of its changes gives", look)
