"""How well the tests' code is compiled.

Most tests run a program for far less time than XLA takes to compile it. So by default XLA does not
optimize the machine code, which compiles several times sooner and runs several times slower. The
formulas are the same, and the results differ only by rounding. Two markers ask for more:

- `optimized`, for a test that runs its programs for seconds, such as a long chain.
- `as_shipped`, for the package's own settings. Each method has such tests.
"""

import gc
import os
from pathlib import Path

import jax
from jax._src import compiler

from jaxmnp.runtime import compilation

# By marker, the highest level of optimization. None leaves every option alone.
LEVELS = {"unoptimized": 0, "optimized": 1, "as_shipped": None}
# The first lines of a script that a test runs. Without them, the script is compiled as shipped.
PRELUDE = "from tests import compiling\ncompiling.follow_parent()\n"
_LEVEL = "xla_backend_optimization_level"
_NEW_EMITTERS = "xla_cpu_use_fusion_emitters"
_get_compile_options = compiler.get_compile_options


def choose(setting, cache_root):
    """Compile in this way from now on. Each setting has its own folder in the cache."""
    forget_programs()
    os.environ["XDG_CACHE_HOME"] = str(Path(cache_root) / setting)
    compiler.get_compile_options = _get_compile_options
    if (highest := LEVELS[setting]) is None:
        return
    has_old_emitters = _NEW_EMITTERS in compilation._known_options()

    def quicker_options(*arguments, env_options_overrides=None, **others):
        options = dict(env_options_overrides or {})
        options[_LEVEL] = min(highest, options.get(_LEVEL, highest))
        if has_old_emitters:
            options[_NEW_EMITTERS] = False
        return _get_compile_options(*arguments, env_options_overrides=options, **others)

    # JAX has no public way to give options to every program, and XLA_FLAGS is read only once.
    compiler.get_compile_options = quicker_options


def follow_parent():
    """In a process that a test has started: compile as the test does, and share its cache."""
    folder = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if folder.name in LEVELS:
        choose(folder.name, folder.parent)


def forget_programs():
    """Free the compiled code in memory. The package's own programs stay on disk."""
    jax.clear_caches()
    for function in list(compilation._FUNCTIONS):
        function.forget()
    gc.collect()
    compilation._release_memory()
