"""What both methods start from: clean power, each band as path, and the calibrator's path."""
