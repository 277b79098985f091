import gc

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
    "test_compatibility.py",
    "test_constraints.py",
    "test_polish.py",
    "test_random.py",
}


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
