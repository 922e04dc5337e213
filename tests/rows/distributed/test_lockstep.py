"""Jobs that share their passes."""

import threading
from functools import cached_property, partial

import pytest

from unifinf.rows.distributed import lockstep


class Doubler:
    """Serves each request with its double, and remembers the passes."""

    def __init__(self):
        self.passes = []

    def __call__(self, requests):
        self.passes.append(sorted(requests))
        return [2 * each for each in requests]

    def chain(self, value, length, error=None):
        for _ in range(length):
            (value,) = lockstep.ask([value], self)
        if error:
            raise error
        return value

    def together(self, first, second):
        return lockstep.together(first, second, self)


def test_nested_jobs_take_as_many_passes_as_the_longest():
    serve = Doubler()
    left = partial(serve.together, partial(serve.chain, 1, 1), partial(serve.chain, 3, 2))
    right = partial(serve.together, partial(serve.chain, 5, 0), partial(serve.chain, 7, 4))
    assert serve.together(lambda: (left(), serve.chain(9, 1)), right) == (((2, 12), 18), (5, 112))
    assert serve.passes == [[1, 3, 7], [6, 14], [9, 28], [56]]


def test_the_first_jobs_error_comes_first_and_no_thread_is_left():
    serve = Doubler()
    with pytest.raises(KeyError):
        serve.together(partial(serve.chain, 1, 2, KeyError), partial(serve.chain, 1, 1, IndexError))
    with pytest.raises(IndexError):
        serve.together(partial(serve.chain, 1, 2), partial(serve.chain, 1, 1, IndexError))
    nested = partial(serve.together, partial(serve.chain, 1, 9), partial(serve.chain, 1, 9))
    with pytest.raises(KeyError):
        serve.together(partial(serve.chain, 1, 1, KeyError), nested)
    assert len(serve.passes) == 5
    for thread in [each for each in threading.enumerate() if each.name == "unifinf"]:
        thread.join(30)
        assert not thread.is_alive()


def test_two_jobs_within_one_cached_property():
    serve, found = Doubler(), []

    class Fit:
        @cached_property
        def value(self):
            return serve.chain(1, 2)

    def run():
        found.append(serve.together(lambda: Fit().value, lambda: Fit().value))

    (thread := threading.Thread(target=run, daemon=True)).start()
    thread.join(30)
    assert found == [(4, 4)] and len(serve.passes) == 2
