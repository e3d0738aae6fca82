"""Chooses how to spread a leg over the hardware that is free for it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from mcq.engine import pieces
from mcq.engine.driver import Shape
from mcq.engine.lanes import Lanes
from mcq.engine.protocol import BLOCK

_VECTOR_LANES = 32  # below this, loops are no longer vectorised
_NARROW_TILES = (64, 32, 8, 4)  # 16 lanes are no quicker than 32
_WORTH_A_COMPILE = 1 << 28  # lane-steps saved on one core: about half a second
_CLEAR_GAIN = 1.25


class Spread(NamedTuple):
    shape: Shape
    pieces: int  # see engine.pieces
    step_time: float  # of all the lanes, in the time that a core needs for one lane's step


def on_threads(lanes: Lanes, shape: Shape, blocks: int, cost: float, threads: float) -> Spread:
    """The usual tiles, unless narrower ones or pieces would clearly be quicker.

    Args:
        lanes: those that are to run.
        shape: their usual tile.
        blocks: how many they have yet to run.
        cost: of a step, relative to one of M/M/1.
        threads: their share of the machine's, which need not be whole.
    """
    usual = _in_tiles(lanes.keys.size, shape, threads)
    best = min(_alternatives(lanes, shape, blocks, threads), key=_step_time, default=usual)
    saved = (usual.step_time - best.step_time) * blocks * BLOCK * cost
    clear = best.step_time * _CLEAR_GAIN < usual.step_time and saved > _WORTH_A_COMPILE
    return best if clear else usual


def _alternatives(lanes: Lanes, shape: Shape, blocks: int, threads: float) -> Iterator[Spread]:
    count = lanes.keys.size
    for width in _NARROW_TILES:
        if width < shape.lanes and (count < shape.lanes or count < shape.lanes * threads):
            yield _in_tiles(count, replace(shape, lanes=width, copies=1), threads)
    wide = replace(shape, lanes=_NARROW_TILES[0], copies=1, staggered=True)
    tiles = max(round(threads), 1)
    cut = min(tiles * wide.lanes // count, pieces.most_pieces(lanes.program, blocks))
    if cut > 1:
        step_time = _in_tiles(count * cut, wide, threads).step_time * pieces.PASSES / cut
        # Pieces often need one pass only, and so win a tie.
        yield Spread(wide, cut, step_time / _CLEAR_GAIN)


def _in_tiles(count: int, shape: Shape, threads: float) -> Spread:
    tiles = math.ceil(count / shape.lanes)
    rounds = math.ceil(tiles / round(threads)) if threads >= 1 else tiles / threads
    # As measured: 8 lanes take about two thirds of the time of 32, and 4 lanes half.
    width = shape.lanes if shape.lanes >= _VECTOR_LANES else min(12 + shape.lanes, _VECTOR_LANES)
    return Spread(shape, 1, rounds * width)


def _step_time(spread: Spread) -> float:
    return spread.step_time
