"""What a GPU would do for one call, counted in the HLO that XLA has scheduled for it."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_HEADER = re.compile(r"(ENTRY )?%([\w.-]+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%([\w.-]+) = (.*?) ([a-z][a-z-]*)\((.*?)\)(.*)")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_FREE = (
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "copy-done",
    "async-done",
)
_PARTIAL_READS = ("slice", "dynamic-slice", "gather")
_UPDATES = {"dynamic-update-slice": 1, "scatter": 2}  # in place: which operand is written


class Counts(NamedTuple):
    launches: float = 0  # copies included
    syncs: float = 0  # waits for the host
    bytes: float = 0  # read and written, as if there were no cache

    def plus(self, other: "Counts", times: float = 1) -> "Counts":
        return Counts(*(a + times * b for a, b in zip(self, other, strict=True)))


class _Instruction(NamedTuple):
    name: str
    bytes: int  # of its result
    opcode: str
    operands: list[str]
    attributes: str

    def called(self, role: str) -> str:
        return re.findall(role + r"=\{?%([\w.-]+)", self.attributes)[0]


_Computation = dict[str, _Instruction]


def count(hlo: str) -> Counts:
    """A loop of unknown length counts as one round, and a branch as its first arm."""
    computations = dict(_parse(hlo))

    def of(name: str) -> Counts:
        found, own = Counts(), computations[name]
        for one in own.values():
            if one.opcode == "while":
                body = of(one.called("body"))
                if rounds := re.findall(r'"known_trip_count":\{"n":"(\d+)"', one.attributes):
                    found = found.plus(body, int(rounds[0]))
                else:
                    found = found.plus(body).plus(of(one.called("condition"))).plus(Counts(syncs=1))
            elif one.opcode == "conditional":
                found = found.plus(of(one.called("computations?"))).plus(Counts(syncs=1))
            elif one.opcode == "call":
                found = found.plus(of(one.called("to_apply")))
            elif one.opcode == "fusion":
                found = found.plus(Counts(1, 0, _traffic(computations[one.called("calls")])))
            elif one.opcode not in _FREE:
                found = found.plus(
                    Counts(1, 0, one.bytes + sum(own[o].bytes for o in one.operands))
                )
        return found

    return of("ENTRY")


def _parse(hlo: str) -> Iterator[tuple[str, _Computation]]:
    own: _Computation = {}
    for line in hlo.splitlines():
        if header := _HEADER.match(line):
            own = {}
            yield "ENTRY" if header[1] else header[2], own
        elif found := _INSTRUCTION.match(line):
            name, result, opcode, operands, attributes = found.groups()
            size = sum(
                int(bits or 8) // 8 * math.prod(map(int, filter(None, dims.split(","))))
                for bits, dims in _ARRAY.findall(result)
            )
            own[name] = _Instruction(
                name, size, opcode, re.findall(r"%([\w.-]+)", operands), attributes
            )


def _traffic(fusion: _Computation) -> int:
    """The bytes that one launch moves. A slice reads, and an update writes, only its own part."""
    users: dict[str, list[_Instruction]] = {name: [] for name in fusion}
    for one in fusion.values():
        for operand in set(one.operands):
            users[operand].append(one)

    def read(array: _Instruction) -> int:
        return min(array.bytes, sum(read_by(user, array) for user in users[array.name]))

    def read_by(user: _Instruction, array: _Instruction) -> int:
        if user.opcode == "bitcast":
            return read(user) if users[user.name] else user.bytes
        if user.opcode in _PARTIAL_READS and user.operands[0] == array.name:
            return user.bytes
        if user.opcode in _UPDATES and user.operands[0] == array.name:
            return written(user) * (user.opcode == "scatter")
        return array.bytes

    def written(array: _Instruction) -> int:
        if array.opcode in ("tuple", "bitcast"):
            return sum(written(fusion[operand]) for operand in array.operands)
        if array.opcode in _UPDATES:
            return fusion[array.operands[_UPDATES[array.opcode]]].bytes
        return array.bytes

    root = next(reversed(fusion.values()))
    return written(root) + sum(read(one) for one in fusion.values() if one.opcode == "parameter")
