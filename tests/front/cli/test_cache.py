"""The command's cache of compiled code."""

import jax

from gdp_jax._src.front.cli.cache import compilation_cache


def test_the_command_leaves_a_cache_in_a_bucket_alone(monkeypatch):
    settings = {}
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket/cache")
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    with compilation_cache():
        assert settings["jax_compilation_cache_dir"] == "gs://bucket/cache"
