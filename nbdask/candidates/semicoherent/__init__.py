"""The follow-up of a candidate in segments of time: its peak, parameters, vetoes and coherence time."""
