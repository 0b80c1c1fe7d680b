"""Jobs that share an executor."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

from pymc_moe.fitting.tasks import Workers
from pymc_moe.sampling.parallel import parallel_map

MEETING = threading.Barrier(2)


def meet():
    return MEETING.wait(30)


def test_jobs_and_their_reader_take_turns_while_their_parts_run_side_by_side():
    inside, most = [], []

    def work():
        inside.append(1)
        time.sleep(0.02)
        most.append(len(inside))
        inside.pop()

    def job():
        work()
        found = parallel_map([meet])
        work()
        return found

    with ThreadPoolExecutor(2) as pool:
        found = []
        for _, result in Workers.of(pool).run(dict.fromkeys("abcd", job), leads=True):
            work()
            found += result
    assert sorted(found) == [0, 0, 1, 1]
    assert most == [1] * 12


def test_a_reader_that_leaves_ends_the_other_jobs():
    def endless():
        try:
            for _ in range(3000):
                parallel_map([partial(time.sleep, 0.01)])
        except Exception:
            ended.set()

    ended = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        with closing(Workers.of(pool).run({"long": endless, "short": int}, leads=True)) as results:
            assert next(results) == ("short", 0)
        assert ended.wait(20)
