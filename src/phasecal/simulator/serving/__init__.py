"""Virtual receivers on ports and a caster, and the clock that plays them."""
