"""A Pulseq sequence tells what its scan's readouts are."""
