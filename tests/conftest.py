import os

from hypothesis import settings

os.environ.setdefault("NUMBA_DISABLE_JIT", "1")  # QC Lab would compile for longer than it runs

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")
