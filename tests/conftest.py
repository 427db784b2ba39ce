import zlib

from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--sample", type=int, default=1, metavar="N", help="run about one test in N")


def pytest_collection_modifyitems(config, items):
    """Sample by name, so that a new test displaces no other, and leave no file without a test."""
    lots = {item: zlib.crc32(item.nodeid.encode()) / 2**32 for item in items}
    least = {item.path: item for item in sorted(items, key=lots.get, reverse=True)}
    share = 1 / config.getoption("sample")
    left = {item for item in items if lots[item] >= share and item is not least[item.path]}
    config.hook.pytest_deselected(items=list(left))
    items[:] = [item for item in items if item not in left]
