"""The parts of the `ev` device."""
