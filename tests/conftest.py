import gc
import os
from importlib import metadata

# Both must be set before NumPy and JAX load. Each worker has one core, and most of a test's time
# is compilation, which JAX 0.10 does much faster with its older code generator and less tuning.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if metadata.version("jaxlib").startswith("0.10."):
    flags = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
    os.environ.setdefault("XLA_FLAGS", flags)

import matplotlib
from hypothesis import settings

matplotlib.use("agg")
gc.set_threshold(200_000, 50, 100)  # tracing makes many objects, and few of them are garbage

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
