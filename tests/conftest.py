import gc
from contextlib import contextmanager

import jax
import pytest

from jabc._solve.engine import templates

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes so many objects that the collector would otherwise take a fifteenth of the time.
gc.set_threshold(50_000, 20, 20)

# These folders and files test arithmetic, so they run the machine code that users get.
OPTIMIZED = {
    "algorithms",
    "cec_jax",
    "test_bundles.py",
    "test_compatibility.py",
    "test_constraints.py",
    "test_polish.py",
    "test_random.py",
}


def pytest_report_header(config):
    if not config.option.markexpr:
        return "slow tests: left out, unless you name their file or pass -m slow"


def pytest_collection_modifyitems(config, items):
    """Without `-m`, a slow test runs only if the command names it or its file."""
    if config.option.markexpr:
        return
    named = {(config.invocation_params.dir / arg.split("::")[0]).resolve() for arg in config.args}
    kept, left_out = [], []
    for item in items:
        wanted = not item.get_closest_marker("slow") or item.path.resolve() in named
        (kept if wanted else left_out).append(item)
    items[:] = kept
    config.hook.pytest_deselected(items=left_out)


@pytest.fixture
def compiles_nothing(caplog):
    """A context manager that fails if JAX compiles a program inside it."""

    def compiled():
        return [message for message in caplog.messages if message.startswith("Compiling")]

    @contextmanager
    def watch():
        with jax.log_compiles():
            caplog.clear()
            yield
            assert not compiled()
            # A new function must compile. If that goes unseen, the silence above proves nothing.
            jax.jit(lambda x: x + 1)(0.0)
            assert compiled(), "JAX has changed how it logs a compilation"

    return watch


@pytest.fixture(autouse=True, scope="module")
def _quick_compiles(request):
    """All other tests, and their child processes, skip LLVM's optimizations to save time."""
    quick = OPTIMIZED.isdisjoint(request.path.relative_to(request.config.rootpath).parts)
    if quick != jax.config.read("jax_disable_most_optimizations"):
        # The two kinds of program round differently, so they must not mix.
        jax.clear_caches()
        templates._template.cache_clear()
        jax.config.update("jax_disable_most_optimizations", quick)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(quick))
        if quick and jax.__version_info__ < (0, 11):
            jax.devices()  # This process reads its own flags first.
            patch.setenv("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
        yield


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    """A study's compiled programs stay out of the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JABC_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        yield
