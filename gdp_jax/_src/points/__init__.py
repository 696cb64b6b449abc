"""From starts to a catalogue of confirmed points."""
