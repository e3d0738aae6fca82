"""Chooses how to spread a leg over the hardware that is free for it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from mcq.engine import pieces
from mcq.engine.driver import Program, Shape
from mcq.engine.lanes import Lanes
from mcq.engine.protocol import BLOCK

_VECTOR_LANES = 32  # below this, loops are no longer vectorised
_NARROW_TILES = (64, 32, 8, 4)  # 16 lanes are no quicker than 32
_WORTH_A_COMPILE = 1 << 28  # lane-steps saved on one core: about half a second
_CLEAR_GAIN = 1.25
# Estimates for a GPU, in steps of M/M/1 on one core: a step of a whole tile, and taking one lane
# to the device and back.
GPU_STEP_TIME, GPU_TRANSFER_TIME = 512, 128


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


def on_gpus(lanes: Lanes, shape: Shape, blocks: int, cost: float, tiles: float) -> Spread:
    """As `on_threads`, for lanes whose share of the devices is so many `tiles`."""
    count, room = lanes.keys.size, tiles * shape.lanes
    cut = min(gpu_pieces(lanes.program, count, blocks), int(room / count))
    if cut <= pieces.PASSES:
        return Spread(shape, 1, GPU_STEP_TIME * max(count / room, 1))
    return Spread(shape, cut, GPU_STEP_TIME * pieces.PASSES / cut)


def gpu_pieces(program: Program, lanes: int, blocks: int) -> int:
    """The pieces at which a GPU spends as long on moving lanes as on running them."""
    balanced = math.sqrt(blocks * BLOCK * GPU_STEP_TIME / (lanes * GPU_TRANSFER_TIME))
    return max(min(int(balanced), pieces.most_pieces(program, blocks)), 1)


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
