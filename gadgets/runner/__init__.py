"""The one way to run a scan, whatever brings its readouts."""
