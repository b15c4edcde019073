"""Builds and calls the job's C solver. Needs GCC, OpenMP and glibc's vector mathematics."""

import ctypes
import functools
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from . import job

FLAGS = "-Ofast -march=native -mprefer-vector-width=512 -fopenmp -fPIC -c"


@functools.cache
def _library():
    source = Path(__file__).with_name("nicholson.c")
    macros = [f"-D{name}={value}" for name, value in vars(job).items() if name.isupper()]
    with tempfile.TemporaryDirectory() as folder:
        compiled, library = f"{folder}/nicholson.o", f"{folder}/nicholson.so"
        subprocess.run(["gcc", *FLAGS.split(), *macros, source, "-o", compiled], check=True)
        # Linking with -Ofast would switch subnormal numbers off in the whole process.
        subprocess.run(["gcc", "-shared", "-fopenmp", compiled, "-o", library, "-lm"], check=True)
        return ctypes.CDLL(library)


def simulate(seed):
    output = np.empty((job.DELAYS + 1, job.PATHS), np.float32)
    _library().simulate(ctypes.c_uint32(seed), ctypes.c_void_p(output.ctypes.data))
    return output.T
