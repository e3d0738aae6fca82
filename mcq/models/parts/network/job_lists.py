"""Follows each customer of a large network through linked lists, at a fixed cost a step."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcq.engine.tables import read, write
from mcq.models.parts.rows import numbered, together


class Job(NamedTuple):
    """The customer who moves, with the times at which it..."""

    number: Array
    came: Array  # came to its station,
    began: Array  # began its service there,
    born: Array  # and entered the network or, in a closed one, last left the reference station


class JobLists(NamedTuple):
    """Jobs are numbered from 0. The number after the last is nobody, and takes idle writes."""

    behind: Array  # the next job in the same queue or among the spare ones; then each node's first
    last: Array  # by node: the job at the end of its queue
    served: Array  # by slot of the calendar: the job in that service
    came: Array
    began: Array
    born: Array
    spare: Array  # the first job that is not in the network

    @classmethod
    def empty(cls, jobs: int, nodes: int, slots: int, now: Array) -> Self:
        def table(entries: int, like: Array) -> Array:
            return jnp.zeros((entries, *now.shape), like.dtype)

        zero = jnp.zeros(now.shape, np.int32)
        behind = jnp.minimum(numbered(jobs + 1 + nodes) + 1, jobs) + zero
        times = [table(jobs + 1, now) for _ in range(3)]
        return cls(
            behind, table(nodes, zero), table(slots, zero), times[0], times[1], times[2], zero
        )

    @property
    def nobody(self) -> int:
        return len(self.came) - 1

    def leave(
        self, node: Array, slot: Array, finished: Array, fresh: Array, starts: Array, now: Array
    ) -> tuple["JobLists", Job]:
        """Take the job that has `finished` in `slot`, or a `fresh` one, or else nobody.

        Where a service `starts`, the first in the node's queue takes the slot.
        """
        number = jnp.where(fresh, self.spare, self.nobody)
        number = jnp.where(finished, read(self.served, slot), number)
        born = jnp.where(fresh, now, read(self.born, number))
        job = Job(number, read(self.came, number), read(self.began, number), born)
        line = self.nobody + 1 + node
        called = jnp.where(starts, read(self.behind, line), self.nobody)
        following = read(self.behind, jnp.where(fresh, number, called))
        job, following, called, slot = together(job, following, called, slot)
        return self._replace(
            behind=write(self.behind, jnp.where(starts, line, self.nobody), following),
            served=write(self.served, slot, called),
            began=write(self.began, called, now),
            spare=jnp.where(fresh, following, self.spare),
        ), job

    def join(
        self, job: Job, node: Array, slot: Array, queued: Array, waiting: Array, now: Array
    ) -> "JobLists":
        """Put the job in `slot`, and in the node's queue behind so many `waiting` if `queued`.

        `slot` must be an idle one unless the job's service starts.
        """
        last = read(self.last, node)
        ahead = jnp.where(waiting > 0, last, self.nobody + 1 + node)
        return self._replace(
            behind=write(self.behind, jnp.where(queued, ahead, self.nobody), job.number),
            last=write(self.last, node, jnp.where(queued, job.number, last)),
            served=write(self.served, slot, job.number),
            came=write(self.came, job.number, now),
            began=write(self.began, job.number, now),
            born=write(self.born, job.number, job.born),
        )

    def release(self, job: Job, gone: Array) -> "JobLists":
        """Make the job spare where it is `gone` from the network."""
        behind = write(self.behind, jnp.where(gone, job.number, self.nobody), self.spare)
        return self._replace(behind=behind, spare=jnp.where(gone, job.number, self.spare))
