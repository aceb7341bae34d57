"""Each step into the subtotals of its pane, its places and its groups, which `subtotals.py` keeps."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsvc.pipeline import paths, pieces
from streamsvc.pipeline.keys import ABSENT, home, probe, scramble
from streamsvc.pipeline.pieces import NO_LANE, NO_PIECE
from streamsvc.pipeline.places import UNASSIGNED
from streamsvc_models.runtime.jit import Record, kernel, part, prefetch
from streamsvc_models.runtime.records import NO_CLASS

_LARGEST_STEP_COUNT = 2.0**56
FULL_COUNT = 2**62  # no step can take a subtotal from below this to an overflow

_AHEAD, _BLOCK = 12, 256  # rows
_CACHED_SUBTOTALS = 16_000  # more outgrow the nearer caches of the processor
_GROUP_BITS, _SEGMENT_BITS = 10, 23
_U = np.uint64  # as an index, it spares the test for a negative one


@part
def count_of(scaled: float) -> int:
    return math.floor(scaled + 0.5) if abs(scaled) < _LARGEST_STEP_COUNT else 0


@part
def _pane(time_s: float, pane_us: int) -> int:
    return round(time_s * 1e6) // pane_us


@part
def _traffic(duration_s: float, distance_m: float, scales: Any) -> tuple[int, int]:
    """A step's counts of TRAFFIC."""
    return round(duration_s * scales[0]), round(distance_m * 0.001 * scales[1])


@part
def _key(pane: int, segment: int, group: int) -> np.uint64:
    """Of a subtotal without lane and piece. It has only the low bits of the pane."""
    return np.uint64((pane << _SEGMENT_BITS | segment) << _GROUP_BITS | group)


@part
def _add(sums: Any, subtotal: int, k: int, count: int) -> int:
    """Returns the sum's headroom, which is negative once it is full on either side."""
    sums[_U(subtotal), k] += count
    return FULL_COUNT - abs(sums[_U(subtotal), k])


@part
def _fetch(table: Any, subtotal: int) -> None:
    """Subtotals lie all over memory, so they are fetched before they are needed."""
    _, known, _, sums = table
    prefetch(known, subtotal)
    prefetch(sums, subtotal)
    prefetch(sums[:, -1], subtotal)


@part
def _fetch_last(table: Any, steps: Record, row: int, tracks: Record) -> None:
    if row < len(steps):
        _fetch(table, tracks[max(steps[row].slot, 0)].subtotal)


@part
def _fetch_next(
    table: Any, driven: Any, start: int, tracks: Record, membership: Any, pane_us: int, homes: Any
) -> None:
    """Those that the vehicles of the next rows move on to. Without branches, the fetches overlap."""
    times_s, segments, steps, (bounds, members), buckets = (
        driven[0],
        driven[2][0],
        driven[3],
        membership,
        table[0],
    )
    pane, count = _pane(times_s[start], pane_us), 0
    for row in range(max(start, 0), min(start + len(homes), len(steps))):
        slot, class_index = max(steps[row].slot, 0), max(steps[row].class_index, 0)
        homes[_U(count)] = home(buckets, _key(pane, segments[row], members[_U(bounds[class_index])].group))
        count += segments[row] != tracks[slot].segment
    for index in range(count):
        prefetch(buckets, homes[index])
    for index in range(count):
        _fetch(table, buckets[homes[index]])


