"""Who gets which message in the embedded broker. The cost of one does not grow with the other clients."""

import math
import time
from bisect import bisect_left, insort
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Protocol

from streamsvc.transport.packets import Message
from streamsvc.transport.parsing import Options

MOST_FILTER_LEVELS = 32  # each takes a branch of the tree
MOST_RETAINED = 200_000
MOST_RETAINED_BYTES = 1 << 28


def is_filter(text: str) -> bool:
    levels = text.split("/")
    plain = all(level in ("+", "#") or not {"+", "#"} & set(level) for level in levels)
    return bool(text) and plain and "#" not in levels[:-1] and len(levels) <= MOST_FILTER_LEVELS


def matches(topic_filter: str, topic: str) -> bool:
    wanted, levels = topic_filter.split("/"), topic.split("/")
    if topic.startswith("$") and wanted[0] in ("+", "#"):
        return False
    if wanted[-1] == "#":
        wanted, levels = wanted[:-1], levels[: len(wanted) - 1]
    return len(wanted) == len(levels) and all(
        want in ("+", level) for want, level in zip(wanted, levels, strict=True)
    )


class Subscriber(Protocol):
    client_id: str

    def deliver(self, message: Message, retain: bool) -> None: ...


@dataclass(slots=True)
class Branch:
    """The filters that begin with the same levels."""

    subscribers: dict[Subscriber, Options] = field(default_factory=dict)  # of the filter that ends here
    branches: dict[str, "Branch"] = field(default_factory=dict)  # by the next level

    def remove(self, subscriber: Subscriber, levels: list[str]) -> None:
        if not levels:
            del self.subscribers[subscriber]
            return
        branch = self.branches[levels[0]]
        branch.remove(subscriber, levels[1:])
        if not branch.subscribers and not branch.branches:
            del self.branches[levels[0]]

    def collect(self, levels: list[str], depth: int, found: list["Branch"]) -> None:
        """Adds the filters from here on that match a topic's levels."""
        wildcards_match = depth or not levels[0].startswith("$")
        if wildcards_match and (branch := self.branches.get("#")):
            found.append(branch)
        if depth == len(levels):
            found.append(self)
            return
        if branch := self.branches.get(levels[depth]):
            branch.collect(levels, depth + 1, found)
        if wildcards_match and (branch := self.branches.get("+")):
            branch.collect(levels, depth + 1, found)


class Retained:
    """When there is no more room, the messages that have gone longest without an update make way."""

    def __init__(self) -> None:
        self._messages: dict[str, tuple[float, Message]] = {}  # each with when it came, the oldest first
        self._topics: list[str] = []  # sorted, so that a filter need look only at those that begin like it
        self._bytes = 0

    def put(self, message: Message) -> None:
        if earlier := self._messages.pop(message.topic, None):
            self._bytes -= _size_bytes(earlier[1])
        else:
            insort(self._topics, message.topic)
        self._messages[message.topic] = time.monotonic(), message
        self._bytes += _size_bytes(message)
        if not message.payload:
            self._forget(message.topic)
        while len(self._messages) > MOST_RETAINED or self._bytes > MOST_RETAINED_BYTES:
            self._forget(next(iter(self._messages)))

    def matching(self, topic_filter: str) -> Iterator[Message]:
        start = topic_filter.partition("+")[0].removesuffix("#").removesuffix("/")
        end = bisect_left(self._topics, start + "0") if start else None  # "0" follows "/"
        near = self._topics[bisect_left(self._topics, start) : end]
        found = [self._messages[topic] for topic in near if matches(topic_filter, topic)]
        for came_at, message in sorted(found, key=lambda each: each[0]):
            if message.expiry_s is None:
                yield message
            elif (left_s := message.expiry_s - (time.monotonic() - came_at)) > 0:
                yield message._replace(expiry_s=math.ceil(left_s))
            else:
                self._forget(message.topic)

    def _forget(self, topic: str) -> None:
        self._bytes -= _size_bytes(self._messages.pop(topic)[1])
        del self._topics[bisect_left(self._topics, topic)]


def _size_bytes(message: Message) -> int:
    return len(message.topic) + len(message.payload) + len(message.sender) + len(message.properties)


class Router:
    def __init__(self) -> None:
        self.filters = Branch()
        self._retained = Retained()

    def subscribe(self, subscriber: Subscriber, topic_filter: str, options: Options) -> None:
        branch = self.filters
        for level in topic_filter.split("/"):
            branch = branch.branches.setdefault(level, Branch())
        branch.subscribers[subscriber] = options

    def unsubscribe(self, subscriber: Subscriber, topic_filter: str) -> None:
        self.filters.remove(subscriber, topic_filter.split("/"))

    def send_retained(self, subscriber: Subscriber, topic_filter: str, options: Options) -> None:
        for message in self._retained.matching(topic_filter):
            if _wants(subscriber, options, message):
                subscriber.deliver(message, retain=True)

    def route(self, message: Message) -> None:
        if message.retain:
            self._retained.put(message)
        found: list[Branch] = []
        self.filters.collect(message.topic.split("/"), 0, found)
        keeps_flag: dict[Subscriber, bool] = {}  # one copy each, however many of its filters match
        for branch in found:
            for subscriber, options in branch.subscribers.items():
                if _wants(subscriber, options, message):
                    keeps_flag[subscriber] = keeps_flag.get(subscriber) or options.retain_as_published
        for subscriber, keeps in keeps_flag.items():
            subscriber.deliver(message, retain=message.retain and keeps)


def _wants(subscriber: Subscriber, options: Options, message: Message) -> bool:
    return not (options.no_local and message.sender == subscriber.client_id)
