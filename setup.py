"""The optional C extension. Everything else is in setup.cfg."""

import sysconfig
from pathlib import Path

from setuptools import Extension, setup

FOLDER = Path("torch_newton_cg/kernels/c")
# One build serves every Python from 3.10 on, except free-threaded ones, which have no stable ABI.
IS_STABLE = not sysconfig.get_config_var("Py_GIL_DISABLED")

kernels = Extension(
    "torch_newton_cg.kernels.compiled",
    sources=sorted(map(str, FOLDER.rglob("*.c"))),
    depends=sorted(map(str, FOLDER.rglob("*.h"))),
    extra_compile_args=["-O3", "-g0", "-ffp-contract=fast", "-fno-wrapv", "-fno-math-errno"],
    libraries=["m"],
    define_macros=[("Py_LIMITED_API", "0x030A0000")] if IS_STABLE else [],
    py_limited_api=IS_STABLE,
    optional=True,  # Without a compiler, the package installs and uses torch's operations.
)

setup(
    ext_modules=[kernels], options={"bdist_wheel": {"py_limited_api": "cp310"} if IS_STABLE else {}}
)