@part
def _add_usual(
    driven: Any, start: int, tracks: Record, membership: Any, pane_us: int, scales: Any, table: Any,
    count: int, sign: int, homes: Any,
) -> tuple[int, int]:  # fmt: skip
    """Add rows while each goes wholly to its vehicle's last subtotal. Returns the next, and the headroom.

    Nine in ten do. In a small loop of their own, they take half the time.
    """
    times_s, positions_m, (segments, lengths_m, _), steps, distances_m, rates, _ = driven
    (bounds, members), (_, known, _, sums) = membership, table
    pane, pane_time_s, headroom = 0, math.nan, 0
    for row in range(max(start, 0), len(steps)):
        if row % _BLOCK == 0 and count > _CACHED_SUBTOTALS and steps[row].class_index != NO_CLASS:
            _fetch_next(table, driven, row, tracks, membership, pane_us, homes)
        _fetch_last(table, steps, row + _AHEAD, tracks)
        prefetch(steps, row + 4 * _AHEAD)  # the models' core has these and the rates
        prefetch(rates, row + 2 * _AHEAD)
        step, duration_s = steps[row], steps[row].duration_s
        if step.class_index == NO_CLASS or duration_s <= 0 or headroom < 0:
            return row, headroom
        if times_s[row] != pane_time_s:
            pane_time_s, pane = times_s[row], _pane(times_s[row], pane_us)
        track, member = tracks[_U(step.slot)], bounds[_U(step.class_index)]
        last, has_one_group = track.subtotal, member + 1 == bounds[_U(step.class_index + 1)]
        if segments[row] != track.segment or last >= count or not has_one_group:
            return row, headroom
        if known[_U(last)] != _key(pane, track.segment, members[_U(member)].group):
            return row, headroom
        time, distance = _traffic(duration_s, distances_m[row], scales)
        headroom = _add(sums, last, 0, sign * time) | _add(sums, last, 1, sign * distance)
        for k in range(len(scales) - 2):
            headroom |= _add(sums, last, k + 2, sign * count_of(rates[row, k] * duration_s * scales[k + 2]))
        track.to_segment_end_m = lengths_m[row] - positions_m[row]
    return len(steps), headroom


@part
def _find(table: Any, count: int, track: Record, label: tuple[Any, ...]) -> int:
    """Point the track at the subtotal of this label, and begin it if there is none. Returns their number."""
    (buckets, known, labels, sums), (pane, segment, group, lane, piece) = table, label
    key = _key(pane, segment, group) ^ scramble(np.uint64(lane << 32 | piece - NO_PIECE))
    if track.subtotal < count and known[_U(track.subtotal)] == key:
        return count
    bucket = probe(buckets, known, key)
    if buckets[bucket] == ABSENT:
        buckets[bucket], known[count], new = count, key, labels[count]
        new.pane, new.segment, new.group, new.lane, new.piece = label
        for k in range(sums.shape[1]):
            sums[count, k] = 0
        count += 1
    track.subtotal = buckets[bucket]
    return count


@part
def _give(sums: Any, subtotal: int, sign: int, amounts: Any, share: float, left: Any, is_last: bool) -> int:
    """Add a share of the amounts, or all that is left of them. Returns the subtotal's headroom."""
    headroom = 0
    for k in range(len(amounts)):
        portion = left[k] if is_last else int(amounts[k] * share)
        left[k] -= portion
        headroom |= _add(sums, subtotal, k, sign * portion)
    return headroom


@part
def _give_to_pieces(
    table: Any, count: int, track: Record, label: tuple[Any, ...], layout: Any, stretch: Record,
    sign: int, amounts: Any, left: Any,
) -> tuple[int, int]:  # fmt: skip
    """Share a segment's amounts among the stretch's pieces. Returns the count and the headroom."""
    headroom = 0
    for k in range(len(amounts)):
        left[k] = amounts[k]
    for piece in range(stretch.first, stretch.last + 1):
        share = pieces.share_of(layout, stretch, piece)
        time = int(amounts[0] * share)
        is_last = piece == stretch.last or time >= left[0]
        if time or is_last:  # a row without vehicle time would be taken for empty
            count = _find(table, count, track, (*label, np.int64(stretch.lane), np.int64(piece)))
            headroom |= _give(table[3], track.subtotal, sign, amounts, share, left, is_last)
        if is_last:
            break
    return count, headroom


