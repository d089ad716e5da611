"""The optional C extension. Everything else is in setup.cfg."""

from pathlib import Path

from setuptools import Extension, setup

FOLDER = Path("torch_newton_cg/kernels/c")

kernels = Extension(
    "torch_newton_cg.kernels.compiled",
    sources=sorted(map(str, FOLDER.rglob("*.c"))),
    depends=sorted(map(str, FOLDER.rglob("*.h"))),
    extra_compile_args=["-O3", "-g0", "-ffp-contract=fast", "-fno-wrapv", "-fno-math-errno"],
    libraries=["m"],
    py_limited_api=True,
    optional=True,  # Without a compiler, the package installs and uses torch's operations.
)

setup(ext_modules=[kernels], options={"bdist_wheel": {"py_limited_api": "cp310"}})
