"""Carrier-phase ambiguities: their bookkeeping, and deciding when to fix them."""
