"""`testbed/tests/product/python.rs` runs these tests, each file in the network that it needs."""

import asyncio
import contextlib
import inspect

import pytest
from support import CHANNEL

import afsp


@pytest.fixture
def join():
    """Makes members on loopback, and closes them after the test."""
    with contextlib.ExitStack() as members:

        def join(channel=CHANNEL, **options):
            options = {"key_file": None, "interface": "lo", **options}
            return members.enter_context(afsp.Member(channel, **options))

        yield join


@pytest.fixture
def pair(join):
    """A member that publishes every class, and one that subscribes to all."""
    sender, receiver = join(), join()
    sender.publish()
    receiver.subscribe()
    return sender, receiver


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Runs an async test on a loop of its own."""
    test = pyfuncitem.obj
    if not inspect.iscoroutinefunction(test):
        return None
    arguments = {name: pyfuncitem.funcargs[name] for name in inspect.signature(test).parameters}
    asyncio.run(asyncio.wait_for(test(**arguments), 60))
    return True
