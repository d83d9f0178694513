"""Runs a test on a clock that jumps over every wait."""

import asyncio
import functools
import selectors


class _JumpingSelector(selectors.DefaultSelector):
    now_s = 0.0

    def select(self, timeout=None):
        assert timeout is not None, "the test waits for something that cannot happen"
        self.now_s += timeout
        return super().select(0)


class _VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self._jumping = _JumpingSelector()
        super().__init__(self._jumping)

    def time(self):
        return self._jumping.now_s


def in_virtual_time(test):
    """Also fails the test if a callback raised, or a task is left."""

    async def checked(*arguments, **keywords):
        errors = []
        asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
        await test(*arguments, **keywords)
        assert errors == []
        assert asyncio.all_tasks() == {asyncio.current_task()}

    @functools.wraps(test)
    def run(*arguments, **keywords):
        with asyncio.Runner(loop_factory=_VirtualLoop) as runner:
            runner.run(checked(*arguments, **keywords))

    return run
