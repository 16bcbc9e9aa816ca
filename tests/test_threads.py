"""BLAS gets its threads back, in whatever order the callers leave."""

from threadpoolctl import threadpool_info, threadpool_limits

from loopmark.threads import one_thread


def counts():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_overlapping_callers_leave_the_setting_as_it_was():
    with one_thread():  # this loads every BLAS
        pass
    with threadpool_limits(2, "blas"):
        before, first, second = counts(), one_thread(), one_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == before
