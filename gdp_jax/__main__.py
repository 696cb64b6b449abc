"""`python -m gdp_jax`."""

from gdp_jax._src.front.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
