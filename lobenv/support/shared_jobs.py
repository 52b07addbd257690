"""Sharing a short job among threads.

A step of a few thousand envs takes about as long as waking a thread. So the job is cut into chunks that any thread
may claim, the caller never waits for a helper to arrive, and a helper that has run out of chunks stays awake in
compiled code for a moment, in case the next step follows.

Against plain threads, this steps 4,096 envs 1.4 to 1.8 times as fast (`python -m benchmarks low_level`). The gain
shrinks as the caller does more between steps: `agents.simulate` has almost none.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from lobenv.support.compiling import bind, kernel
from lobenv.support.threads import submit

_LINGER_POLLS = 500_000  # a few tenths of a millisecond


class Job(NamedTuple):
    number: int
    members: int
    claims: NDArray[np.int64]  # one for each chunk, and then the count of finished chunks
    latest: NDArray[np.int64]  # the number of the newest job


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, arguments[0]).data, [arguments[1]])


@intrinsic
def _count_up(typing_context: Any, array: Any, index: Any) -> Any:
    """Add 1 atomically, and give the value before."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        one = context.get_constant(types.int64, 1)
        return builder.atomic_rmw("add", _address(context, builder, signature, arguments), one, "acq_rel")

    return types.int64(array, types.int64), generate


@intrinsic
def _peek(typing_context: Any, array: Any, index: Any) -> Any:
    """Read a value that another thread may be changing."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_address(context, builder, signature, arguments), "acquire", 8)

    return types.int64(array, types.int64), generate


@kernel
def arrive(job: Job, member: int) -> None:
    # The caller announces the job only here, with the GIL released, so that a helper need not sleep to get it.
    if member == 0:
        _count_up(job.latest, 0)


@kernel
def claim(job: Job, member: int, turn: int) -> int:
    """The chunk of this turn, or -1 if it is taken. Each member starts on its own share, which stays in its cache."""
    if job.members == 1:
        return turn
    chunks = len(job.claims) - 1
    chunk = (turn + member * chunks // job.members) % chunks
    return chunk if _count_up(job.claims, chunk) == 0 else -1


@kernel
def finish_chunk(job: Job) -> None:
    _count_up(job.claims, len(job.claims) - 1)


@kernel
def depart(job: Job, member: int) -> bool:
    """The caller waits for the chunks under way. A helper waits briefly for a newer job, and tells if one came."""
    if member == 0:
        while _peek(job.claims, len(job.claims) - 1) < len(job.claims) - 1:
            pass
        return False
    for _ in range(_LINGER_POLLS):  # noqa: SIM110 - numba compiles no generator expression
        if _peek(job.latest, 0) > job.number:
            return True
    return False


class JobSharer:
    """Runs `work(job, member, *arguments)`, a kernel built from the functions above. The caller is member 0."""

    def __init__(self, work: Callable[..., bool], members: int, chunks: int, *example_arguments: Any) -> None:
        self._job = Job(0, members, np.zeros(chunks + 1, np.int64), np.zeros(1, np.int64))
        self._work = bind(work, self._job, 0, *example_arguments)
        self._asleep = list(range(1, members))

    def run(self, *arguments: Any) -> None:
        job = self._job
        if job.members > 1:
            job = Job(job.latest.item() + 1, job.members, np.zeros(len(job.claims), np.int64), job.latest)
            self._newest = (job, arguments)
            while self._asleep:
                submit(partial(self._help, self._asleep.pop()), job.members - 1)
        self._work(job, 0, *arguments)

    def _help(self, member: int) -> None:
        job, arguments = self._newest
        while self._work(job, member, *arguments):
            job, arguments = self._newest
        self._asleep.append(member)