@part
def _take_share(
    member: Record, is_last: bool, traffic: tuple[int, int], step: Record, rates: Any, row: int, scales: Any,
    amounts: Any,
) -> tuple[int, int]:  # fmt: skip
    """Returns the traffic that is left. The last group gets all, so that the groups add up to the step."""
    time, distance = traffic
    amounts[0] = time if is_last else int(time * member.share)
    amounts[1] = distance if is_last else int(distance * member.share)
    duration_s, first = step.duration_s, max(member.column, 0)
    for k in range(len(scales) - 2):
        amounts[k + 2] = count_of(rates[row, first + k] * duration_s * scales[k + 2])
    return time - amounts[0], distance - amounts[1]


@kernel
def attribute(
    driven: Any, start: int, tracks: Record, membership: Any, roads: Any, layout: Any, pane_us: int,
    scales: NDArray[np.float64], table: Any, count: int, room: int, sign: int,
) -> tuple[int, int, int, bool]:  # fmt: skip
    """Add rows from `start` while there is room for subtotals, and in them.

    Returns the next row, the number of subtotals, how many that row may add, and whether one is full.
    `layout` is None without pieces and lanes, whose code is then not even compiled.
    """
    times_s, positions_m, (segments, lengths_m, road_scales), steps, distances_m, rates, ways = driven
    (bounds, members), sums = membership, table[3]
    scratch = np.empty((4, len(scales)), np.int64)
    of_segment, amounts, left, left_of_segment = scratch[:1], scratch[1], scratch[2], scratch[3]
    nodes, parts = np.empty(paths.MOST_SEARCHED, paths.NODE), np.empty(paths.MOST_PARTS, paths.PART)
    stretches = np.empty(paths.MOST_PARTS + 1, pieces.STRETCH)
    homes = np.empty(_BLOCK, np.int64)
    row, headroom = start - 1, 0
    while True:
        row += 1
        if layout is None and headroom >= 0:
            row, headroom = _add_usual(
                driven, row, tracks, membership, pane_us, scales, table, count, sign, homes
            )
        if row == len(steps) or headroom < 0:
            return row, count, 0, headroom < 0
        step = steps[row]
        if step.class_index == NO_CLASS:
            continue
        if layout is not None:
            _fetch_last(table, steps, row + _AHEAD, tracks)
        track, segment, position_m = tracks[step.slot], segments[row], positions_m[row]
        if step.duration_s > 0:
            driven_m, earlier = distances_m[row], 0
            is_placed = UNASSIGNED not in (segment, track.segment) and 0 <= position_m < math.inf
            if segment != track.segment and is_placed:
                stated_m = driven_m * road_scales[row] if len(road_scales) else driven_m
                earlier = paths.split(roads, track, segment, position_m, stated_m, nodes, parts)
            places = earlier + 1
            if layout is not None:
                places = pieces.lay_out(layout, ways[row], segment, parts, earlier, stretches)
            first, stop = bounds[step.class_index], bounds[step.class_index + 1]
            if count + places * (stop - first) >= room:
                return row, count, places * (stop - first), False
            pane, traffic = _pane(times_s[row], pane_us), _traffic(step.duration_s, driven_m, scales)
            for member in range(first, stop):
                traffic = _take_share(
                    members[member], member + 1 == stop, traffic, step, rates, row, scales, amounts
                )
                for k in range(len(scales)):
                    left[k] = amounts[k]
                for index in range(earlier + 1):
                    is_last = index == earlier
                    share, on = (1.0, segment) if is_last else (parts[index].share, parts[index].segment)
                    label = pane, np.int64(on), np.int64(members[member].group)
                    if layout is None:
                        count = _find(table, count, track, (*label, NO_LANE, NO_PIECE))
                        headroom |= _give(sums, track.subtotal, sign, amounts, share, left, is_last)
                    else:  # first to the segment, so that its pieces add up to what it has without them
                        of_segment[:] = 0
                        _give(of_segment, 0, 1, amounts, share, left, is_last)
                        count, least = _give_to_pieces(
                            table, count, track, label, layout, stretches[index], sign, of_segment[0],
                            left_of_segment,
                        )  # fmt: skip
                        headroom |= least
        track.segment, track.to_segment_end_m = segment, lengths_m[row] - position_m
