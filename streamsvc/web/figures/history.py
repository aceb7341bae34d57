"""A place's figures over time."""

import numpy as np

from streamsvc.web.figures.measures import Columns, Traffic, aligned, levels
from streamsvc.web.figures.question import Question, RunPart
from streamsvc.web.figures.timing import Sampling


def history_of(question: Question, side: RunPart, length_m: float, points: int) -> Columns:
    """A row for each step, also without traffic. No step is shorter than the time between samples."""
    period = side.period
    size, between_samples_us = period.step_for(points), Sampling.of(side.run).step_s * 1e6
    while size * period.pane_us < round(between_samples_us):
        size *= 2
    firsts = np.arange(period.first // size * size, period.stop, size)
    (sums,) = aligned([question.sums(side, question.quantity).by_step(size, side.segments)], "pane")
    traffic = Traffic(sums.at(firsts.tolist()), side.time_of(firsts, firsts + size), length_m)
    times = period.times_of(firsts, firsts + size)
    columns = levels(traffic, question.quantity, question.measure)
    return {"begin_s": times["data_begin_s"], "end_s": times["data_end_s"]} | columns
